"""What the recipes share: the task, and a check of the gap against a plain rollout."""

import sys
from collections.abc import Callable
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch

import aoi_gym

TASK = "aoi_gym/Battery-v0"
_MAX_GAP = 0.3  # A policy that is misread mostly scores as zero-wait does, at 0.385.
_BATCHES, _BATCH_STEPS = 20, 1000

torch.set_num_threads(1)
torch.manual_seed(0)
np.random.seed(0)


def rescaled() -> gym.Env:
    """Return the task's environment with actions in [-1, 1], as most libraries expect."""
    return gym.wrappers.RescaleAction(gym.make(TASK), np.float32(-1), np.float32(1))


def check(score: aoi_gym.Score, env: gym.Env, act: Callable[[np.ndarray], np.ndarray]) -> None:
    """Exit with an error unless a score is exact, and agrees with a rollout that uses `act`."""
    observation, _ = env.reset(seed=1)
    totals = np.zeros((_BATCHES, 2))
    for step in range(_BATCHES * _BATCH_STEPS):
        with torch.no_grad():
            observation, _, _, truncated, info = env.step(np.asarray(act(observation), np.float32))
        totals[step // _BATCH_STEPS] += info["penalty"], info["interval"]
        if truncated:
            observation, _ = env.reset()
    optimum = aoi_gym.solve(TASK).average_penalty
    gap = totals[:, 0].sum() / totals[:, 1].sum() / optimum - 1
    margin = 4 * np.std(totals[:, 0] / totals[:, 1]) / np.sqrt(_BATCHES - 1) / optimum
    name = Path(sys.argv[0]).stem
    print(
        f"{name}: gap {score.gap:.2%} by {score.method}; a rollout gives {gap:.2%} +- {margin:.2%}"
    )
    if score.gap > _MAX_GAP:
        sys.exit(f"{name}: it learned too little to tell a right score from that of zero-wait")
    if score.method != "integration":
        sys.exit(f"{name}: the policy is deterministic, but it was not integrated")
    if abs(score.gap - gap) > margin or score.notes:
        sys.exit(f"{name}: these disagree, or came with a warning: {score.notes}")
