"""The scalings for links on which a wait matters later.

Here a weight on some observations would move the optimum, so all rewards share one unit. All that
is taken out is a control variate: a part of a step whose mean no policy can change.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from aoi_agents.scaling.base import Step
from aoi_agents.scaling.waiting import WaitScaling, age_at_rate, checked_range
from aoi_agents.structured.estimates import Log, harvest_rate
from aoi_agents.training_env import Batch, TrainingEnv
from aoi_gym import Penalty
from aoi_gym.agent_api import Array, Json

_DRIFT = 0.02  # more would push a policy off zero-wait, where a cost may be all but flat
_LEAST_SPREAD = 0.3  # so that a rare state's feature stays within a few units


@dataclass(frozen=True)
class StatefulScaling(WaitScaling):
    offset: tuple[float, float]  # the means of the control variate

    @classmethod
    def measure(cls, env: TrainingEnv, batch: Batch, steps: int, settings: Json) -> Self:
        """Spends `steps` without waiting."""
        headroom, zero_action = checked_range(settings)
        waits, taken, totals = np.zeros(batch.count), [], np.zeros(4)
        rounds = max(steps // batch.count, 1)
        for _ in range(rounds):
            before, (_, info) = batch.observations.astype(float), batch.step(waits)
            taken.append(Step(before, waits, batch.observations.astype(float), info))
            control = cls.control_variate(env.penalty, taken[-1], waits)
            totals += np.mean([info["penalty"], info["interval"], *control], axis=1) / rounds
        observations, penalty, interval = cls.long_run(env, taken, totals[0], totals[1])
        interval = interval or env.max_wait / 10
        scale = np.where(observations.any(axis=0), observations.mean(axis=0), interval)
        logs = np.log1p(observations / scale)
        spread = np.maximum(logs.std(axis=0), _LEAST_SPREAD)
        unit = float(penalty / interval) or 1.0
        longest_wait = min(
            headroom * max(age_at_rate(env, unit, interval), 1.5 * interval), env.max_wait
        )
        columns = scale.tolist(), logs.mean(axis=0).tolist(), spread.tolist()
        offset = float(totals[2]), float(totals[3])
        return cls(*columns, float(longest_wait), zero_action, unit, offset)

    @classmethod
    def long_run(
        cls, env: TrainingEnv, steps: list[Step], penalty: float, interval: float
    ) -> tuple[Array, float, float]:
        """Typical observations, and zero-wait's mean q and interval, from its first steps."""
        return np.concatenate([step.before for step in steps]), penalty, interval

    @staticmethod
    def control_variate(penalty: Penalty, step: Step, waits: Array) -> tuple[Array, Array]:
        """A penalty and an interval whose means no policy changes."""
        return 0 * waits, 0 * waits

    def rewards(self, known: Json, step: Step, price: float) -> Array:
        control = self.control_variate(known["penalty"], step, self.raw_actions(step.actions))
        cost = step.info["penalty"] - control[0] + self.offset[0]
        interval = step.info["interval"] - control[1] + self.offset[1]
        reward = (price * interval - cost) / (self.unit * self.longest_wait)
        return reward - _DRIFT * self.drift(step.actions[:, 0])


class BatteryScaling(StatefulScaling):
    @classmethod
    def long_run(
        cls, env: TrainingEnv, steps: list[Step], penalty: float, interval: float
    ) -> tuple[Array, float, float]:
        """The starting charge hides how scarce energy is, so the stalls to come are added."""
        before = np.concatenate([step.before for step in steps])
        after = np.concatenate([step.after for step in steps])
        elapsed = np.concatenate([step.info["elapsed"] for step in steps])
        log = Log(before, after, np.zeros(len(elapsed)), elapsed)
        last, rate = before[:, -1], harvest_rate(log, env)
        lacking = max(1 - rate * last.mean(), 0)  # the share of time that goes on awaiting energy
        rng = np.random.default_rng(0)
        stalls = (rng.random(len(last)) < lacking) * rng.exponential(1 / rate, len(last))
        if log.other_time.sum() > stalls.sum():  # a small battery also spills energy
            stalls = log.other_time.astype(float)
        penalties = env.penalty.area(last + stalls + log.delays) - env.penalty.area(last)
        # Zero-wait drains the battery, though a good policy may use all of it.
        before[:, 0] = np.linspace(0, env.battery or 0, len(before))
        return before, float(penalties.mean()), float((last + stalls).mean())

    @staticmethod
    def control_variate(penalty: Penalty, step: Step, waits: Array) -> tuple[Array, Array]:
        """What the same two delays would cost with no wait and a full battery."""
        last, following = step.before[:, -1], step.after[:, -1]
        return penalty.area(last + following) - penalty.area(last), last


class LossyScaling(StatefulScaling):
    @staticmethod
    def control_variate(penalty: Penalty, step: Step, waits: Array) -> tuple[Array, Array]:
        """What the round trip would cost from an age of zero."""
        return penalty.area((step.info["elapsed"] - waits).clip(0)), step.info["interval"] - waits
