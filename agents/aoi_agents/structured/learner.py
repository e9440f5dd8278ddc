"""Our own learner: it logs its steps, and works out the best policy for what the log shows.

On the paper's link it scores every wait against the logged delays. Elsewhere it estimates the
problem and plans on that (`estimates.py`).
"""

import warnings

import numpy as np

from aoi_agents.learner import Learner
from aoi_agents.structured import estimates
from aoi_agents.training_env import Batch
from aoi_gym import InputError, Policy, Problem
from aoi_gym.arrays import Array, Json
from aoi_gym.errors import lookup
from aoi_gym.waiting.fitting import Goal, Pairs, fit
from aoi_gym.waiting.policies import always

_CURIOSITY = 0.2  # the share of links whose waits are random, where a wait changes the next delay
_GROWTH = 1.35  # of the log, from one plan to the next


class Structured(Learner):
    def prepare(self) -> None:
        self._count = self.fitted("n_envs", max(self.steps // 100, 1))
        if self._count > self.steps:
            raise InputError(
                f"n_envs={self._count} is more than the budget of {self.steps:,} steps"
            )
        self._batch: Batch | None = None
        self._log: list[Array] = []  # a row for each step
        self._policy: Policy = always(0.0)
        self._planned_at = 0

    def learn(self, until: int) -> None:
        env = self.env
        batch = self._batch = self._batch or env.batch(self._count)
        fresh = []
        while env.steps_used < until and env.steps_left >= batch.count:
            seen, waits = batch.observations, self._waits(batch.observations)
            _, info = batch.step(waits)
            if env.kind == "paper":
                fresh.append(np.column_stack([seen, batch.observations[:, -1]]))
            else:
                fresh.append(np.column_stack([seen, batch.observations, waits, info["elapsed"]]))
        if fresh:
            self._log.append(np.concatenate(fresh).astype(float))
            self._fit()

    def _waits(self, seen: Array) -> Array:
        waits = self._policy(seen)
        if self.env.kind == "fading":
            rng = np.random.default_rng([self.seed, self.env.steps_used])
            curious = rng.random(len(seen)) < _CURIOSITY * self.env.steps_left / self.steps
            waits[curious] = self.env.max_wait * rng.random(curious.sum()) ** 3
        return waits

    def _fit(self) -> None:
        env, log = self.env, np.concatenate(self._log)
        if env.kind == "paper":
            goal = Goal(env.penalty, env.max_wait, 1 / env.max_rate if env.max_rate else 0.0)
            self._policy, _ = fit(Pairs(log[:, :-1], log[:, -1]), goal)
        elif len(log) >= _GROWTH * self._planned_at or env.steps_left < self._count:
            estimate = lookup("kind of link", env.kind, estimates.BY_KIND)
            self._planned_at = len(log)
            # A short log may show a link that has no optimum. The last plan then stands.
            try:
                link = estimate(estimates.Log.of(log, self._count), env)
                model = Problem(penalty=env.penalty, max_wait=env.max_wait, **link)
                self._policy = model.link.solve().policy
            except InputError as error:
                if env.steps_left < self._count:
                    warnings.warn(f"structured cannot plan on its estimate: {error}", stacklevel=2)

    def policy(self) -> Policy:
        return self._policy

    def state(self) -> Json:
        return {"log": self._log}

    def restore(self, state: Json) -> None:
        self._log = state["log"]
        self._fit()
