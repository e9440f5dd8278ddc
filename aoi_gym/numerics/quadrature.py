"""Adaptive integration that evaluates all open panels in one call.

SciPy's integrators ask for one panel at a time, which is far too slow when the integrand holds
a network or a root search. The rule is Clenshaw-Curtis: it samples both ends of a panel, so that
a step in a policy cannot hide between a panel's edge and its first node.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy import special

from aoi_gym.common.aliases import Array

_DEGREE = 8
_NODES = chebyshev.chebpts2(_DEGREE + 1)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE)).T
_SERIES_MEAN = chebyshev.chebval(1.0, chebyshev.chebint(np.eye(_DEGREE + 1), lbnd=-1)) / 2
_GAUSS_NODES, _GAUSS_WEIGHTS = legendre.leggauss(5)
_PROBES = special.ndtri(np.arange(0.5, 2048) / 2048)
_PROBE_SHARES = (_PROBES[1:-1] - _PROBES[:-2]) / (_PROBES[2:] - _PROBES[:-2])


def panel_points(left: Array, right: Array) -> Array:
    return left[:, None] + (right - left)[:, None] * (_NODES + 1) / 2


def panel_series(values: Array) -> tuple[Array, Array, Array]:
    """From values at `panel_points`: each panel's Chebyshev series, mean, and the mean's error."""
    series = values @ _TO_SERIES
    return series, series @ _SERIES_MEAN, np.abs(series[..., -2:]).sum(axis=-1)


def split(left: Array, right: Array, parts: int) -> tuple[Array, Array]:
    edges = np.linspace(left, right, parts + 1, axis=1)
    return edges[:, :-1].ravel(), edges[:, 1:].ravel()


class Integral(NamedTuple):
    totals: Array
    error: float  # relative, and above the tolerance only if the points did not suffice
    edges: Array  # of the panels that it took


def integrate(
    integrand: Callable[[Array], Array], edges: Array, tolerance: float, max_points: int
) -> Integral:
    """The integrals of k functions, given as one from shape (n,) to (k, n)."""

    def measure(left: Array, right: Array) -> Array:
        points = panel_points(left, right)
        _, means, errors = panel_series(integrand(points.ravel()).reshape(-1, *points.shape))
        return np.vstack([left, right, means * (right - left), errors * (right - left)])

    panels = measure(edges[:-1], edges[1:])
    while True:
        parts, errors = np.split(panels[2:], 2)
        totals = parts.sum(axis=1)
        if not np.isfinite(totals).all():
            return Integral(np.where(np.isfinite(totals), totals, np.inf), 0.0, edges)
        shares = (errors / np.maximum(np.abs(totals), 1e-300)[:, None]).max(axis=0)
        room = (max_points // len(_NODES) - len(shares)) // 8
        if shares.sum() <= tolerance or room < 1:
            return Integral(totals, float(shares.sum()), np.append(np.sort(panels[0]), edges[-1]))
        order = np.argsort(shares)
        worst = order[np.cumsum(shares[order]) > tolerance / 2][-room:]
        finer = measure(*split(panels[0, worst], panels[1, worst], 8))
        panels = np.hstack([np.delete(panels, worst, axis=1), finer])


def features(function: Callable[[Array], Array], tolerance: float) -> Array:
    """The normal scores near which a function of the score jumps, bends or spikes.

    Adaptive integration refines only what its first points see. These probes are 0.05% of the
    probability apart, so a panel that ends on one of them sees any feature of twice that width.
    """
    values = function(_PROBES)
    between = values[:-2] + (values[2:] - values[:-2]) * _PROBE_SHARES
    misses = np.concatenate([[0], abs(values[1:-1] - between), [0]])
    stands_out = misses[1:-1] > np.maximum(tolerance, 0.999 * np.maximum(misses[:-2], misses[2:]))
    found = np.flatnonzero(stands_out) + 1
    # A spike's flat top does not stand out, but it is next to a probe that does.
    return _PROBES[np.unique(found[:, None] + [-1, 0, 1])]


def gauss_panels(edges: Array) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights over the panels between `edges`, along the last axis."""
    half = np.diff(edges)[..., None] / 2
    nodes = edges[..., :-1, None] + half * (_GAUSS_NODES + 1)
    shape = (*edges.shape[:-1], nodes.shape[-2] * nodes.shape[-1])
    return nodes.reshape(shape), (half * _GAUSS_WEIGHTS).reshape(shape)
