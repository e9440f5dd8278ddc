"""What the agent `structured` does on any scheduling problem: count outcomes, and plan on them."""

import warnings
from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aoi_agents.learner import Learner
from aoi_agents.structured import MIN_BATCH_STEPS
from aoi_agents.training_env import Batch
from aoi_gym import Policy
from aoi_gym.agent_api import Json, SchedulingPolicy


class CountingPlanner(Learner):
    """A learner whose whole state is an array of counts, from which it plans now and then.

    A subclass's `prepare` sets `_counts` and `_growth`. The learner plans again whenever its steps
    have grown by the factor `_growth`, and at the end of the budget.
    """

    _counts: NDArray[Any]
    _growth: float

    def prepare(self) -> None:
        self._env_count = self.env_count(MIN_BATCH_STEPS)
        self._batch: Batch | None = None
        self._policy: SchedulingPolicy | None = None
        self._planned_at = 0

    def learn(self, until: int) -> None:
        env = self.env
        batch = self._batch = self._batch or env.batch(self._env_count)
        rng = np.random.default_rng([self.seed, env.steps_used])
        while env.steps_used < until and not self._has_finished:
            self._step_and_count(batch, rng)
        is_due = env.steps_used >= self._growth * self._planned_at or self._has_finished
        if is_due and env.steps_used > self._planned_at:
            self._update_policy()

    def policy(self) -> Policy:
        assert self._policy
        return self._policy

    def state(self) -> Json:
        return {"counts": self._counts}

    def restore(self, state: Json) -> None:
        self._counts = state["counts"]
        self._update_policy()

    @abstractmethod
    def _step_and_count(self, batch: Batch, rng: np.random.Generator) -> None:
        """Take one step of the batch, and add its outcomes to the counts."""

    @abstractmethod
    def _plan(self) -> Policy:
        """Estimate the problem from the counts, and return a stored policy for that estimate."""

    @property
    def _has_finished(self) -> bool:
        return self.env.steps_left < self._env_count

    def _update_policy(self) -> None:
        with warnings.catch_warnings(action="ignore"):  # They would be about the estimate only.
            policy = self._plan()
        assert isinstance(policy, SchedulingPolicy)
        self._policy, self._planned_at = policy, self.env.steps_used
