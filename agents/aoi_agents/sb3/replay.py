"""Replay buffers that add the price's part of a reward when it is replayed, so none goes stale."""

from typing import Any

import numpy as np
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.type_aliases import ReplayBufferSamples

from aoi_agents.sb3.vec_env import LinksVecEnv
from aoi_agents.scaling.bandit import BanditScaling
from aoi_gym.arrays import Array


class RepricingBuffer(ReplayBuffer):
    def __init__(self, *args: Any, links: LinksVecEnv, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._links = links
        self.incomes = np.zeros(self.rewards.shape)  # at a price of 1

    def add(self, *args: Any, **kwargs: Any) -> None:
        links = self._links
        if not isinstance(links.scaling, BanditScaling):
            # Taken at a price of the usual size, or one part would drown the other.
            price, rewards = links.scaling.unit, links.scaling.rewards
            paid, unpaid = (rewards(links.env.penalty, links.last_step, p) for p in (price, 0))
            self.incomes[self.pos] = (paid - unpaid) / price
        super().add(*args, **kwargs)

    def sample(self, batch_size: int, env: Any = None) -> ReplayBufferSamples:
        rows = np.random.randint(0, self.size(), size=batch_size)
        links = np.random.randint(0, self.n_envs, size=batch_size)
        seen, actions = self.observations[rows, links], self.actions[rows, links]
        income = self._income(seen, actions, self.incomes[rows, links, None]).astype(np.float32)
        rewards = self.rewards[rows, links, None] + income
        parts = seen, actions, self.next_observations[rows, links], np.zeros_like(rewards), rewards
        return ReplayBufferSamples(*map(self.to_torch, parts))

    def _income(self, seen: Array, actions: Array, stored: Array) -> Array:
        scaling, env = self._links.scaling, self._links.env
        if isinstance(scaling, BanditScaling):
            return scaling.income(env.penalty, seen.astype(float), actions, env.price)
        return env.price * stored
