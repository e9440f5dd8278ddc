"""The agent `structured` for scheduling plain sources."""

import numpy as np

from aoi_agents.scaling.scheduling import oldest_first
from aoi_agents.structured.counting import CountingPlanner
from aoi_agents.training_env import Batch
from aoi_gym import Policy, Scheduling, Source
from aoi_gym.agent_api import ages_and_readiness, check_number

_MAX_LOSS, _MIN_ARRIVAL = 1 - 2e-6, 1e-6  # These keep an estimate within what `Source` accepts.


class SourcePlanner(CountingPlanner):
    """A learner that counts each source's losses and arrivals, and solves the estimated problem.

    Its policy is the optimum of the estimate, or Whittle's index policy if that is too large to
    solve. A shrinking share of its environments serves the oldest sources instead, so that a source
    whose first sends happened to fail is tried again.
    """

    def prepare(self) -> None:
        super().prepare()
        settings = self.settings
        self._explore = check_number(
            "source_explore", settings["source_explore"], at_least=0, at_most=1
        )
        self._growth = check_number("source_growth", settings["source_growth"], at_least=1)
        # The three rows count the slots in which each source was ready, sent, and was delivered.
        self._counts = np.zeros((3, len(self.env.weights)))

    def _step_and_count(self, batch: Batch, rng: np.random.Generator) -> None:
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

    def _plan(self) -> Policy:
        env, (ready, sent, delivered) = self.env, self._counts
        # Counting one extra success for each source makes the estimates optimistic.
        losses = ((sent - delivered) / (sent + 1)).clip(max=_MAX_LOSS)
        arrivals = ((ready + 1) / (env.steps_used + 1)).clip(_MIN_ARRIVAL)
        sources = map(Source, env.penalties, env.weights, losses, arrivals, env.costs)
        return Scheduling(sources, env.channels, env.max_age).solver.solve().policy
