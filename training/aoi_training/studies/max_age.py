"""A study's default `max_age`, which is large enough for the weak reference policies too.

Ages stop growing at `max_age`, and a problem's own default suits the optimal policy. Under the
policy `randomised` the ages grow much larger, and cutting them off would make it look better than
it is. The choice here looks only at the problem, and not at the agents, so a study can be extended
with any other agent.

If a source gets a delivery in each slot with probability q, its age A is geometric, and
P(A > a) = (1 - q)^a. Stopping the age at M then lowers the mean of a penalty g by the sum, over all
a >= M, of (g(a + 1) - g(a)) P(A > a). For the age itself, that is the share (1 - q)^M of its mean.
`round-robin` and `max-age` serve more regularly, so at the same q their ages have lighter tails.
"""

import math
import warnings

import numpy as np

from aoi_gym import InputError, Penalty, Scheduling
from aoi_gym.agent_api import Array

_TOLERANCE = 0.003  # This is the share of a source's mean age or penalty that may be cut off.

# A penalty may raise `max_age` to this many times what the age needs. One that asks for more grows
# exponentially, and its mean under a weak policy is infinite or nearly so. Scores warn of that.
_MAX_FACTOR = 4
_MAX_AGE = 10**6


def with_room_for_references(problem: Scheduling) -> Scheduling:
    """Raise a default `max_age` as far as the weak references need. One that was given is kept."""
    if not problem.max_age_is_default:
        return problem
    rates = _lowest_delivery_rates(problem)
    # Of the sources that share a penalty, only the one with the lowest delivery rate matters.
    slowest: dict[int, tuple[Penalty, float]] = {}
    for penalty, rate in zip(problem.known_to_agents()["penalties"], rates.tolist(), strict=True):
        if rate < slowest.get(id(penalty), (penalty, 1.0))[1]:
            slowest[id(penalty)] = penalty, rate
    needed = max((_needed_age(*pair) for pair in slowest.values()), default=1)
    if needed <= problem.max_age:
        return problem
    try:
        return problem._with_default_max_age(needed)
    except InputError as error:
        warnings.warn(
            f"max_age={problem.max_age:,} may cut off the ages of weak policies such as "
            f"randomised, but the {needed:,} that they need is too large: {error}",
            stacklevel=2,
        )
        return problem


def _lowest_delivery_rates(problem: Scheduling) -> Array:
    """Estimate each source's deliveries per slot under the weak reference that serves it least."""
    system, channels = problem.system, problem.channels
    if channels >= system.size:
        return system.successes * system.arrivals

    def picked(shares: Array) -> Array:
        """Return a lower bound on being picked, if each channel is drawn with these shares."""
        return 1 - (1 - shares) ** channels

    # The next arrays hold each source's share of the picks under each of the three policies.
    urgencies = np.sqrt(system.weights / system.successes)
    # `randomised` never picks a source of weight 0, and no `max_age` is large enough for that.
    randomised = np.where(urgencies > 0, urgencies / (urgencies.sum() or 1), 1)
    round_robin = np.full(system.size, 1 / system.size)
    max_age = 1 / system.successes / (1 / system.successes).sum()  # It retries until it delivers.
    shares = np.minimum.reduce([randomised, round_robin, max_age])
    return system.successes * system.arrivals * picked(shares)


def _needed_age(penalty: Penalty, delivery_rate: float) -> int:
    """Return the lowest `max_age` that barely lowers a geometric age's mean, or its penalty's."""
    for_age = math.ceil(math.log(_TOLERANCE) / math.log1p(-delivery_rate))
    if for_age > _MAX_AGE:
        return for_age
    ages = np.arange(1.0, 2 * _MAX_FACTOR * for_age + 2)
    with np.errstate(all="ignore"):
        penalties = np.asarray(penalty.rate(ages), dtype=float)
        rises = np.diff(penalties) * (1 - delivery_rate) ** ages[:-1]
        cut_off = np.cumsum(rises[::-1])[::-1]  # Entry M - 1 is what `max_age` = M cuts off.
    mean = penalties[0] + cut_off[0]
    is_enough = cut_off[: _MAX_FACTOR * for_age] <= _TOLERANCE * mean
    if not math.isfinite(mean) or not is_enough.any():
        return for_age
    return max(for_age, int(is_enough.argmax()) + 1)
