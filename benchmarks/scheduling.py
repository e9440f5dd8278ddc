"""How long plain sources take: the exact optimum, a network's exact score, and the bound."""

import warnings
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from measure import finish, peak_megabytes, seconds, show

import aoi_gym
from aoi_gym import Scheduling, Source
from aoi_gym.problems.tasks import SUITES
from aoi_training import train


def unlike_sources(count: int) -> list[Source]:
    """Return sources of which no two are the same, so that the solver can share no work."""
    rng = np.random.default_rng(0)
    weights, losses = rng.uniform(1, 10, count), rng.uniform(0.1, 0.6, count)
    return [Source(weight=weight, loss=loss) for weight, loss in zip(weights, losses, strict=True)]


def untrained_network(task: str) -> torch.nn.Module:
    """Return a network with random weights. It neglects sources, so its chain mixes slowly."""
    env: Any = gym.make(f"aoi_gym/{task}-v0")
    torch.manual_seed(0)
    inputs, actions = env.observation_space.shape[0], env.action_space.n
    layers = [torch.nn.Linear(inputs, 64), torch.nn.Tanh(), torch.nn.Linear(64, actions)]
    return torch.nn.Sequential(*layers)


def seconds_with_default_max_age(other: Source) -> float:
    """Time how long it takes to build and solve a problem of two sources."""
    return seconds(lambda: aoi_gym.solve(Scheduling([Source(loss=0.2), other])))


def bound_and_indices(count: int) -> float:
    """Time how long it takes to build and solve a large problem of unlike sources."""
    sources = unlike_sources(count)
    return seconds(lambda: aoi_gym.solve(Scheduling(sources, channels=count // 4)))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "the policy starves")
    four = Scheduling(unlike_sources(4), max_age=32)
    show("4 sources with max_age=32, seconds", seconds(partial(aoi_gym.solve, four)), at_most=20)
    show("  peak MB", peak_megabytes(), at_most=1000)
    for key, value in {"weight": 10_000, "arrival": 0.02}.items():
        taken = seconds_with_default_max_age(Source(loss=0.3, **{key: value}))
        show(f"2 sources with the default max_age and {key}={value}, seconds", taken, at_most=10)
    for task in SUITES["sources"]:
        show(f"{task}: solve, seconds", seconds(partial(aoi_gym.solve, task), 2), at_most=2)
        networks = {
            "a trained": train(task, "ppo", steps=20_000, curve=False)[0],
            "an untrained": untrained_network(task),
        }
        for name, network in networks.items():
            score = partial(aoi_gym.evaluate, task, network)
            show(f"  {name} network's exact score, seconds", seconds(score, 3), at_most=0.5)
    quarter, whole = bound_and_indices(2500), bound_and_indices(10_000)
    show("10,000 sources on 2,500 channels, seconds", whole, at_most=3)
    show("  time over that for a quarter of them", whole / quarter, at_most=4.4)
    finish()
