"""A replay buffer whose rewards follow the learned price.

A step's reward is price * interval - penalty, before scaling. The price is learned during the run,
so a reward that was stored early would later be out of date.
"""

from typing import Any

import numpy as np
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.type_aliases import ReplayBufferSamples

from aoi_agents.sb3.vec_env import BatchVecEnv
from aoi_gym import Policy


class RepricingBuffer(ReplayBuffer):
    """A replay buffer that returns each reward at the current price, and not at the step's own.

    If the scaling can recompute a reward from a step's features, it does. Otherwise the buffer
    stores the reward at a price of 0, and in `incomes` what each unit of price adds to it.

    Args:
        envs: The environments, whose rewards must leave out the price's term.
        greedy_policy: The learner's function from features to actions without noise.
    """

    def __init__(self, *args: Any, envs: BatchVecEnv, greedy_policy: Policy, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._envs = envs
        self._greedy_policy = greedy_policy
        self.incomes = np.zeros(self.rewards.shape)

    def add(self, *args: Any, **kwargs: Any) -> None:
        envs, scaling = self._envs, self._envs.scaling
        if not scaling.can_recompute_rewards:
            # At a price far from the typical one, the difference would be lost to rounding.
            priced = scaling.rewards(envs.env.known, envs.last_step, scaling.unit)
            unpriced = scaling.rewards(envs.env.known, envs.last_step, 0)
            self.incomes[self.pos] = (priced - unpriced) / scaling.unit
        super().add(*args, **kwargs)

    def sample(self, batch_size: int, env: Any = None) -> ReplayBufferSamples:
        positions = np.random.randint(0, self.size(), size=batch_size)
        env_indices = np.random.randint(0, self.n_envs, size=batch_size)
        chosen = positions, env_indices
        before, after = self.observations[chosen], self.next_observations[chosen]
        actions = self.actions[chosen]

        training_env, scaling = self._envs.env, self._envs.scaling
        if scaling.can_recompute_rewards:
            rewards = scaling.recomputed_rewards(
                training_env, before, actions, after, self._greedy_policy
            )
        else:
            incomes = training_env.price * self.incomes[chosen]
            rewards = self.rewards[chosen] + incomes.astype(np.float32)
        rewards = rewards[:, None].astype(np.float32)
        dones = np.zeros_like(rewards)
        return ReplayBufferSamples(*map(self.to_torch, (before, actions, after, dones, rewards)))
