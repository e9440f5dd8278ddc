"""The default `max_age`, which is so high that doubling it moves the optimum by less than 0.01%.

The Lagrangian bound is quick to compute, so the search first raises `max_age` until the bound has
converged. The bound ignores that sources queue for the channels, which makes them older. So if the
problem is small, the search then goes on until the exact optimum has converged too. If the problem
is or becomes too large for that, only its bound is known to have converged, and `solve` gives only
the bound.
"""

import bisect
import math
from dataclasses import replace

import numpy as np

from aoi_gym.common.aliases import Array
from aoi_gym.common.errors import InputError
from aoi_gym.penalties import Penalty
from aoi_gym.penalties.growth import growth_rate
from aoi_gym.scheduling.limits import MAX_AGE
from aoi_gym.scheduling.plain import iteration
from aoi_gym.scheduling.plain.relaxation import PlainRelaxation
from aoi_gym.scheduling.plain.system import PlainSystem

# The tolerance is relative. The tests below use a half or a quarter of it, because each sees only
# one step of `max_age`, and the changes of the later steps must fit within it too.
_TOLERANCE = 1e-4
_SOLVER_TOLERANCE = 1e-6
_GROWTH = 1.25  # The factor between one candidate and the next.
_FAR_AGE = 1e30  # A penalty that is no higher at this age has stopped rising.

# The search gives up if the optimum rises by more each time, this many times in a row.
_ACCELERATING_RISES = 3


def choose(system: PlainSystem) -> int:
    """Return the default `max_age` of some sources, or refuse them if no optimum is finite."""
    _require_finite_alone(system)
    max_age = _first_age_where_all_penalties_are_positive(system)
    while not _agree(_bound(system, max_age), _bound(system, 2 * max_age), _TOLERANCE / 2):
        max_age = _next_candidate(max_age)
    if not any(rises_after(penalty, max_age) for penalty in system.penalties):
        return max_age

    optima: list[float] = []
    while (
        system.channels < system.size and (candidate := replace(system, max_age=max_age)).is_small
    ):
        optima.append(iteration.iterate(candidate, _SOLVER_TOLERANCE).average)
        if _has_converged(optima):
            return max_age
        if _diverges(system, np.diff(optima)):
            raise InputError(
                "no finite optimum was found: it rises ever faster with max_age, as the penalties "
                "outpace the shared channels; lower the penalties' alpha or the losses, or give "
                "max_age"
            )
        max_age = _next_candidate(max_age)
    # If only the bound was checked, one more step is a margin for any queueing that it ignores.
    return max_age if optima else _next_candidate(max_age)


def rises_after(penalty: Penalty, age: int) -> bool:
    """Return whether a penalty goes on rising after some age."""
    with np.errstate(all="ignore"):
        near, far = penalty.rate(np.array([age, _FAR_AGE]))
    return bool(far > near)


def _require_finite_alone(system: PlainSystem) -> None:
    """Refuse a source whose mean penalty is infinite even if it has a channel to itself.

    If it delivers with the probability s in each slot, its age is geometric. A penalty that grows
    as exp(alpha * age), where alpha is its growth rate, then needs alpha < -log(1 - s).
    """
    growth_rates = np.array([growth_rate(penalty) for penalty in system.penalties])
    deliveries = (system.successes * system.arrivals).clip(max=1 - 1e-16)
    is_infinite = (growth_rates[system.penalty_of] >= -np.log1p(-deliveries)) & (system.weights > 0)
    if is_infinite.any():
        raise system.penalty_error(
            int(is_infinite.argmax()),
            "has no finite optimum: it grows faster than its loss and arrival let updates "
            "through; lower alpha or the loss, or give max_age",
        )


def _has_converged(optima: list[float]) -> bool:
    """Return whether the optima of successive candidates have stopped changing.

    The changes shrink about geometrically. So once one is less than a third of the one before, all
    the later ones together are smaller than it.
    """
    if len(optima) > 1 and _agree(optima[-2], optima[-1], _TOLERANCE / 4):
        return True
    changes = np.diff(optima)
    return len(changes) > 1 and bool(changes[-1] < min(changes[-2] / 3, _TOLERANCE * optima[-1]))


def _diverges(system: PlainSystem, changes: Array) -> bool:
    """Return whether an exponential penalty makes the optimum rise ever faster with `max_age`."""
    is_exponential = any(map(growth_rate, system.penalties))
    recent = np.diff(changes)[-_ACCELERATING_RISES:]
    return is_exponential and len(recent) == _ACCELERATING_RISES and bool((recent > 0).all())


def _first_age_where_all_penalties_are_positive(system: PlainSystem) -> int:
    """Find where the search may begin. A deadline's penalty, for example, is 0 at first.

    Below that age the bound stays flat, and would seem to have converged.
    """
    ages = np.arange(1.0, MAX_AGE // 2)

    def first_positive(penalty: Penalty) -> int:
        with np.errstate(all="ignore"):
            return bisect.bisect_left(
                ages, True, key=lambda age: penalty.rate(np.array([age]))[0] > 0
            )

    positions = map(first_positive, system.penalties)
    return max([2, *(position + 1 for position in positions if position < len(ages))])


def _bound(system: PlainSystem, max_age: int) -> float:
    if max_age > MAX_AGE:
        raise InputError(
            f"the optimum does not settle below the limit of {MAX_AGE:,}; give max_age"
        )
    try:
        return PlainRelaxation(replace(system, max_age=max_age)).bound
    except InputError as error:
        raise InputError(f"no default max_age was found, so give one: {error}") from None


def _agree(value: float, later: float, tolerance: float) -> bool:
    return abs(later - value) <= tolerance * later


def _next_candidate(max_age: int) -> int:
    return max(math.ceil(_GROWTH * max_age), max_age + 2)
