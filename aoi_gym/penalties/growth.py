"""How fast a penalty grows, which decides whether its mean is finite."""

import numpy as np

from aoi_gym.penalties.named import Penalty

# Over the last octave before overflow an exponential's log doubles, while a power's hardly moves.
_OCTAVES = 2.0 ** np.arange(-120, 1000)  # from below any unit of time to where floats end
_LARGE_LOG = 50  # past which the "- 1" of exp(age) - 1 and its like no longer shows
_NEARLY_DOUBLE, _NEAR_OVERFLOW = 1.9, 300


def growth_rate(penalty: Penalty) -> float:
    """The limit of log g(age) / age: zero for any penalty slower than an exponential."""
    with np.errstate(all="ignore"):
        logs = np.log(penalty.rate(_OCTAVES))
    usable = np.flatnonzero(np.isfinite(logs) & (logs > _LARGE_LOG))
    if len(usable) < 2:
        return 0.0
    before, last = usable[-2:]
    is_exponential = logs[last] > _NEARLY_DOUBLE * logs[before] > _NEAR_OVERFLOW
    return float(logs[last] / _OCTAVES[last]) if is_exponential else 0.0
