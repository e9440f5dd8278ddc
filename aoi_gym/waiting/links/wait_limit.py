"""Finding out whether `max_wait` keeps a problem's optimum noticeably high.

Every environment solves its problem, so this must usually be cheap. It first estimates what longer
waits would gain, from the action values of the optimum that is already known. Only if that is worth
a closer look does it solve the problem again with a higher limit, which gives the true figure.
"""

import math
from collections.abc import Callable

import numpy as np

from aoi_gym.common.aliases import Array
from aoi_gym.interfaces.evaluator import OccupancyMeasure
from aoi_gym.numerics.pricing import PolicyValue
from aoi_gym.waiting.links.link import Link

# A note is given if a higher limit lowers the optimum by this share. The estimate that comes first
# is rough, so its threshold is lower.
_MIN_IMPROVEMENT = 0.01
_MIN_ESTIMATED_IMPROVEMENT = 0.002

_SAMPLED_STEPS = 128

# The waits that are tried exceed `max_wait` by these multiples of the mean time between two sends.
_EXTRA_WAITS = np.geomspace(0.01, 1000, 16)


def max_wait_note(
    link: Link,
    best: PolicyValue,
    occupancy: OccupancyMeasure,
    action_values: Callable[[Array, Array], Array],
) -> str | None:
    """Return a note if a higher `max_wait` would lower the optimum by 1% or more.

    Args:
        link: The model of the source and its delays that was solved, which holds `max_wait`.
        best: The optimal policy's mean penalty of a step (`cost`) and mean time between two sends
            (`interval`). Their `ratio` is the average penalty.
        occupancy: The observations and the waits of the optimal policy, with their shares of steps.
        action_values: The optimum's function from observations and waits to action values. These
            are costs, so lower is better.
    """
    observations, waits, shares = _thin(occupancy)
    longer_waits = link.max_wait + best.interval * _EXTRA_WAITS
    with np.errstate(all="ignore"):  # Under a steep penalty, the longest of these waits overflow.
        current = action_values(observations, waits)
        longer = action_values(
            observations.repeat(len(longer_waits), axis=0), np.tile(longer_waits, len(waits))
        ).reshape(len(waits), -1)
        gains = np.nan_to_num(current[:, None] - longer, nan=0, posinf=0).clip(0)
    # This is the Bellman residual of the longer waits, as a share of a step's mean penalty.
    if not shares @ gains.max(axis=1) > _MIN_ESTIMATED_IMPROVEMENT * best.cost:
        return None

    longest_useful_wait = longer_waits[gains.any(axis=0)].max()
    higher_limit = 10.0 ** math.ceil(math.log10(longest_useful_wait))
    lower_optimum = link.with_max_wait(higher_limit).solve().best.ratio
    if not lower_optimum < (1 - _MIN_IMPROVEMENT) * best.ratio:
        return None
    return (
        f"max_wait={link.max_wait:g} limits the optimal waits: with max_wait={higher_limit:g} the "
        f"average penalty would be {lower_optimum:.4g}, which is "
        f"{1 - lower_optimum / best.ratio:.1%} lower"
    )


def _thin(occupancy: OccupancyMeasure) -> OccupancyMeasure:
    """Keep a few steps of an occupancy measure, by systematic sampling in proportion to shares."""
    cumulative = np.cumsum(occupancy.shares)
    quantiles = np.arange(0.5, _SAMPLED_STEPS) / _SAMPLED_STEPS
    rows, counts = np.unique(
        cumulative.searchsorted(quantiles * cumulative[-1]), return_counts=True
    )
    shares = counts / _SAMPLED_STEPS
    return OccupancyMeasure(occupancy.observations[rows], occupancy.decisions[rows], shares)
