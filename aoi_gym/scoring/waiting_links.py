"""What scoring does only for the waiting model: rate caps, longer memories and a control variate.

A *link* is the simulated path of a waiting problem's one source. The functions here take a problem
of either model, so that their callers need not tell the two apart.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from aoi_gym.common.aliases import Array, Policy
from aoi_gym.interfaces.dynamics import EnvConfig
from aoi_gym.interfaces.evaluator import Evaluator, OccupancyMeasure
from aoi_gym.interfaces.problem import BaseProblem
from aoi_gym.waiting.links.link import Link

# These two are in units of a link's typical interval, which is `Link.scale`.
_WAIT_TOLERANCE = 1e-4  # This is above the rounding of a float32 network.
_MAX_DELAY = 1e12  # Integrals reach longer delays, which would overflow a network.

_CAP_SLACK = 1e-6  # A mean interval may miss the rate cap by this share.


def link_of(problem: BaseProblem) -> Link | None:
    """Return the link of a waiting problem, or None for a scheduling problem."""
    return problem.dynamics if isinstance(problem.dynamics, Link) else None


def same_decisions(problem: BaseProblem, first: Array, second: Array) -> bool:
    """Compare decisions: waits to within rounding, and choices of sources exactly."""
    if (link := link_of(problem)) is None:
        return np.array_equal(first, second)
    return np.allclose(first, second, rtol=_WAIT_TOLERANCE, atol=_WAIT_TOLERANCE * link.scale)


def finite_states(problem: BaseProblem, states: Array) -> Array:
    """Cut off the astronomical delays that an integral may ask a policy about."""
    link = link_of(problem)
    return np.minimum(states, _MAX_DELAY * link.scale) if link else states


def in_double_precision(problem: BaseProblem, observations: Array) -> Array:
    """Widen observations of delays, whose arithmetic needs more than the float32 that is shown."""
    return observations.astype(float) if link_of(problem) else observations


# Longer memories


def can_stack_frames(problem: BaseProblem, config: EnvConfig) -> bool:
    """Return whether consecutive observations make up a state that can be integrated over."""
    link = link_of(problem)
    return link is not None and not link.state and link.with_memory(config.memory + 1) is not None


def evaluator_for(problem: BaseProblem, memory: int) -> Evaluator | None:
    """Return the evaluator of policies that see `memory` delays, if there are few enough states."""
    link = link_of(problem)
    if link and memory != link.min_memory:
        return link.with_memory(memory)
    return problem.evaluator if problem.evaluator.can_integrate else None


# Rate caps


def meets_cap(problem: BaseProblem, interval: float) -> bool:
    """Return whether a mean interval is long enough for any rate cap."""
    return bool(problem.min_interval <= (1 + _CAP_SLACK) * interval)


def lengthen_waits(problem: BaseProblem, waits: Array, extra: float) -> Array:
    """Add the same time to every wait, as far as `max_wait` allows."""
    link = link_of(problem)
    assert link, "only a link has a rate cap"
    return link.lengthen_waits(waits, extra)


def extra_wait(
    problem: BaseProblem, interval: float, interval_with: Callable[[float], float]
) -> float:
    """Return the shortest time that, added to every wait, meets the rate cap.

    `interval` is the mean interval now, and `interval_with` gives it for any extra wait.
    """

    def shortfall(extra: float) -> float:
        return problem.min_interval - interval_with(extra)

    missing, negligible = problem.min_interval - interval, 1e-9 * interval
    if missing <= negligible:
        return 0.0
    if shortfall(missing) <= negligible:  # That is so unless max_wait cuts some waits short.
        return missing
    longest = lengthen_waits(problem, np.zeros(1), math.inf).item()
    if shortfall(longest) >= 0:
        return longest
    return brentq(shortfall, missing, longest, xtol=negligible / 10)


# Regret


def control_variate(problem: BaseProblem, steps: OccupancyMeasure) -> Policy | None:
    """Fit a simple policy to some steps. Its exact score shows their sampling error."""
    link = link_of(problem)
    return link.imitation(steps) if link else None


def why_regret_misleads(problem: BaseProblem) -> str | None:
    """Return a warning if a policy with a memory could beat this problem's optimum."""
    link = link_of(problem)
    return link.why_regret_misleads() if link else None
