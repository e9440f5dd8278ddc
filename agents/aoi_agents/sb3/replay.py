"""Replay buffers that add the price's part of a reward when it is replayed, so none goes stale."""

from typing import Any

import numpy as np
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.type_aliases import ReplayBufferSamples

from aoi_agents.sb3.vec_env import BatchVecEnv


class RepricingBuffer(ReplayBuffer):
    def __init__(self, *args: Any, envs: BatchVecEnv, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._envs = envs
        self.incomes = np.zeros(self.rewards.shape)  # at a price of 1

    def add(self, *args: Any, **kwargs: Any) -> None:
        envs = self._envs
        # Taken at a price of the usual size, or one part would drown the other.
        price, rewards = envs.scaling.unit, envs.scaling.rewards
        paid, unpaid = (rewards(envs.env.known, envs.last_step, p) for p in (price, 0))
        self.incomes[self.pos] = (paid - unpaid) / price
        super().add(*args, **kwargs)

    def sample(self, batch_size: int, env: Any = None) -> ReplayBufferSamples:
        rows = np.random.randint(0, self.size(), size=batch_size)
        lanes = np.random.randint(0, self.n_envs, size=batch_size)
        seen, actions = self.observations[rows, lanes], self.actions[rows, lanes]
        stored = self.incomes[rows, lanes, None]
        income = self._envs.scaling.income(self._envs.env, seen.astype(float), actions, stored)
        rewards = self.rewards[rows, lanes, None] + income.astype(np.float32)
        parts = seen, actions, self.next_observations[rows, lanes], np.zeros_like(rewards), rewards
        return ReplayBufferSamples(*map(self.to_torch, parts))
