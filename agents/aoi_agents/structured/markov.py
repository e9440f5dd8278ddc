"""The agent `structured` for problems with Markov sources."""

import numpy as np

from aoi_agents.structured.counting import CountingPlanner
from aoi_agents.structured.pooling import with_prior
from aoi_agents.training_env import Batch
from aoi_gym import Policy, Scheduling
from aoi_gym.agent_api import (
    Indices,
    MarkovRelaxation,
    Mask,
    check_integer,
    check_number,
    source_from_counts,
)


class MarkovPlanner(CountingPlanner):
    """A learner that counts the outcomes of each source, and solves the estimated problem.

    Its policy is the optimum of the estimate, or the Lagrangian index policy if that is too large
    to solve. A share of its steps takes random actions, so that it learns what each action does.
    Sources never share counts, since two that look alike may have different probabilities.
    """

    def prepare(self) -> None:
        super().prepare()
        settings = self.settings
        self._explore = check_number("explore", settings["explore"], at_least=0, at_most=1)
        self._growth = check_number("growth", settings["growth"], at_least=1)
        self._interim_states = check_integer("interim_states", settings["interim_states"])
        # The counts of all the sources' outcomes lie end to end, and these are their boundaries.
        self._offsets = np.cumsum([0, *(len(each.penalties) for each in self.env.structures)])
        self._counts = np.zeros(self._offsets[-1], dtype=np.int64)

    def _step_and_count(self, batch: Batch, rng: np.random.Generator) -> None:
        env, space = self.env, self.env.state_space
        picks = self._random_picks(batch.count, rng)
        if self._policy:
            follows_plan = rng.random((batch.count, 1)) >= self._explore
            picks = np.where(follows_plan, self._policy.picks(batch.observations), picks)
        states, actions = space.numbers(batch.observations), env.action_layout.source_actions(picks)
        _, info = batch.step(picks)
        slots = states, actions, space.numbers(batch.observations), info["penalties"]
        for kind in range(len(space.states)):
            sources: Indices = np.flatnonzero(space.kinds == kind)
            outcomes = env.structures[sources[0]].find_outcomes(*(x[:, sources] for x in slots))
            np.add.at(self._counts, self._offsets[sources] + outcomes, 1)

    def _random_picks(self, count: int, rng: np.random.Generator) -> Mask:
        """Let each source choose any of its actions, and grant the channels in a random order."""
        layout = self.env.action_layout
        actions = np.bincount(layout.source_of) + 1
        requests = layout.picks(rng.integers(actions, size=(count, layout.size)))
        return layout.highest(requests * rng.random(requests.shape))

    def _plan(self) -> Policy:
        env = self.env
        by_source = zip(env.structures, np.split(self._counts, self._offsets[1:-1]), strict=True)
        sources = [source_from_counts(each, with_prior(each, counts)) for each, counts in by_source]
        estimate = Scheduling(sources, env.channels)
        if self._has_finished or estimate.system.joint_size <= self._interim_states:
            return estimate.solver.solve().policy
        # An early plan only guides the next steps, and is not worth a long solution.
        return MarkovRelaxation(estimate.system).lagrangian()
