"""The bootstrap over a few independent units, such as batches of steps or seeds."""

import math

import numpy as np
from scipy import special

from aoi_gym.common.aliases import Array, Indices

RESAMPLES = 2000


def resampled(units: int) -> Indices:
    """How often each unit is drawn, a row for each resample. The first row is the sample itself."""
    draws = np.random.default_rng(0).multinomial(units, [1 / units] * units, 1 + RESAMPLES)
    draws[0] = 1
    return draws


def interval(values: Array, units: float) -> Array:
    """The two ends of a 95% interval, from a statistic's value on each row of `resampled`.

    Percentiles of few units are too narrow, so they are widened as Student's t would be.
    """
    widening = special.stdtrit(units - 1, 0.975) / 1.96 * math.sqrt(units / (units - 1))
    return values[0] + widening * (np.quantile(values[1:], [0.025, 0.975], axis=0) - values[0])
