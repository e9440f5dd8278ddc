"""What each source of a scheduling problem contributes to a metric in one slot.

Each contribution is an expectation, given the observation and the decision. For example, a send
counts as 1 - loss deliveries. So no delivery is ever inferred from the next observation, and a
rollout has less noise.
"""

from functools import cached_property

import numpy as np

from aoi_gym.common.aliases import Array, Indices, Mask
from aoi_gym.scheduling.plain.source import Source
from aoi_gym.scheduling.plain.system import ages_and_readiness
from aoi_gym.scheduling.problem import Scheduling
from aoi_gym.scoring.metrics.totals import AGE, PEAK_AGE, PENALTY, RATE, VIOLATION, Quantity


class SlotValues:
    """Reads slots of one problem. Each result has a row for each slot and a column for each source.

    Attributes:
        is_plain: Which sources are plain.
        components: The names of the components of the sources' states.
    """

    def __init__(self, problem: Scheduling) -> None:
        self._problem, self._system = problem, problem.system
        self.is_plain = np.array([isinstance(source, Source) for source in problem.sources])
        self._successes = np.array(
            [1 - source.loss if isinstance(source, Source) else 0.0 for source in problem.sources]
        )
        self.components = [AGE]
        if problem.has_markov_sources:
            names = (name for kind in self._system.kinds for name in kind.structure.names)
            self.components = list(dict.fromkeys(names))

    def terms(self, quantity: Quantity, observations: Array, picks: Mask) -> tuple[Array, Array]:
        """Return what each slot adds to a quantity's numerator, and to its denominator."""
        name = quantity.name
        if name == PEAK_AGE:
            deliveries = self.deliveries(observations, picks)
            return deliveries * np.nan_to_num(self.component(AGE, observations)), deliveries
        if name == PENALTY:
            values = self._penalties(observations, picks)
        elif name == RATE:
            values = self._sends(observations, picks).astype(float)
        else:
            values = self.component(AGE if name == VIOLATION else name, observations)
        has_metric = ~np.isnan(values)
        if name == VIOLATION:
            values = (values > quantity.limit).astype(float)
        return np.where(has_metric, values, 0.0), has_metric.astype(float)

    def component(self, name: str, observations: Array) -> Array:
        """Return a component of each source's state, or NaN for a source that lacks it."""
        if not self._problem.has_markov_sources:
            return observations[:, : self._system.size].astype(float)
        # An observation is rounded to float32, but the tables are not.
        return self._stacked(name)[self._stacked_states(observations)]

    def possible_values(self, name: str) -> Array:
        """Return the values that a component can take in any source, in ascending order."""
        if not self._problem.has_markov_sources:
            return np.arange(1.0, self._system.max_age + 1)
        values = self._stacked(name)
        return np.unique(values[~np.isnan(values)])

    def deliveries(self, observations: Array, picks: Mask) -> Array:
        """Return the probability of a delivery, which is known only for a plain source."""
        return self._sends(observations, picks) * self._successes

    @cached_property
    def stops_at_max_age(self) -> Mask:
        """Which sources have an age that stops growing at the problem's `max_age`."""
        if not self._problem.has_markov_sources:
            return self.is_plain
        ages = np.nan_to_num(self._stacked(AGE), nan=-np.inf)
        sizes = [len(table) for table in self._system.state_space.states]
        oldest = np.maximum.reduceat(ages, np.cumsum(sizes) - sizes)
        return oldest[self._system.kind_of] == self._problem.max_age

    def _sends(self, observations: Array, picks: Mask) -> Mask:
        """Return which sources take a channel, apart from plain ones that have nothing to send."""
        system = self._system
        picked = system.action_layout.source_actions(picks) > 0
        if not self._problem.has_markov_sources:
            return picked & ages_and_readiness(observations, system.size, system.max_age)[1]
        flags = system.ready_columns
        return picked & ((observations[:, flags] > 0) | (flags < 0))

    def _penalties(self, observations: Array, picks: Mask) -> Array:
        """Return costs whose long-run means are the sources' average penalties."""
        system = self._system
        if not self._problem.has_markov_sources:
            ages, ready = ages_and_readiness(observations, system.size, system.max_age)
            return system.age_penalties(ages) + (picks & ready) * system.costs
        costs = np.concatenate([kind.costs.ravel() for kind in system.kinds])
        first_costs = np.cumsum([0, *(kind.costs.size for kind in system.kinds)])[system.kind_of]
        rows = system.state_space.numbers(observations) * system.actions
        return costs[first_costs + rows + system.action_layout.source_actions(picks)]

    def _stacked(self, name: str) -> Array:
        """Return a component of every state of every kind of source, one kind after another."""
        structures = (kind.structure for kind in self._system.kinds)
        return np.concatenate(
            [
                one.states[:, one.names.index(name)]
                if name in one.names
                else np.full(len(one.states), np.nan)
                for one in structures
            ]
        )

    def _stacked_states(self, observations: Array) -> Indices:
        space = self._system.state_space
        return space.numbers(observations) + space.first_rows
