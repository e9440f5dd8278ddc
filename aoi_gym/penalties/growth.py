"""Measure how fast a penalty grows, which decides whether its mean can be finite."""

import numpy as np

from aoi_gym.penalties.base import Penalty

_AGES = 2.0 ** np.arange(-120, 1000)  # These run from below any unit of time to near overflow.
_LARGE_LOG = 50  # Above this log g, a constant term, as in exp(age) - 1, is lost in rounding.

# A penalty counts as exponential if its last finite logarithm is this many times the one before,
# and if that product is above the second number, so that g is really on its way to overflow.
_NEARLY_DOUBLE = 1.9
_LOG_NEAR_OVERFLOW = 300


def growth_rate(penalty: Penalty) -> float:
    """Return the limit of log g(age) / age, which is 0 if g grows slower than an exponential.

    The age is doubled until g overflows. In the last doubling before that, the logarithm of an
    exponential doubles too, while that of a power hardly changes.
    """
    with np.errstate(all="ignore"):
        logs = np.log(penalty.rate(_AGES))
    usable = np.flatnonzero(np.isfinite(logs) & (logs > _LARGE_LOG))
    if len(usable) < 2:
        return 0.0
    before, last = usable[-2:]
    is_exponential = logs[last] > _NEARLY_DOUBLE * logs[before] > _LOG_NEAR_OVERFLOW
    return float(logs[last] / _AGES[last]) if is_exponential else 0.0
