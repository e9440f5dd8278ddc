"""The exact optimum of a small problem, by relative value iteration.

Values have an axis for each source's age. Sending mixes them along that axis with those of age 1,
and the mixes of different sources commute. So each set of senders costs one more mix than its
subset, and all ages then grow in one shift. For any values V, the optimum lies between the least
and the greatest of TV - V, which bounds the error.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from aoi_gym.common.aliases import Array, Indices
from aoi_gym.scheduling.plain import states
from aoi_gym.scheduling.plain.system import System

_DAMPING = 0.7  # reliable sources make the chain periodic, and whole steps would never settle
_ROUNDING = 4e-15  # of a value, relatively
_MOST_SWEEPS, _MOST_UPDATES = 200_000, 4 * 10**9
_CHECK_EVERY = 5


@dataclass(frozen=True)
class Values:
    average: float
    error: float  # relative
    of_new_ages: Array  # the penalty of each place, plus its relative value


def iterate(system: System, tolerance: float = 1e-8) -> Values:
    each = system.weights[:, None] * system.rates[system.penalty_of]
    penalties = reduce(np.add.outer, each)
    chances = states.patterns(system)[1]
    values = penalties - penalties.flat[0]
    sweeps = min(_MOST_SWEEPS, _MOST_UPDATES // (values.size * len(chances)))
    for sweep in range(max(sweeps, 1000)):
        least = _least_costs(system, penalties + values).reshape(len(chances), *values.shape)
        change = _aged(np.tensordot(chances, least, 1) if len(chances) > 1 else least[0]) - values
        if sweep % _CHECK_EVERY == 0:
            noise = _ROUNDING * abs(values)  # which a steep penalty makes huge at unlikely ages
            low, high = (change + noise).min(), (change - noise).max()
            if max(high, -low) <= _ROUNDING * each[each > 0].min(initial=np.inf):
                return Values(0.0, 0.0, penalties + values)
            if high - low <= tolerance * high:
                break
        change -= change.flat[0]
        values += _DAMPING * change
    low = max(low, 0.0)
    error = abs(high - low) / (high + low) if high > 0 else 0.0
    return Values(float(low + high) / 2, float(error), penalties + values)


def best_picks(system: System, values: Values) -> Indices:
    """For each pattern and place, the best senders as the bits of a number."""
    shape = (2,) * len(system.sporadic) + values.of_new_ages.shape
    least, picks = np.full(shape, np.inf), np.zeros(shape, dtype=np.int32)
    for senders, costs in _costs_of_sets(system, values.of_new_ages):
        where = _all_ready(system, senders)
        np.copyto(picks[where], sum(1 << source for source in senders), where=costs < least[where])
        np.minimum(least[where], costs, out=least[where])
    by_pattern = picks.reshape(-1, *values.of_new_ages.shape)
    return np.array([_aged(one).ravel() for one in by_pattern])


def _least_costs(system: System, values: Array) -> Array:
    least = np.empty((2,) * len(system.sporadic) + values.shape)
    least[...] = values
    for senders, costs in _costs_of_sets(system, values):
        if senders:
            allowed = least[_all_ready(system, senders)]
            np.minimum(allowed, costs, out=allowed)
    return least


def _costs_of_sets(
    system: System, costs: Array, senders: tuple[int, ...] = ()
) -> Iterator[tuple[tuple[int, ...], Array]]:
    """Each set that adds later sources to `senders`, with its cost at each place of grown ages."""
    yield senders, costs
    if len(senders) < system.channels:
        for source in range(senders[-1] + 1 if senders else 0, system.size):
            success = system.successes[source]
            mixed = (1 - success) * costs
            mixed += success * costs.take([0], axis=source) + system.costs[source]
            yield from _costs_of_sets(system, mixed, (*senders, source))


def _all_ready(system: System, senders: tuple[int, ...]) -> tuple[int | slice, ...]:
    """The patterns in which these can send."""
    return tuple(1 if source in senders else slice(None) for source in system.sporadic)


def _aged(at_grown_ages: Array) -> Array:
    """The same, at the ages of one slot earlier."""
    if at_grown_ages.size == 1:
        return at_grown_ages
    return np.pad(at_grown_ages[(slice(1, None),) * at_grown_ages.ndim], (0, 1), "edge")
