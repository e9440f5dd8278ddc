"""A replay buffer that gives each reward at the price of today, so none goes stale."""

from typing import Any

import numpy as np
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.type_aliases import ReplayBufferSamples

from aoi_agents.sb3.vec_env import BatchVecEnv
from aoi_gym import Policy


class RepricingBuffer(ReplayBuffer):
    def __init__(self, *args: Any, envs: BatchVecEnv, intent: Policy, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._envs, self._intent = envs, intent
        self.incomes = np.zeros(self.rewards.shape)  # at a price of 1

    def add(self, *args: Any, **kwargs: Any) -> None:
        envs = self._envs
        if not envs.scaling.can_replay:
            # Taken at a price of the usual size, or one part would drown the other.
            price, rewards = envs.scaling.unit, envs.scaling.rewards
            paid, unpaid = (rewards(envs.env.known, envs.last_step, p) for p in (price, 0))
            self.incomes[self.pos] = (paid - unpaid) / price
        super().add(*args, **kwargs)

    def sample(self, batch_size: int, env: Any = None) -> ReplayBufferSamples:
        rows = np.random.randint(0, self.size(), size=batch_size)
        lanes = np.random.randint(0, self.n_envs, size=batch_size)
        seen, actions = self.observations[rows, lanes], self.actions[rows, lanes]
        following, envs = self.next_observations[rows, lanes], self._envs
        if envs.scaling.can_replay:
            rewards = envs.scaling.replayed(envs.env, seen, actions, following, self._intent)
        else:
            income = envs.env.price * self.incomes[rows, lanes]
            rewards = self.rewards[rows, lanes] + income.astype(np.float32)
        rewards = rewards[:, None].astype(np.float32)
        parts = seen, actions, following, np.zeros_like(rewards), rewards
        return ReplayBufferSamples(*map(self.to_torch, parts))
