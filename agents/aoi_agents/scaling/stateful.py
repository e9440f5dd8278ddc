"""The scalings for links on which a wait changes later steps.

Weighting the rewards by the observation would change the optimal policy here, so all rewards share
one unit. Their noise is reduced by subtracting a control variate, which is a part of a step's
penalty and interval whose mean no policy can change.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from aoi_agents.scaling.base import Step
from aoi_agents.scaling.waiting import WaitScaling
from aoi_agents.structured.estimates import Transitions, harvest_rate
from aoi_agents.training_env import Batch, TrainingEnv
from aoi_gym import Penalty
from aoi_gym.agent_api import Array, Json, check_number


@dataclass(frozen=True)
class StatefulScaling(WaitScaling):
    """The scaling for any stateful link. It has no control variate, but its subclasses do.

    Attributes:
        offset: The measured means of the control variate's penalty and interval, which are added
            back so that the mean reward stays the same.
    """

    family = "stateful"
    released = (*WaitScaling.released, "stateful-scaling")

    offset: tuple[float, float]

    @classmethod
    def measure(cls, env: TrainingEnv, batch: Batch, steps: int, settings: Json) -> Self:
        """Measure the units under zero-wait, the policy that never waits."""
        waits, taken, means = np.zeros(batch.count), [], np.zeros(4)
        batch_steps = max(steps // batch.count, 1)
        for _ in range(batch_steps):
            before = batch.observations.astype(float)
            _, info = batch.step(waits)
            taken.append(Step(before, waits, batch.observations.astype(float), info))
            control = cls.control_variate(env.penalty, taken[-1], waits)
            means += np.mean([info["penalty"], info["interval"], *control], axis=1) / batch_steps
        penalty, interval, control_penalty, control_interval = means.tolist()
        observations, penalty, interval = cls.long_run(env, taken, penalty, interval)

        interval = interval or env.max_wait / 10  # Every delay may have been zero.
        unit = float(penalty / interval) or 1.0
        scale = cls.column_scales(env, observations, interval, settings)
        logs = np.log1p(observations / scale)
        min_spread = check_number("min_spread", settings["min_spread"], above=0)
        min_range = check_number("min_range", settings["min_range"], above=0) * interval
        return cls(
            scale=scale.tolist(),
            centre=logs.mean(axis=0).tolist(),
            spread=np.maximum(logs.std(axis=0), min_spread).tolist(),
            unit=unit,
            offset=(control_penalty, control_interval),
            **cls.action_fields(env, settings, unit, interval, min_range),
        )

    @classmethod
    def long_run(
        cls, env: TrainingEnv, steps: list[Step], penalty: float, interval: float
    ) -> tuple[Array, float, float]:
        """Estimate typical observations, and zero-wait's long-run mean penalty and interval.

        `steps` are the first steps, and `penalty` and `interval` are their means. This version
        takes them to be typical of the long run.
        """
        return np.concatenate([step.before for step in steps]), penalty, interval

    @classmethod
    def column_scales(
        cls, env: TrainingEnv, observations: Array, interval: float, settings: Json
    ) -> Array:
        """Return the mean of each column of the observations, or `interval` where that is zero."""
        return np.where(observations.any(axis=0), observations.mean(axis=0), interval)

    @staticmethod
    def control_variate(penalty: Penalty, step: Step, waits: Array) -> tuple[Array, Array]:
        """Return a penalty and an interval for each step, whose means no policy can change."""
        return np.zeros_like(waits), np.zeros_like(waits)

    def rewards(self, known: Json, step: Step, price: float) -> Array:
        waits = self.raw_actions(step.actions)
        control_penalty, control_interval = self.control_variate(known["penalty"], step, waits)
        penalty = step.info["penalty"] - control_penalty + self.offset[0]
        interval = step.info["interval"] - control_interval + self.offset[1]
        reward = (price * interval - penalty) / (self.unit * self.longest_wait)
        return reward - self.pull_scale * self.no_wait_cost(step.actions)


class BatteryScaling(StatefulScaling):
    """The scaling for a link whose observation starts with a battery's charge."""

    family = "battery"

    @classmethod
    def column_scales(
        cls, env: TrainingEnv, observations: Array, interval: float, settings: Json
    ) -> Array:
        """Give the charge of a large battery a small scale, if the settings ask for that.

        A good policy waits longer as the last few units of energy go. On the scale of a large
        battery's mean charge, a network can hardly tell those charges apart.
        """
        scales = super().column_scales(env, observations, interval, settings)
        large_battery = check_number("large_battery", settings["large_battery"], at_least=0)
        if 0 < large_battery < (env.battery or 0):
            scales[0] = check_number("low_charge", settings["low_charge"], above=0)
        return scales

    @classmethod
    def long_run(
        cls, env: TrainingEnv, steps: list[Step], penalty: float, interval: float
    ) -> tuple[Array, float, float]:
        """Add the stalls for energy that will come once the starting charge has been spent."""
        before = np.concatenate([step.before for step in steps])
        after = np.concatenate([step.after for step in steps])
        elapsed = np.concatenate([step.info["elapsed"] for step in steps])
        transitions = Transitions(before, after, np.zeros(len(elapsed)), elapsed)
        last_delays, rate = before[:, -1], harvest_rate(transitions, env)

        # This share of the sends finds the battery empty, and waits for the next unit of energy.
        stall_probability = max(1 - rate * last_delays.mean(), 0)
        rng = np.random.default_rng(0)
        has_stall = rng.random(len(last_delays)) < stall_probability
        stalls = has_stall * rng.exponential(1 / rate, len(last_delays))
        # A small battery overflows and so stalls more often, which the first steps already show.
        if transitions.extra_times.sum() > stalls.sum():
            stalls = transitions.extra_times.astype(float)
        peak_ages = last_delays + stalls + transitions.delays
        penalties = env.penalty.area(peak_ages) - env.penalty.area(last_delays)

        # Zero-wait stays at a low charge, but a good policy may visit all of them.
        before[:, 0] = np.linspace(0, env.battery or 0, len(before))
        return before, float(penalties.mean()), float((last_delays + stalls).mean())

    @staticmethod
    def control_variate(penalty: Penalty, step: Step, waits: Array) -> tuple[Array, Array]:
        """Return what the same two delays would give with no wait and a full battery."""
        last_delays, next_delays = step.before[:, -1], step.after[:, -1]
        return penalty.area(last_delays + next_delays) - penalty.area(last_delays), last_delays


class LossyScaling(StatefulScaling):
    """The scaling for a link that loses updates, or whose feedback takes time."""

    family = "lossy"

    @staticmethod
    def control_variate(penalty: Penalty, step: Step, waits: Array) -> tuple[Array, Array]:
        """Return what the round trip would give from an age of zero, with no wait."""
        round_trips = (step.info["elapsed"] - waits).clip(0)
        return penalty.area(round_trips), step.info["interval"] - waits
