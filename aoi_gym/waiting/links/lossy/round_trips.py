"""Quadrature nodes for a round trip, which is an update's delay Y plus its feedback's delay X.

A distribution with few values is enumerated. Any other is sampled on a quasi-Monte Carlo lattice,
since a policy may have jumps, which a Gaussian rule integrates badly. There can be many rows of
nodes, and each row has its lattice shifted differently, so that their errors tend to cancel.
"""

import math
from dataclasses import dataclass

import numpy as np

from aoi_gym.common.aliases import Array
from aoi_gym.waiting.delays.process import DelayProcess

_MAX_ENUMERATED_VALUES = 32
_MAX_ENUMERATED_PAIRS = 256
_MIN_LATTICE_POINTS = 32

# A lattice coordinate t stands for the delay at the quantile Phi(x), with the normal score
# x = 1.5 sinh(t). This puts most points in the bulk, and still covers the scores from -6.5 to 11.
_STRETCH = 1.5
_COORDINATE_RANGE = np.arcsinh(np.array([-6.5, 11]) / _STRETCH)

# The multiples of these irrational numbers (the golden, silver and bronze ratios, modulo 1) spread
# very evenly over the unit interval.
_GOLDEN, _SILVER, _BRONZE = (5**0.5 - 1) / 2, 2**0.5 - 1, (13**0.5 - 3) / 2


@dataclass(frozen=True)
class RoundTrips:
    """Rows of quadrature nodes. Each array has the shape (rows, nodes).

    Attributes:
        delays: The update's delay Y.
        durations: The whole round trip Y + X.
        weights: The weight of each node. The weights of a row sum to 1.
    """

    delays: Array
    durations: Array
    weights: Array


def has_few_pairs(delay: DelayProcess, feedback: DelayProcess) -> bool:
    """Return whether there are so few pairs (Y, X) that all of them are enumerated."""
    return _value_count(delay) * _value_count(feedback) <= _MAX_ENUMERATED_PAIRS


def round_trips(delay: DelayProcess, feedback: DelayProcess, rows: int, points: int) -> RoundTrips:
    """Return rows of about `points` nodes, or four times as many if both Y and X are sampled."""
    processes = (delay, feedback)
    is_enumerated = [
        has_few_pairs(delay, feedback) or _value_count(process) <= _MAX_ENUMERATED_VALUES
        for process in processes
    ]
    sampled_count = is_enumerated.count(False)
    enumerated_values = math.prod(
        len(process.states()[0])
        for process, enumerated in zip(processes, is_enumerated, strict=True)
        if enumerated
    )
    # Every lattice point is paired with every enumerated value, so the lattice is made smaller.
    points = max(points * sampled_count**2 // enumerated_values, _MIN_LATTICE_POINTS)
    index, row = np.arange(points), np.arange(rows)[:, None]
    lattice_axes = [
        (index + (0.5 + row * _SILVER) % 1) / points,
        (index * _GOLDEN + row * _BRONZE) % 1,
    ]

    # The four axes are the rows, the lattice points, the enumerated Y and the enumerated X.
    shapes = [(1, 1, -1, 1), (1, 1, 1, -1)]
    times = []
    weights: Array = np.ones((rows, 1, 1, 1))
    for process, enumerated, shape in zip(processes, is_enumerated, shapes, strict=True):
        if enumerated:
            values, probabilities = (part.reshape(shape) for part in process.states())
        else:
            values, probabilities = _sample(process, lattice_axes.pop(0)[:, :, None, None])
        times.append(values)
        weights = weights * probabilities
    delays, feedbacks, weights = (
        array.reshape(rows, -1) for array in np.broadcast_arrays(*times, weights)
    )
    return RoundTrips(delays, delays + feedbacks, weights / weights.sum(axis=1, keepdims=True))


def _sample(process: DelayProcess, unit_points: Array) -> tuple[Array, Array]:
    """Map points of the unit interval to delays, and to weights that are not yet normalised."""
    coordinates = _COORDINATE_RANGE[0] + np.ptp(_COORDINATE_RANGE) * unit_points
    scores = _STRETCH * np.sinh(coordinates)
    # A weight is the derivative of that change of variables, times the normal density.
    return process.quantiles(scores), np.cosh(coordinates) * np.exp(-0.5 * scores**2)


def _value_count(process: DelayProcess) -> float:
    return len(process.states()[0]) if process.discrete else math.inf
