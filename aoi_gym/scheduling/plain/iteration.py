"""The exact optimum of a small problem of plain sources, by relative value iteration.

An array of values has an axis for each source's age. A send mixes the values along its source's
axis with those of age 1, and the mixes of different sources commute. So each set of senders costs
one more mix than a subset of it, and then all the ages grow in a single shift of the array. As in
`system.py`, a *pattern* says which sources are ready.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from aoi_gym.common.aliases import Array, Indices
from aoi_gym.scheduling import value_iteration
from aoi_gym.scheduling.plain.system import PlainSystem
from aoi_gym.scheduling.plain.warm_start import guess_values


@dataclass(frozen=True)
class Values:
    """The result of value iteration.

    Attributes:
        average: The optimal average penalty.
        error: A bound on its relative error.
        of_new_ages: For each joint state, its penalty plus its relative value.
    """

    average: float
    error: float
    of_new_ages: Array


def iterate(system: PlainSystem, tolerance: float = value_iteration.TOLERANCE) -> Values:
    """Compute the optimal average penalty to a relative tolerance, and the relative values."""
    by_source = system.weights[:, None] * system.rates[system.penalty_of]
    penalties = reduce(np.add.outer, by_source)
    _, probabilities = system.patterns

    def bellman(values: Array) -> Array:
        by_pattern = _lowest_costs(system, penalties + values).reshape(-1, *values.shape)
        expected = (
            np.tensordot(probabilities, by_pattern, 1) if len(by_pattern) > 1 else by_pattern[0]
        )
        return _one_slot_earlier(expected)

    def distance_of_bounds(values: Array) -> float:
        return float(np.ptp(bellman(values) - values))

    values = penalties - penalties.flat[0]
    if (guess := guess_values(system, penalties)) is not None:
        guess -= penalties
        guess -= guess.flat[0]
        if np.isfinite(guess).all() and distance_of_bounds(guess) < distance_of_bounds(values):
            values = guess

    bracket = value_iteration.iterate(
        bellman,
        values=values,
        sweeps=value_iteration.sweep_limit(penalties.size * len(probabilities)),
        smallest_penalty=by_source[by_source > 0].min(initial=np.inf),
        tolerance=tolerance,
    )
    return Values(bracket.average, bracket.error, penalties + bracket.values)


def best_senders(system: PlainSystem, values: Values) -> Indices:
    """Return the best senders for each pattern and joint state, as the bits of a number."""
    shape = (2,) * len(system.sporadic) + values.of_new_ages.shape
    lowest, best = np.full(shape, np.inf), np.zeros(shape, dtype=np.int32)
    for senders, costs in _costs_of_senders(system, values.of_new_ages):
        ready = _patterns_where_ready(system, senders)
        bits = sum(1 << source for source in senders)
        np.copyto(best[ready], bits, where=costs < lowest[ready])
        np.minimum(lowest[ready], costs, out=lowest[ready])
    by_pattern = best.reshape(-1, *values.of_new_ages.shape)
    return np.array([_one_slot_earlier(table).ravel() for table in by_pattern])


def _lowest_costs(system: PlainSystem, of_new_ages: Array) -> Array:
    """Return the cost of the best senders, for each pattern and each combination of grown ages."""
    lowest = np.empty((2,) * len(system.sporadic) + of_new_ages.shape)
    lowest[...] = of_new_ages
    for senders, costs in _costs_of_senders(system, of_new_ages):
        if senders:
            allowed = lowest[_patterns_where_ready(system, senders)]
            np.minimum(allowed, costs, out=allowed)
    return lowest


def _costs_of_senders(
    system: PlainSystem, costs: Array, senders: tuple[int, ...] = ()
) -> Iterator[tuple[tuple[int, ...], Array]]:
    """Yield `senders` and each set that adds later sources to it, with the set's expected costs.

    The costs are indexed by the ages that would follow if nothing were delivered.
    """
    yield senders, costs
    if len(senders) < system.channels:
        for source in range(senders[-1] + 1 if senders else 0, system.size):
            success = system.successes[source]
            mixed = (1 - success) * costs
            mixed += success * costs.take([0], axis=source) + system.costs[source]
            yield from _costs_of_senders(system, mixed, (*senders, source))


def _patterns_where_ready(system: PlainSystem, senders: tuple[int, ...]) -> tuple[int | slice, ...]:
    """Return an index that selects the patterns in which all the senders are ready."""
    return tuple(1 if source in senders else slice(None) for source in system.sporadic)


def _one_slot_earlier(by_grown_ages: Array) -> Array:
    """Re-index an array by the ages before they grew. An age of `max_age` stays as it is."""
    if by_grown_ages.size == 1:
        return by_grown_ages
    return np.pad(by_grown_ages[(slice(1, None),) * by_grown_ages.ndim], (0, 1), "edge")
