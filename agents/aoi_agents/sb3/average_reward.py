"""Versions of PPO and SAC that maximise the average reward, and so need no discount."""

from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.type_aliases import ReplayBufferSamples

from aoi_gym.agent_api import check_integer


class APO(PPO):
    """The APO of Ma et al., "Average-Reward Reinforcement Learning with Trust Region Methods".

    The TD error is r - mean reward + V(s') - V(s). It is unchanged if a constant is added to V, so
    the value target also subtracts a share of the running mean of V, which keeps V near zero.

    Args:
        mean_rate: The step size of both running means.
        anchor: The share of the mean of V that is subtracted.
    """

    def __init__(self, *args: Any, mean_rate: float, anchor: float, **kwargs: Any) -> None:
        self.means = {"reward": 0.0, "value": 0.0}  # The rollout buffer updates these in place.
        kwargs.update(
            gamma=1,
            rollout_buffer_class=_CentringBuffer,
            rollout_buffer_kwargs={"means": self.means, "mean_rate": mean_rate, "anchor": anchor},
        )
        super().__init__(*args, **kwargs)


class _CentringBuffer(RolloutBuffer):
    """A rollout buffer that subtracts APO's running means from the rewards and the returns."""

    def __init__(
        self, *args: Any, means: dict[str, float], mean_rate: float, anchor: float, **kwargs: Any
    ) -> None:
        super().__init__(*args, **kwargs)
        self._means, self._mean_rate, self._anchor = means, mean_rate, anchor

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: np.ndarray) -> None:
        for name, samples in (("reward", self.rewards), ("value", self.values)):
            self._means[name] += self._mean_rate * (float(samples.mean()) - self._means[name])
        self.rewards -= self._means["reward"]
        super().compute_returns_and_advantage(last_values, dones)
        self.returns -= self._anchor * self._means["value"]


class RVISAC(SAC):
    """The RVI-SAC of Hisaki and Ono, "Average Reward Off-Policy Deep Reinforcement Learning".

    The critic's target is r - f + V(s'), where f is a running mean of the next states' soft values.

    Args:
        mean_rate: The step size of f.
        mean_samples: How many samples of each minibatch are used to update f.
    """

    def __init__(self, *args: Any, mean_rate: float, mean_samples: int, **kwargs: Any) -> None:
        self.means = {"value": 0.0}
        self._mean_rate = mean_rate
        self._mean_samples = check_integer("mean_samples", mean_samples)
        kwargs["gamma"] = 1
        super().__init__(*args, **kwargs)

    def train(self, gradient_steps: int, batch_size: int = 64) -> None:
        """Run SAC's own update, on samples whose rewards have f subtracted."""
        buffer: Any = self.replay_buffer
        self.replay_buffer = _RelativeBuffer(self, buffer)  # type: ignore[assignment]
        try:
            super().train(gradient_steps, batch_size)
        finally:
            self.replay_buffer = buffer

    def subtract_mean_value(self, samples: ReplayBufferSamples) -> ReplayBufferSamples:
        """Update f from a minibatch, and subtract it from the minibatch's rewards."""
        with torch.no_grad():
            observations = samples.next_observations[: self._mean_samples]
            actions, log_probabilities = self.actor.action_log_prob(observations)
            values = torch.cat(self.critic_target(observations, actions), dim=1).min(dim=1).values
            learned = self.log_ent_coef
            temperature = self.ent_coef_tensor if learned is None else learned.exp()
            soft_value = float((values - temperature * log_probabilities).mean())
        self.means["value"] += self._mean_rate * (soft_value - self.means["value"])
        return samples._replace(rewards=samples.rewards - self.means["value"])


class _RelativeBuffer:
    """A view of a replay buffer that passes each minibatch through `subtract_mean_value`."""

    def __init__(self, model: RVISAC, buffer: Any) -> None:
        self._model, self._buffer = model, buffer

    def sample(self, batch_size: int, env: Any = None) -> ReplayBufferSamples:
        return self._model.subtract_mean_value(self._buffer.sample(batch_size, env))
