"""The scaling for the paper's link, where each step stands alone.

The reward is shifted by a term free of the wait, and scaled by a positive function of the
observation. Neither moves the best wait for any observation, so long as no wait matters later.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from aoi_agents.scaling.base import Step
from aoi_agents.scaling.waiting import WaitScaling, age_at_rate, checked_range
from aoi_agents.training_env import Batch, TrainingEnv
from aoi_gym import Penalty, Policy
from aoi_gym.agent_api import Array, Json

_QUIET_DRIFT = 0.1  # enough where rewards have little noise; more would blur the edge of no wait


@dataclass(frozen=True)
class BanditScaling(WaitScaling):
    can_replay = True

    @classmethod
    def measure(cls, env: TrainingEnv, batch: Batch, steps: int, settings: Json) -> Self:
        """Spends `steps` at the least constant wait that seems to meet the rate cap."""
        headroom, zero_action = checked_range(settings)
        min_interval = 1 / env.max_rate if env.max_rate else 0.0
        seen, total, penalty, time = [], 0.0, 0.0, 0.0
        for step in range(1, max(steps // batch.count, 1) + 1):
            seen.append(batch.observations[:, -1])
            total += float(seen[-1].mean())
            _, info = batch.step(np.full(batch.count, min_interval - total / step))
            penalty, time = penalty + info["penalty"].sum(), time + info["interval"].sum()
        delays = np.concatenate(seen).astype(float)
        scale = float(delays.mean()) or env.max_wait / 10
        logs = np.log1p(delays / scale)

        # No optimal wait goes past the age at which g reaches the price (eq. 17), and any
        # policy's average penalty is above the price unless a cap binds.
        ratio = float(penalty / time) if time else 0.0
        age = age_at_rate(env, ratio, scale)
        longest_wait = min(headroom * max(age, scale, 1.5 * min_interval), env.max_wait)
        unit = ratio or 1.0
        spread = max(float(logs.std()), 0.05)
        return cls(scale, float(logs.mean()), spread, longest_wait, zero_action, unit)

    def rewards(self, known: Json, step: Step, price: float) -> Array:
        """What the wait gains over a guess, on the same two delays.

        Most of q, and of its noise, comes from y', whatever the wait. The guess's q cancels it, and
        the better the nearer it is. So the guess is the learner's own intent, where that is known.
        """
        penalty, waits = known["penalty"], self.raw_actions(step.actions)
        last, drift = (step.info["interval"] - waits).clip(0), self.drift(step.actions[:, 0])
        if step.intent:
            guess = self.raw_actions(step.intent(self.features(step.before)))
            drift *= _QUIET_DRIFT
        else:
            guess = (self.longest_wait / 2 - last).clip(0)
        peak, longer = last + step.info["elapsed"], waits - guess
        extra = penalty.area(peak) - penalty.area((peak - longer).clip(0))
        return (price * longer - extra) * self._weights(penalty, last) - drift

    def replayed(
        self, env: TrainingEnv, before: Array, actions: Array, after: Array, intent: Policy
    ) -> Array:
        features = np.stack([before, after]).astype(float)
        before, after = self.scale * np.expm1(features * self.spread + self.centre).clip(0)
        waits = self.raw_actions(actions)
        info = {"interval": before[:, -1] + waits, "elapsed": waits + after[:, -1]}
        return self.rewards(env.known, Step(before, actions, after, info, intent), env.price)

    def _weights(self, penalty: Penalty, last: Array) -> Array:
        """Scales rewards to about 1, and less after a long delay, where they are huge and noisy."""
        return 1 / self.longest_wait / (self.unit + penalty.rate(last + self.longest_wait))
