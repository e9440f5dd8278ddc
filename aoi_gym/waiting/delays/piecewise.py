"""Approximate a quantile function that jumps or bends, and find out where it does.

As a function of its normal score (see `scores.py`), the delay jumps at every gap in the support of
its distribution, such as an empty bin of a histogram. It bends sharply wherever the density changes
suddenly. A spline cannot follow that, and quadrature across such a point is inaccurate.

So the logarithm of the delay is approximated by a separate polynomial on each of many panels (see
`numerics/quadrature.py`), in two passes:

1. Panels are split until each is accurate. This closes in on every jump and bend, until the panel
   that contains it has negligible probability.
2. Neighbouring panels are merged wherever one polynomial is accurate on both. The edges that remain
   are the *breaks*, at which every integral over the score must end a panel.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special
from scipy.interpolate import PPoly

from aoi_gym.common.aliases import Array, Mask
from aoi_gym.common.errors import InputError
from aoi_gym.numerics.quadrature import DEGREE, panel_points, panel_series, split

MAX_BREAKS = 4000
_MAX_PANELS = 100_000
_TOLERANCE = 1e-10  # This bounds a panel's error times its width.
_FIRST_EDGES = np.concatenate([np.arange(-12, -5), np.arange(-5, 8, 1 / 16), np.arange(8, 35, 0.5)])
_MAX_POLYNOMIAL_ERROR = 1e-3  # A panel with a larger error holds a jump, and gets a straight line.

# Row k holds the Chebyshev polynomial of degree k on [0, 1], as coefficients of rising powers.
_SERIES_TO_POWERS = np.array(
    [
        np.pad(Chebyshev.basis(k, domain=[0, 1]).convert(kind=Polynomial).coef, (0, DEGREE - k))
        for k in range(DEGREE + 1)
    ]
)


class PiecewiseQuantiles:
    """The logarithm of the delay as a piecewise polynomial in the score.

    Args:
        exact: Computes the logarithm of the delay at some scores.
        low: The lowest score.
        high: The highest score.
        known_breaks: Scores at which the delay is already known to jump or bend.

    Attributes:
        log_delay: The piecewise polynomial.
        breaks: The scores between which it is smooth, from `low` to `high`.
        errors: For each interval between two breaks, an estimate of the error of `log_delay`.
    """

    def __init__(
        self, exact: Callable[[Array], Array], low: float, high: float, known_breaks: Array
    ) -> None:
        _check_count(len(known_breaks), MAX_BREAKS)
        edges = np.unique(np.concatenate([[low, high], _FIRST_EDGES, known_breaks]).clip(low, high))
        edges, values = _split_until_accurate(exact, edges)
        self.log_delay = _interpolant(edges, values)
        _, _, panel_errors = panel_series(values)
        self._integrated_errors = panel_errors * np.diff(edges)
        self.breaks = self._merge_panels(edges, known_breaks)
        _check_count(len(self.breaks), MAX_BREAKS)
        self.errors = self._table_errors(self.breaks) + self._merging_errors(self.breaks)

    def _merge_panels(self, edges: Array, known_breaks: Array) -> Array:
        """Remove each edge whose two panels can be merged, trying odd and even edges in turn."""
        first, rounds_without_change = 1, 0
        while rounds_without_change < 2:
            candidates = np.arange(first, len(edges) - 1, 2)
            candidates = candidates[~np.isin(edges[candidates], known_breaks)]
            merged = np.delete(edges, candidates)
            # A merged panel need not be much more accurate than the panels that it is made from.
            allowed = _TOLERANCE / np.diff(merged) + 4 * self._table_errors(merged)
            is_accurate = self._merging_errors(merged) <= allowed
            removed = candidates[is_accurate[np.searchsorted(merged, edges[candidates]) - 1]]
            edges = np.delete(edges, removed)
            first = 2 if first == 1 else 1
            rounds_without_change = 0 if removed.size else rounds_without_change + 1
        return edges

    def _table_errors(self, edges: Array) -> Array:
        """Return the mean error of `log_delay` itself on each of these wider panels."""
        first_panels = np.searchsorted(self.log_delay.x, edges[:-1])
        return np.add.reduceat(self._integrated_errors, first_panels) / np.diff(edges)

    def _merging_errors(self, edges: Array) -> Array:
        """Return how far one polynomial on each of these wider panels is from `log_delay`.

        They are compared in the middle of every original panel, so that no detail is overlooked.
        """
        values = self.log_delay(panel_points(edges[:-1], edges[1:]))
        original = self.log_delay.x
        middles = (original[:-1] + original[1:]) / 2
        differences = abs(_interpolant(edges, values)(middles) - self.log_delay(middles))
        largest = np.maximum.reduceat(differences, np.searchsorted(original, edges[:-1]))
        _, _, series_errors = panel_series(values)
        return np.maximum(largest, series_errors)


def _split_until_accurate(exact: Callable[[Array], Array], edges: Array) -> tuple[Array, Array]:
    """Return the edges of accurate panels, and the exact values at each one's Chebyshev points."""
    left, right = edges[:-1], edges[1:]
    accepted_left: list[Array] = []
    accepted_values: list[Array] = []
    while left.size:
        _check_count(len(left) + sum(map(len, accepted_left)), _MAX_PANELS)
        points = panel_points(left, right)
        values = exact(points.ravel()).reshape(points.shape)
        if not np.isfinite(values).all():
            raise InputError("scipy.stats gives this distribution a quantile of 0, infinity or NaN")
        _, _, errors = panel_series(values)
        is_accurate = _is_accurate(left, right, errors)
        accepted_left.append(left[is_accurate])
        accepted_values.append(values[is_accurate])
        left, right = split(left[~is_accurate], right[~is_accurate], 4)
    left = np.concatenate(accepted_left)
    order = np.argsort(left)
    return np.append(left[order], edges[-1]), np.vstack(accepted_values)[order]


def _is_accurate(left: Array, right: Array, errors: Array) -> Mask:
    """Return whether each panel's error is negligible in an integral over the score.

    A larger error is allowed far in a tail, where SciPy's own quantiles suffer from rounding.
    """
    tail_probabilities = special.ndtr(-np.minimum(abs(left), abs(right)))
    return errors * (right - left) <= np.minimum(_TOLERANCE + 2e-16 / tail_probabilities, 1e-6)


def _interpolant(edges: Array, values: Array) -> PPoly:
    """Build the piecewise polynomial through the values at each panel's Chebyshev points."""
    series, _, errors = panel_series(values)
    powers = series @ _SERIES_TO_POWERS
    # A polynomial would overshoot a jump, and so give delays that the distribution cannot have.
    jumps = errors > _MAX_POLYNOMIAL_ERROR
    powers[jumps] = 0
    powers[jumps, 0], powers[jumps, 1] = values[jumps, 0], values[jumps, -1] - values[jumps, 0]
    powers /= np.diff(edges)[:, None] ** np.arange(DEGREE + 1)
    return PPoly(powers.T[::-1], edges)


def _check_count(count: int, limit: int) -> None:
    """Refuse a distribution that needs too many panels."""
    if count > limit:
        raise InputError(
            "this distribution has too many gaps or changes of density to integrate, or its "
            "quantiles are noisy; use a histogram of at most 1,000 bins, or give the delays "
            "themselves to aoi_gym.measured"
        )
