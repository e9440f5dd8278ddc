"""Bootstrap confidence intervals over a few independent units, such as batches of steps."""

import math

import numpy as np
from scipy import special

from aoi_gym.common.aliases import Array, Indices

RESAMPLES = 2000


def resampled(units: int) -> Indices:
    """Return how often each unit is drawn in each resample, with shape (1 + RESAMPLES, units).

    The first row is all ones, and stands for the original sample. The draws are always the same.
    """
    draws = np.random.default_rng(0).multinomial(units, [1 / units] * units, 1 + RESAMPLES)
    draws[0] = 1
    return draws


def interval(values: Array, units: float) -> Array:
    """Return the ends of a 95% interval, from a statistic's value on each row of `resampled`.

    With few independent `units`, a percentile interval is too narrow. So it is widened by the
    factor by which a Student's t interval with an unbiased variance is wider than a normal one.
    """
    widening = special.stdtrit(units - 1, 0.975) / 1.96 * math.sqrt(units / (units - 1))
    estimate, percentiles = values[0], np.quantile(values[1:], [0.025, 0.975], axis=0)
    return estimate + widening * (percentiles - estimate)
