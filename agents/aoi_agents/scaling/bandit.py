"""The scaling for the paper's link: one sender with random delays, and no battery or losses.

A wait changes nothing after its own step there, so at a given price of time the problem is a
contextual bandit. The reward may therefore be shifted by any term that does not depend on the wait,
and multiplied by any positive function of the observation, without changing the best wait for any
observation. This scaling does both. It also subtracts `no_wait_cost`, a regulariser that is zero
for every action that gives a positive wait.

In a step's `info`, "interval" is the last delay plus the wait, and "elapsed" is the wait plus the
next delay.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from aoi_agents.scaling.base import Step
from aoi_agents.scaling.waiting import WaitScaling
from aoi_agents.training_env import Batch, TrainingEnv
from aoi_gym import Policy
from aoi_gym.agent_api import Array, Json, check_number


@dataclass(frozen=True)
class BanditScaling(WaitScaling):
    """A scaling whose reward is what a wait gains over a baseline wait, on the same two delays."""

    family = "paper"
    can_recompute_rewards = True

    @classmethod
    def measure(cls, env: TrainingEnv, batch: Batch, steps: int, settings: Json) -> Self:
        """Measure the units at the shortest constant wait that seems to meet any rate cap."""
        min_interval = 1 / env.max_rate if env.max_rate else 0.0
        observed, sum_of_means, penalty, time = [], 0.0, 0.0, 0.0
        for step in range(1, max(steps // batch.count, 1) + 1):
            observed.append(batch.observations[:, -1])
            sum_of_means += float(observed[-1].mean())
            # The wait is the cap's interval less the mean delay so far. A negative one is clipped.
            _, info = batch.step(np.full(batch.count, min_interval - sum_of_means / step))
            penalty += info["penalty"].sum()
            time += info["interval"].sum()
        average_penalty = float(penalty / time) if time else 0.0

        delays = np.concatenate(observed).astype(float)
        scale = float(delays.mean()) or env.max_wait / 10  # Every delay may have been zero.
        logs = np.log1p(delays / scale)
        min_spread = check_number("min_spread", settings["min_spread"], above=0)
        range_in_intervals = check_number("min_range", settings["min_range"], above=0)
        min_range = max(scale, range_in_intervals * min_interval)
        return cls(
            scale=scale,
            centre=float(logs.mean()),
            spread=max(float(logs.std()), min_spread),
            unit=average_penalty or 1.0,
            **cls.action_fields(env, settings, average_penalty, scale, min_range),
        )

    def rewards(self, known: Json, step: Step, price: float) -> Array:
        """Compute the reward of each wait, less the reward that a baseline wait would have had.

        Most of a step's penalty, and of its noise, comes from the next delay. The baseline cancels
        that part, and does so better the nearer it is to the wait. So it is the learner's own wait
        without noise where that is known, and otherwise a wait until an age of `longest_wait` / 2.
        """
        penalty, waits = known["penalty"], self.raw_actions(step.actions)
        last_delays = (step.info["interval"] - waits).clip(0)
        regulariser = self.no_wait_cost(step.actions)
        if step.greedy_policy:
            baseline = self.raw_actions(step.greedy_policy(self.features(step.before)))
            # This baseline leaves little noise, so a weaker regulariser is enough.
            regulariser *= self.pull_scale
        else:
            baseline = (self.longest_wait / 2 - last_delays).clip(0)

        peak_ages = last_delays + step.info["elapsed"]
        extra_waits = waits - baseline
        extra_penalty = penalty.area(peak_ages) - penalty.area((peak_ages - extra_waits).clip(0))
        # After a long delay the rewards are large and noisy, so they are scaled down more.
        highest_rate = penalty.rate(last_delays + self.longest_wait)
        weights = 1 / self.longest_wait / (self.unit + highest_rate)
        return (price * extra_waits - extra_penalty) * weights - regulariser

    def recomputed_rewards(
        self, env: TrainingEnv, before: Array, actions: Array, after: Array, greedy_policy: Policy
    ) -> Array:
        """Recover the two delays by inverting `features`, and score the step again."""
        features = np.stack([before, after]).astype(float)
        raw_before, raw_after = self.scale * np.expm1(features * self.spread + self.centre).clip(0)
        waits = self.raw_actions(actions)
        info = {"interval": raw_before[:, -1] + waits, "elapsed": waits + raw_after[:, -1]}
        step = Step(raw_before, actions, raw_after, info, greedy_policy)
        return self.rewards(env.known, step, env.price)
