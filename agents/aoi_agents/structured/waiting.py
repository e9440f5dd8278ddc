"""The agent `structured` for the waiting model, with a learner for each kind of link."""

import warnings
from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from aoi_agents.learner import Learner
from aoi_agents.structured import MIN_BATCH_STEPS, estimates
from aoi_agents.training_env import Batch, TrainingEnv
from aoi_gym import InputError, Policy, Problem
from aoi_gym.agent_api import (
    Array,
    DelayPairs,
    Json,
    Objective,
    check_integer,
    check_number,
    constant_policy,
    fit_policy,
)


class _HistoryLearner(Learner):
    """A learner that stores a row for each step, and fits a policy at the end of `learn`."""

    def prepare(self) -> None:
        self._env_count = self.env_count(MIN_BATCH_STEPS)
        self._batch: Batch | None = None
        self._history: list[Array] = []  # It has an array of rows for each call of `learn`.
        self._policy: Policy = constant_policy(0.0)

    def learn(self, until: int) -> None:
        env = self.env
        batch = self._batch = self._batch or env.batch(self._env_count)
        new_rows = []
        while env.steps_used < until and env.steps_left >= batch.count:
            before = batch.observations
            waits = self._choose_waits(before)
            _, info = batch.step(waits)
            new_rows.append(self._rows(before, batch.observations, waits, info))
        if new_rows:
            self._history.append(np.concatenate(new_rows).astype(float))
            self._fit(np.concatenate(self._history))

    def policy(self) -> Policy:
        return self._policy

    def state(self) -> Json:
        return {"log": self._history}

    def restore(self, state: Json) -> None:
        self._history = state["log"]
        self._fit(np.concatenate(self._history))

    def _choose_waits(self, observations: Array) -> Array:
        return self._policy(observations)

    @abstractmethod
    def _rows(self, before: Array, after: Array, waits: Array, info: Json) -> Array:
        """Return what to store of one step of the batch, with a row for each environment."""

    @abstractmethod
    def _fit(self, rows: Array) -> None:
        """Update the policy from all the rows so far."""


class PairFitter(_HistoryLearner):
    """The learner for the paper's link, with no state. It fits waits to pairs of successive delays.

    Waits do not change the delays there. So each pair shows what every wait would have cost, and
    no exploration is needed.
    """

    def _rows(self, before: Array, after: Array, waits: Array, info: Json) -> Array:
        return np.column_stack([before, after[:, -1]])

    def _fit(self, rows: Array) -> None:
        env = self.env
        min_interval = 1 / env.max_rate if env.max_rate else 0.0
        goal = Objective(env.penalty, env.max_wait, min_interval)
        self._policy, _ = fit_policy(DelayPairs(rows[:, :-1], rows[:, -1]), goal)


class _LinkPlanner(_HistoryLearner):
    """A learner that estimates a stateful link's parameters, and solves the estimated problem."""

    estimate: ClassVar[Callable[[estimates.Transitions, TrainingEnv, Json], Json]]

    def prepare(self) -> None:
        super().prepare()
        check_number("link_growth", self.settings["link_growth"], at_least=1)
        check_number("fading_explore", self.settings["fading_explore"], at_least=0, at_most=1)
        check_integer("steps_per_bin", self.settings["steps_per_bin"])
        for key in ("battery_levels", "lossy_levels", "feedback_levels", "max_bins"):
            check_integer(key, self.settings[key], at_most=256)
        self._planned_at = 0

    def _rows(self, before: Array, after: Array, waits: Array, info: Json) -> Array:
        return np.column_stack([before, after, waits, info["elapsed"]])

    def _fit(self, rows: Array) -> None:
        """Plan again if the history has grown by the factor `link_growth`, or the run is over."""
        env = self.env
        is_last = env.steps_left < self._env_count
        if len(rows) < self.settings["link_growth"] * self._planned_at and not is_last:
            return
        self._planned_at = len(rows)
        steps = estimates.Transitions.from_rows(rows, self._env_count)
        try:
            keywords = type(self).estimate(steps, env, self.settings)
            problem = Problem(penalty=env.penalty, max_wait=env.max_wait, **keywords)
            self._policy = problem.solver.solve().policy
        except InputError as error:  # An early estimate may be ill-posed. The last plan then stays.
            if is_last:
                warnings.warn(f"structured cannot plan on its estimate: {error}", stacklevel=2)


class BatteryPlanner(_LinkPlanner):
    """The learner for a link with a battery."""

    estimate = estimates.battery


class LossyPlanner(_LinkPlanner):
    """The learner for a link with losses or a feedback delay."""

    estimate = estimates.lossy


class FadingPlanner(_LinkPlanner):
    """The learner for a fading link.

    A wait changes the next delay there, so a shrinking share of the waits is random.
    """

    estimate = estimates.fading

    def _choose_waits(self, observations: Array) -> Array:
        env, waits = self.env, self._policy(observations)
        rng = np.random.default_rng([self.seed, env.steps_used])
        share = self.settings["fading_explore"] * env.steps_left / self.steps
        explores = rng.random(len(waits)) < share
        waits[explores] = env.max_wait * rng.random(explores.sum()) ** 3  # Most of them are short.
        return waits
