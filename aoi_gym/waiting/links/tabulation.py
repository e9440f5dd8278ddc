"""Copying any waiting policy into a table, which is plain data and so can be saved.

Where the observations are finitely many, the table lists them all and the copy is exact. Along a
continuous axis the table interpolates linearly, and points are added until it follows the policy.
A *level* is one value of the link's state, such as one charge of a battery.
"""

from dataclasses import dataclass

import numpy as np

from aoi_gym.common.aliases import Array, Policy
from aoi_gym.numerics.knots import refine_knots
from aoi_gym.numerics.quadrature import find_rough_scores
from aoi_gym.waiting.delays.process import DelayProcess
from aoi_gym.waiting.links.observations import at_each_level
from aoi_gym.waiting.policies import Grid, Lookup, Table, WaitPolicy

# Refinement stops once a table has this many delays, levels of the state, or entries.
_MAX_DELAYS = 10_000
_MAX_LEVELS = 500
_MAX_ENTRIES = 250_000


def find_kinks(policy: Policy, delay: DelayProcess, scale: float) -> Array:
    """Find the delays near which a policy of the delay alone jumps or bends sharply.

    They are returned as normal scores (0 for the median delay, 1.96 for the 97.5% quantile), which
    `delay.quantiles` turns into delays. A table or an integral that has points there does not miss
    a narrow feature of the policy. `scale` is a typical time between two sends, against which a
    feature's height is judged.
    """
    if delay.discrete:
        return np.zeros(0)
    return find_rough_scores(lambda scores: policy(delay.quantiles(scores)[:, None]), 1e-5 * scale)


@dataclass(frozen=True)
class Tabulator:
    """Makes a table of one policy.

    Attributes:
        policy: A deterministic, stateless function from observations to waits.
        delay: The process that gives the delays which the table must cover.
        scale: A typical time between two sends.
        tolerance: The error that is allowed in a wait, as a fraction of `scale`.
        search: Whether to search for narrow features, which a smooth policy does not need.
    """

    policy: Policy
    delay: DelayProcess
    scale: float
    tolerance: float
    search: bool

    def over_delays(self) -> WaitPolicy:
        """Tabulate the policy of a link that has no state."""
        if self.delay.order > 1:  # An observation holds several delays, so all are listed.
            observations, _ = self.delay.states()
            return Lookup(observations, self.policy(observations))
        delays, waits = self._refine_delays(None)
        return Table(delays, waits[0])

    def over_state_and_delays(
        self, state: tuple[str, ...], levels: Array, is_continuous: bool
    ) -> WaitPolicy:
        """Tabulate the policy at these levels of the state, and at more if it is continuous."""
        if self.delay.order > 1:
            observations = at_each_level(levels, self.delay.states()[0])
            return Lookup(observations, self.policy(observations), state)
        if is_continuous:
            levels = self._refine_levels(levels)
        return Grid(levels, *self._refine_delays(levels), state)

    def _waits(self, levels: Array | None, delays: Array) -> Array:
        """Return a row of waits for each level, or a single row if there is no state."""
        observations = delays[:, None] if levels is None else at_each_level(levels, delays[:, None])
        return self.policy(observations).reshape(-1, len(delays))

    def _initial_delays(self) -> Array:
        states, _ = self.delay.states()
        return np.unique(states if self.delay.discrete else np.append(states, 0.0))

    def _refine_levels(self, levels: Array) -> Array:
        """Add levels up to about 700 times the highest one, and more where the policy bends."""
        levels = np.append(levels, levels[-1] * 1.1 ** np.arange(1, 70))
        delays = self._initial_delays()
        few_delays = delays[:: len(delays) // 16 + 1]
        levels, _ = refine_knots(
            lambda at: self._waits(at, few_delays), levels, self.scale, self.tolerance, _MAX_LEVELS
        )
        return levels

    def _refine_delays(self, levels: Array | None) -> tuple[Array, Array]:
        """Return the table's delays, and its waits with a row for each level."""
        delays = self._initial_delays()
        if self.delay.discrete:
            return delays, self._waits(levels, delays)

        def mean_over_levels(observations: Array) -> Array:
            return self._waits(levels, observations[:, 0]).mean(axis=0)

        if self.search:
            kinks = find_kinks(mean_over_levels, self.delay, self.scale)
            delays = np.union1d(delays, self.delay.quantiles(kinks))
        rows = 1 if levels is None else len(levels)
        max_delays = min(_MAX_DELAYS, _MAX_ENTRIES // rows)
        delays, waits = refine_knots(
            lambda at: self._waits(levels, at).T, delays, self.scale, self.tolerance, max_delays
        )
        return delays, waits.T
