"""The default `max_age`: so high that doubling it moves the optimum by less than 1e-4."""

import bisect
import math
from dataclasses import replace

import numpy as np

from aoi_gym.common.errors import InputError
from aoi_gym.penalties.growth import growth_rate
from aoi_gym.scheduling.plain import iteration, states
from aoi_gym.scheduling.plain.relaxation import Relaxation
from aoi_gym.scheduling.plain.system import MAX_AGE, System

_TOLERANCE = 1e-4
_STEP = 1.25
_MOST_RISES = 3  # of the change from one step to the next, in an optimum that is finite


def choose(system: System) -> int:
    """The bound is quick, so it gives a start. It hides that sources queue for the channels,
    which makes them older; so a small problem's own optimum is then followed until it settles."""
    _require_finite(system)
    max_age = _onset(system)
    while not _is_settled(_bound(system, max_age), _bound(system, 2 * max_age), _TOLERANCE / 2):
        max_age = _next(max_age)
    if not _rises_after(system, max_age):
        return max_age
    optima: list[float] = []
    while system.channels < system.size and states.is_small(replace(system, max_age=max_age)):
        optima.append(iteration.iterate(replace(system, max_age=max_age), 1e-6).average)
        changes = np.diff(optima)
        # What is left shrinks about geometrically, so it is less than a change that has shrunk.
        if len(changes) and _is_settled(optima[-2], optima[-1], _TOLERANCE / 4):
            return max_age
        if len(changes) > 1 and changes[-1] < min(changes[-2] / 3, _TOLERANCE * optima[-1]):
            return max_age
        if _outgrows_the_channels(system, changes):
            raise InputError(
                "these sources have no finite optimum: their penalties grow faster than the shared "
                "channels can deliver; lower alpha or the losses, or give max_age"
            )
        max_age = _next(max_age)
    return max_age if optima else _next(max_age)


def _require_finite(system: System) -> None:
    growths = np.array([growth_rate(penalty) for penalty in system.penalties])[system.penalty_of]
    outgrows = growths >= -np.log1p(-(system.successes * system.arrivals).clip(max=1 - 1e-16))
    if (outgrows := outgrows & (system.weights > 0)).any():
        raise system.fault(
            int(outgrows.argmax()),
            "has no finite optimum: it grows faster than its loss and arrival let updates "
            "through; lower alpha or the loss, or give max_age",
        )


def _outgrows_the_channels(system: System, changes: np.ndarray) -> bool:
    is_exponential = any(map(growth_rate, system.penalties))
    recent = np.diff(changes)[-_MOST_RISES:]
    return is_exponential and len(recent) == _MOST_RISES and bool((recent > 0).all())


def _onset(system: System) -> int:
    """The first age at which every penalty has begun, since before that none moves the bound."""
    ages = np.arange(1.0, MAX_AGE // 2)
    with np.errstate(all="ignore"):
        firsts = [
            bisect.bisect_left(ages, True, key=lambda age: penalty.rate(np.array([age]))[0] > 0)
            for penalty in system.penalties
        ]
    return max([2, *(first + 1 for first in firsts if first < len(ages))])


def _rises_after(system: System, max_age: int) -> bool:
    with np.errstate(all="ignore"):
        ends = [penalty.rate(np.array([max_age, 1e30])) for penalty in system.penalties]
    return any(far > near for near, far in ends)


def _bound(system: System, max_age: int) -> float:
    if max_age > MAX_AGE:
        raise InputError(
            f"the optimum does not settle below the limit of {MAX_AGE:,}; give max_age"
        )
    try:
        return Relaxation(replace(system, max_age=max_age)).bound
    except InputError as error:
        raise InputError(f"no default max_age was found, so give one: {error}") from None


def _is_settled(value: float, later: float, tolerance: float) -> bool:
    return abs(later - value) <= tolerance * later


def _next(max_age: int) -> int:
    return max(math.ceil(_STEP * max_age), max_age + 2)
