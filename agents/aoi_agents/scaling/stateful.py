"""The scaling for links on which a wait matters later.

Here a weight on some observations would move the optimum, so all rewards share one unit. All that
is taken out is the part of a step whose mean no policy can change.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aoi_agents.scaling.base import Scaling, Step, age_at_rate
from aoi_agents.training_env import Batch, TrainingEnv
from aoi_gym import Penalty
from aoi_gym.arrays import Array

Luck = Callable[[Penalty, Step, Array], tuple[Array, Array]]
"""From a step and its waits, to a penalty and an interval whose means no policy changes."""


def _delays_alone(penalty: Penalty, step: Step, waits: Array) -> tuple[Array, Array]:
    """What the same two delays would cost with no wait and a full battery."""
    last, following = step.before[:, -1], step.after[:, -1]
    return penalty.area(last + following) - penalty.area(last), last


def _trip_alone(penalty: Penalty, step: Step, waits: Array) -> tuple[Array, Array]:
    """What the round trip would cost from an age of zero."""
    return penalty.area((step.info["elapsed"] - waits).clip(0)), step.info["interval"] - waits


_LUCK: dict[str, Luck] = {"battery": _delays_alone, "lossy": _trip_alone}
_DRIFT = 0.02  # more would push a policy off zero-wait, where a cost may be all but flat
_LEAST_SPREAD = 0.3  # so that a rare state's feature stays within a few units


@dataclass(frozen=True)
class StatefulScaling(Scaling):
    kind: str
    offset: tuple[float, float]  # the means of what `_LUCK` takes out

    @classmethod
    def measure(
        cls, env: TrainingEnv, batch: Batch, steps: int, headroom: float, zero_action: float
    ) -> "Scaling":
        """Spends `steps` without waiting."""
        waits, seen, totals = np.zeros(batch.count), [], np.zeros(4)
        rounds = max(steps // batch.count, 1)
        for _ in range(rounds):
            seen.append(batch.observations.astype(float))
            _, info = batch.step(waits)
            step = Step(seen[-1], waits, batch.observations.astype(float), info)
            luck = _luck(env.kind, env.penalty, step, waits)
            totals += np.mean([info["penalty"], info["interval"], *luck], axis=1) / rounds
        penalty, interval = totals[0], totals[1] or env.max_wait / 10
        observations = np.concatenate(seen)
        if env.battery:  # which zero-wait drains, though a good policy may use all of it
            observations[:, 0] = np.arange(len(observations)) % (env.battery + 1)
        scale = np.where(observations.any(axis=0), observations.mean(axis=0), interval)
        logs = np.log1p(observations / scale)
        spread = np.maximum(logs.std(axis=0), _LEAST_SPREAD)
        unit = float(penalty / interval) or 1.0
        longest_wait = min(
            headroom * max(age_at_rate(env, unit, interval), 1.5 * interval), env.max_wait
        )
        columns = scale.tolist(), logs.mean(axis=0).tolist(), spread.tolist()
        offset = float(totals[2]), float(totals[3])
        return cls(*columns, float(longest_wait), zero_action, unit, env.kind, offset)

    def rewards(self, penalty: Penalty, step: Step, price: float) -> Array:
        luck = _luck(self.kind, penalty, step, self.waits(step.actions))
        cost = step.info["penalty"] - luck[0] + self.offset[0]
        interval = step.info["interval"] - luck[1] + self.offset[1]
        reward = (price * interval - cost) / (self.unit * self.longest_wait)
        return reward - _DRIFT * self.drift(step.actions)


def _luck(kind: str, penalty: Penalty, step: Step, waits: Array) -> tuple[Array, Array]:
    return _LUCK[kind](penalty, step, waits) if kind in _LUCK else (0 * waits, 0 * waits)
