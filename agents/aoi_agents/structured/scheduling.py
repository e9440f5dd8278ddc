"""`structured` for several sources: it counts losses and arrivals, and plans on those."""

import warnings

import numpy as np

from aoi_agents.learner import Learner
from aoi_agents.scaling.scheduling import oldest_ready
from aoi_agents.training_env import Batch
from aoi_gym import Policy, Scheduling, Source
from aoi_gym.agent_api import Json, SchedulingPolicy, ages_and_readiness

_CURIOSITY = 0.05  # the share of steps that go round all sources at first, so none is misjudged
_GROWTH = 2.5  # of the steps, from one plan to the next


class SourcePlanner(Learner):
    """The plan is the optimum of its estimate, or Whittle's rule where that is too large."""

    def prepare(self) -> None:
        self._count = self.lanes(max(self.steps // 100, 1))
        self._batch: Batch | None = None
        self._counts = np.zeros((3, len(self.env.weights)))  # ready, sent and delivered
        self._policy: SchedulingPolicy | None = None
        self._planned_at = 0

    def learn(self, until: int) -> None:
        env, size = self.env, len(self.env.weights)
        batch = self._batch = self._batch or env.batch(self._count)
        while env.steps_used < until and env.steps_left >= batch.count:
            seen = batch.observations
            picks = env.decide(oldest_ready(env, seen), batch.count).astype(bool)
            if self._policy:
                curious = round(_CURIOSITY * batch.count * env.steps_left / self.steps)
                picks[curious:] = self._policy.picks(seen[curious:])
            batch.step(picks)
            ready = ages_and_readiness(seen, size, env.max_age)[1]
            delivered = picks & ready & (batch.observations[:, :size] == 1)
            self._counts += np.sum([ready, picks & ready, delivered], axis=1)
        if env.steps_used >= _GROWTH * self._planned_at or env.steps_left < batch.count:
            self._plan()

    def _plan(self) -> None:
        env, (ready, sent, delivered) = self.env, self._counts
        if self._policy and self._planned_at == env.steps_used:
            return
        # One imagined success each keeps the estimates hopeful, and within range.
        losses = ((sent - delivered) / (sent + 1)).clip(max=1 - 2e-6)
        arrivals = ((ready + 1) / (env.steps_used + 1)).clip(1e-6)
        sources = map(Source, env.penalties, env.weights, losses, arrivals, env.costs)
        with warnings.catch_warnings(action="ignore"):  # of an estimate, and not of the problem
            optimum = Scheduling(sources, env.channels, env.max_age).solver.solve()
        assert isinstance(optimum.policy, SchedulingPolicy)
        self._policy, self._planned_at = optimum.policy, env.steps_used

    def policy(self) -> Policy:
        assert self._policy
        return self._policy

    def state(self) -> Json:
        return {"counts": self._counts}

    def restore(self, state: Json) -> None:
        self._counts = state["counts"]
        self._plan()
