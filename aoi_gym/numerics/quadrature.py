"""Adaptive numerical integration that evaluates the integrand on large batches of points.

SciPy's integrators ask for a few points at a time, which is far too slow when the integrand holds
a neural network or a root search.

The range is divided into intervals called panels. On each panel the integrand is interpolated at
nine Chebyshev points by a series of Chebyshev polynomials, and that series is integrated exactly
(the Clenshaw-Curtis rule). The last two coefficients of the series estimate its error, and the
panels with the largest errors are split. The nine points include both ends of the panel, so a jump
in a policy cannot hide between a panel's edge and its first point.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy import special

from aoi_gym.common.aliases import Array

DEGREE = 8
_NODES = chebyshev.chebpts2(DEGREE + 1)
_VALUES_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, DEGREE)).T
_SERIES_TO_MEAN = chebyshev.chebval(1.0, chebyshev.chebint(np.eye(DEGREE + 1), lbnd=-1)) / 2
_PARTS = 8  # An inaccurate panel is split into this many.

_GAUSS_NODES, _GAUSS_WEIGHTS = legendre.leggauss(5)

# Equally likely normal scores, and how far each lies along the way between its two neighbours.
_PROBES = special.ndtri(np.arange(0.5, 2048) / 2048)
_PROBE_FRACTIONS = (_PROBES[1:-1] - _PROBES[:-2]) / (_PROBES[2:] - _PROBES[:-2])


def panel_points(left: Array, right: Array) -> Array:
    """Return the Chebyshev points of each panel, with shape (panels, 9)."""
    return left[:, None] + (right - left)[:, None] * (_NODES + 1) / 2


def panel_series(values: Array) -> tuple[Array, Array, Array]:
    """Turn values at `panel_points` into each panel's Chebyshev series, mean, and mean's error."""
    series = values @ _VALUES_TO_SERIES
    return series, series @ _SERIES_TO_MEAN, np.abs(series[..., -2:]).sum(axis=-1)


def split(left: Array, right: Array, parts: int) -> tuple[Array, Array]:
    """Split each panel into equal parts, and return the left and right ends of all the parts."""
    edges = np.linspace(left, right, parts + 1, axis=1)
    return edges[:, :-1].ravel(), edges[:, 1:].ravel()


class Integral(NamedTuple):
    """The result of `integrate`.

    Attributes:
        totals: The integral of each function.
        error: The relative error, which is above the tolerance only if the points ran out.
        edges: The edges of the final panels.
    """

    totals: Array
    error: float
    edges: Array


def integrate(
    integrand: Callable[[Array], Array], edges: Array, tolerance: float, max_points: int
) -> Integral:
    """Integrate k functions at once.

    Args:
        integrand: Computes all k functions at n points, with shape (k, n).
        edges: The edges of the first panels, from the lower limit to the upper one.
        tolerance: The relative error to aim for.
        max_points: No panel is split if that would take more points than this in all.
    """

    def evaluate(left: Array, right: Array) -> Array:
        """Return a column for each panel: its two ends, its k integrals and their k errors."""
        points = panel_points(left, right)
        _, means, errors = panel_series(integrand(points.ravel()).reshape(-1, *points.shape))
        return np.vstack([left, right, means * (right - left), errors * (right - left)])

    panels = evaluate(edges[:-1], edges[1:])
    while True:
        integrals, errors = np.split(panels[2:], 2)
        totals = integrals.sum(axis=1)
        if not np.isfinite(totals).all():
            return Integral(np.where(np.isfinite(totals), totals, np.inf), 0.0, edges)
        relative_errors = (errors / np.maximum(np.abs(totals), 1e-300)[:, None]).max(axis=0)
        error = float(relative_errors.sum())
        splits_left = (max_points // len(_NODES) - len(relative_errors)) // _PARTS
        if error <= tolerance or splits_left < 1:
            return Integral(totals, error, np.append(np.sort(panels[0]), edges[-1]))
        # Keep the best panels, whose errors add up to at most half the tolerance. Split the rest.
        best_first = np.argsort(relative_errors)
        worst = best_first[np.cumsum(relative_errors[best_first]) > tolerance / 2][-splits_left:]
        finer = evaluate(*split(panels[0, worst], panels[1, worst], _PARTS))
        panels = np.hstack([np.delete(panels, worst, axis=1), finer])


def find_rough_scores(function: Callable[[Array], Array], tolerance: float) -> Array:
    """Find the normal scores near which a function of the score jumps, bends or has a spike.

    A *normal score* is a value of a standard normal variable.

    Adaptive integration can miss a narrow spike that lies between its first points. Here the
    function is probed at scores that are 0.05% of the probability apart. A probe's deviation is its
    distance from the line through its two neighbours. The probes at which that is a local maximum
    above `tolerance` are returned, with their neighbours. Panels that end on them detect any
    feature that covers 0.1% of the probability.
    """
    values = function(_PROBES)
    interpolated = values[:-2] + (values[2:] - values[:-2]) * _PROBE_FRACTIONS
    deviations = np.concatenate([[0], abs(values[1:-1] - interpolated), [0]])
    neighbours = np.maximum(deviations[:-2], deviations[2:])
    found = np.flatnonzero(deviations[1:-1] > np.maximum(tolerance, 0.999 * neighbours)) + 1
    # A probe on the flat top of a spike is not found, but it is next to one that is.
    return _PROBES[np.unique(found[:, None] + [-1, 0, 1])]


def gauss_panels(edges: Array) -> tuple[Array, Array]:
    """Return five Gauss-Legendre nodes and weights for each panel, along the last axis."""
    half_widths = np.diff(edges)[..., None] / 2
    nodes = edges[..., :-1, None] + half_widths * (_GAUSS_NODES + 1)
    shape = (*edges.shape[:-1], nodes.shape[-2] * nodes.shape[-1])
    return nodes.reshape(shape), (half_widths * _GAUSS_WEIGHTS).reshape(shape)
