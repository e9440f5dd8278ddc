"""The agent `structured` for scheduling plain sources."""

import warnings

import numpy as np

from aoi_agents.learner import Learner
from aoi_agents.scaling.scheduling import oldest_first
from aoi_agents.structured import MIN_BATCH_STEPS
from aoi_agents.training_env import Batch
from aoi_gym import Policy, Scheduling, Source
from aoi_gym.agent_api import Json, SchedulingPolicy, ages_and_readiness, check_number

_MAX_LOSS, _MIN_ARRIVAL = 1 - 2e-6, 1e-6  # These keep an estimate within what `Source` accepts.


class SourcePlanner(Learner):
    """A learner that counts each source's losses and arrivals, and solves the estimated problem.

    Its policy is the optimum of the estimate, or Whittle's index policy if that is too large to
    solve. A shrinking share of its environments serves the oldest sources instead, so that a source
    whose first sends happened to fail is tried again.
    """

    def prepare(self) -> None:
        settings = self.settings
        self._env_count = self.env_count(MIN_BATCH_STEPS)
        self._explore = check_number(
            "source_explore", settings["source_explore"], at_least=0, at_most=1
        )
        self._growth = check_number("source_growth", settings["source_growth"], at_least=1)
        self._batch: Batch | None = None
        # The three rows count the slots in which each source was ready, sent, and was delivered.
        self._counts = np.zeros((3, len(self.env.weights)))
        self._policy: SchedulingPolicy | None = None
        self._planned_at = 0

    def learn(self, until: int) -> None:
        env = self.env
        batch = self._batch = self._batch or env.batch(self._env_count)
        while env.steps_used < until and env.steps_left >= batch.count:
            self._step_and_count(batch)
        if env.steps_used >= self._growth * self._planned_at or env.steps_left < batch.count:
            self._plan()

    def policy(self) -> Policy:
        assert self._policy
        return self._policy

    def state(self) -> Json:
        return {"counts": self._counts}

    def restore(self, state: Json) -> None:
        self._counts = state["counts"]
        self._plan()

    def _step_and_count(self, batch: Batch) -> None:
        env, source_count, observations = self.env, len(self.env.weights), batch.observations
        served = env.decide(oldest_first(env, observations), batch.count).astype(bool)
        if self._policy:
            explorers = round(self._explore * batch.count * env.steps_left / self.steps)
            served[explorers:] = self._policy.picks(observations[explorers:])
        batch.step(served)
        _, ready = ages_and_readiness(observations, source_count, env.max_age)
        sent = served & ready
        delivered = sent & (batch.observations[:, :source_count] == 1)
        self._counts += np.sum([ready, sent, delivered], axis=1)

    def _plan(self) -> None:
        env, (ready, sent, delivered) = self.env, self._counts
        if self._policy and self._planned_at == env.steps_used:
            return
        # Counting one extra success for each source makes the estimates optimistic.
        losses = ((sent - delivered) / (sent + 1)).clip(max=_MAX_LOSS)
        arrivals = ((ready + 1) / (env.steps_used + 1)).clip(_MIN_ARRIVAL)
        sources = map(Source, env.penalties, env.weights, losses, arrivals, env.costs)
        with warnings.catch_warnings(action="ignore"):  # They would be about the estimate only.
            optimum = Scheduling(sources, env.channels, env.max_age).solver.solve()
        assert isinstance(optimum.policy, SchedulingPolicy)
        self._policy, self._planned_at = optimum.policy, env.steps_used
