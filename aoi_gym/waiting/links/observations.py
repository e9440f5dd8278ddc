"""Sets of observations at which a policy is tried or drawn.

A *level* is one value of a link's state, such as one charge of a battery.
"""

import numpy as np

from aoi_gym.common.aliases import Array
from aoi_gym.waiting.delays.process import DelayProcess

_TYPICAL_DELAYS = 12
_MAX_DISTINCT_OBSERVATIONS = 4096
_NORMAL_SCORES = np.linspace(-3.5, 3.5, 64)  # Their quantiles span 99.95% of the delays.


def at_each_level(levels: Array, delays: Array) -> Array:
    """Return an observation for each level and each row of delays, ordered by level."""
    return np.column_stack([levels.repeat(len(delays)), np.tile(delays, (len(levels), 1))])


def typical_observations(delay: DelayProcess, levels: Array) -> Array:
    """Pair each level with some equally likely delays, in the shape (levels, delays, columns)."""
    states, probabilities = delay.states()
    quantiles = np.arange(0.5, _TYPICAL_DELAYS) / _TYPICAL_DELAYS
    rows = np.cumsum(probabilities).searchsorted(quantiles)
    return at_each_level(levels, states[rows]).reshape(len(levels), _TYPICAL_DELAYS, -1)


def covering_observations(
    delay: DelayProcess, levels: Array | None, count: int, rng: np.random.Generator
) -> Array:
    """Return at least `count` observations that cover the delays and any levels, in random order.

    If there are few distinct observations, all of them are there, repeated as often as needed.
    """
    observations = delay.states()[0] if delay.discrete else delay.quantiles(_NORMAL_SCORES)[:, None]
    if levels is not None:
        observations = at_each_level(levels, observations)
    rows = rng.permutation(len(observations))[:_MAX_DISTINCT_OBSERVATIONS]
    return observations[np.resize(rows, max(count, len(rows)))]
