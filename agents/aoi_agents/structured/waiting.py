"""`structured` for one source.

On the paper's link it scores every wait against the logged delays. Where a wait matters later, it
estimates the link and plans on that (`estimates.py`).
"""

import warnings
from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from aoi_agents.learner import Learner
from aoi_agents.structured import estimates
from aoi_agents.training_env import Batch, TrainingEnv
from aoi_gym import InputError, Policy, Problem
from aoi_gym.agent_api import Array, Goal, Json, Pairs, constant_policy, fit

_CURIOSITY = 0.2  # the share of links whose waits are random, where a wait changes the next delay
_GROWTH = 1.35  # of the log, from one plan to the next


class _Logger(Learner):
    """Acts on its latest policy, and logs a row for each step."""

    def prepare(self) -> None:
        self._count = self.lanes(max(self.steps // 100, 1))
        self._batch: Batch | None = None
        self._log: list[Array] = []
        self._policy: Policy = constant_policy(0.0)
        self._planned_at = 0

    def learn(self, until: int) -> None:
        env = self.env
        batch = self._batch = self._batch or env.batch(self._count)
        fresh = []
        while env.steps_used < until and env.steps_left >= batch.count:
            seen, waits = batch.observations, self._waits(batch.observations)
            _, info = batch.step(waits)
            fresh.append(self._rows(seen, batch.observations, waits, info))
        if fresh:
            self._log.append(np.concatenate(fresh).astype(float))
            self._fit(np.concatenate(self._log))

    def policy(self) -> Policy:
        return self._policy

    def state(self) -> Json:
        return {"log": self._log}

    def restore(self, state: Json) -> None:
        self._log = state["log"]
        self._fit(np.concatenate(self._log))

    def _waits(self, seen: Array) -> Array:
        return self._policy(seen)

    @abstractmethod
    def _rows(self, before: Array, after: Array, waits: Array, info: Json) -> Array: ...

    @abstractmethod
    def _fit(self, log: Array) -> None: ...


class PairFitter(_Logger):
    def _rows(self, before: Array, after: Array, waits: Array, info: Json) -> Array:
        return np.column_stack([before, after[:, -1]])

    def _fit(self, log: Array) -> None:
        env = self.env
        goal = Goal(env.penalty, env.max_wait, 1 / env.max_rate if env.max_rate else 0.0)
        self._policy, _ = fit(Pairs(log[:, :-1], log[:, -1]), goal)


class _LinkPlanner(_Logger):
    estimate: ClassVar[Callable[[estimates.Log, TrainingEnv], Json]]

    def _rows(self, before: Array, after: Array, waits: Array, info: Json) -> Array:
        return np.column_stack([before, after, waits, info["elapsed"]])

    def _fit(self, log: Array) -> None:
        env, is_last = self.env, self.env.steps_left < self._count
        if len(log) < _GROWTH * self._planned_at and not is_last:
            return
        self._planned_at = len(log)
        # A short log may show a link that has no optimum. The last plan then stands.
        try:
            link = type(self).estimate(estimates.Log.of(log, self._count), env)
            model = Problem(penalty=env.penalty, max_wait=env.max_wait, **link)
            self._policy = model.link.solve().policy
        except InputError as error:
            if is_last:
                warnings.warn(f"structured cannot plan on its estimate: {error}", stacklevel=2)


class BatteryPlanner(_LinkPlanner):
    estimate = estimates.battery


class LossyPlanner(_LinkPlanner):
    estimate = estimates.lossy


class FadingPlanner(_LinkPlanner):
    estimate = estimates.fading

    def _waits(self, seen: Array) -> Array:
        waits, rng = self._policy(seen), np.random.default_rng([self.seed, self.env.steps_used])
        curious = rng.random(len(seen)) < _CURIOSITY * self.env.steps_left / self.steps
        waits[curious] = self.env.max_wait * rng.random(curious.sum()) ** 3
        return waits
