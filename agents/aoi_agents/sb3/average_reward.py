"""PPO and SAC for the average reward: with the price in the reward, neither needs a discount."""

from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.type_aliases import ReplayBufferSamples


class APO(PPO):
    """Ma et al., "Average-Reward Reinforcement Learning with Trust Region Methods".

    The TD error is r - mean reward + V' - V. Nothing in it fixes the level of V, so the value
    target also subtracts `anchor` times a running mean of V. Both means move at `mean_rate`.
    """

    def __init__(
        self, *args: Any, mean_rate: float = 0.1, anchor: float = 0.1, **kwargs: Any
    ) -> None:
        self.means = {"reward": 0.0, "value": 0.0}
        rates = {"means": self.means, "mean_rate": mean_rate, "anchor": anchor}
        kwargs.update(gamma=1, rollout_buffer_class=_Centred, rollout_buffer_kwargs=rates)
        super().__init__(*args, **kwargs)


class _Centred(RolloutBuffer):
    def __init__(
        self, *args: Any, means: dict[str, float], mean_rate: float, anchor: float, **kwargs: Any
    ) -> None:
        super().__init__(*args, **kwargs)
        self._means, self._rate, self._anchor = means, mean_rate, anchor

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: np.ndarray) -> None:
        for name, now in (("reward", self.rewards), ("value", self.values)):
            self._means[name] += self._rate * (float(now.mean()) - self._means[name])
        self.rewards -= self._means["reward"]
        super().compute_returns_and_advantage(last_values, dones)
        self.returns -= self._anchor * self._means["value"]


class RVISAC(SAC):
    """Hisaki and Ono, "RVI-SAC: Average Reward Off-Policy Deep Reinforcement Learning".

    The target is r - f + V', where f follows the next states' mean soft value at `mean_rate`.
    """

    def __init__(self, *args: Any, mean_rate: float = 0.005, **kwargs: Any) -> None:
        self.means, self._rate = {"value": 0.0}, mean_rate
        kwargs["gamma"] = 1
        super().__init__(*args, **kwargs)

    def train(self, gradient_steps: int, batch_size: int = 64) -> None:
        """SAC's own update, on replayed rewards that have f taken off."""
        buffer: Any = self.replay_buffer
        self.replay_buffer = _Relative(self, buffer)  # type: ignore[assignment]
        try:
            super().train(gradient_steps, batch_size)
        finally:
            self.replay_buffer = buffer

    def relative(self, samples: ReplayBufferSamples) -> ReplayBufferSamples:
        with torch.no_grad():
            following = samples.next_observations[:128]  # enough for so slow a mean
            actions, log_chances = self.actor.action_log_prob(following)
            values = torch.cat(self.critic_target(following, actions), dim=1).min(dim=1).values
            weight = self.ent_coef_tensor if self.log_ent_coef is None else self.log_ent_coef.exp()
            soft_value = float((values - weight * log_chances).mean())
        self.means["value"] += self._rate * (soft_value - self.means["value"])
        return samples._replace(rewards=samples.rewards - self.means["value"])


class _Relative:
    def __init__(self, model: RVISAC, buffer: Any) -> None:
        self._model, self._buffer = model, buffer

    def sample(self, batch_size: int, env: Any = None) -> ReplayBufferSamples:
        return self._model.relative(self._buffer.sample(batch_size, env))
