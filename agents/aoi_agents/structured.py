"""Our own learner: it logs the delays, and scores every wait against them in hindsight.

`aoi_gym.fitting` has the method. No exploration is needed, since waits do not change delays.
"""

import numpy as np

from aoi_agents.learner import Learner
from aoi_agents.training_env import Batch, TrainingEnv
from aoi_gym import Policy
from aoi_gym.arrays import Array, Json
from aoi_gym.errors import whole
from aoi_gym.fitting import Goal, Pairs, fit
from aoi_gym.policies.data import Table


class Structured(Learner):
    def __init__(self, env: TrainingEnv, steps: int, seed: int, settings: Json) -> None:
        super().__init__(env, steps, seed, settings)
        self._count = min(whole("n_envs", settings["n_envs"]), max(steps // 100, 1))
        self._goal = Goal(env.penalty, env.max_wait, 1 / env.max_rate if env.max_rate else 0.0)
        self._batch: Batch | None = None
        self._log: list[Array] = []  # rows of an observation and the delay that followed
        self._policy: Policy = Table(np.zeros(1), np.zeros(1))

    def learn(self, until: int) -> None:
        batch = self._batch = self._batch or self.env.batch(self._count)
        fresh = []
        while self.env.steps_used < until and self.env.steps_left >= batch.count:
            seen = batch.observations
            batch.step(self._policy(seen))
            fresh.append(np.column_stack([seen, batch.observations[:, -1]]))
        if fresh:
            self._log.append(np.concatenate(fresh).astype(float))
            self._fit()

    def _fit(self) -> None:
        log = np.concatenate(self._log)
        self._policy, _ = fit(Pairs(log[:, :-1], log[:, -1]), self._goal)

    def policy(self) -> Policy:
        return self._policy

    def state(self) -> Json:
        return {"log": self._log}

    def restore(self, state: Json) -> None:
        self._log = state["log"]
        self._fit()
