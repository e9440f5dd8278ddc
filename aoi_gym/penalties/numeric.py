"""A penalty that the user gave as a plain function g, whose integral G is computed numerically.

The ages are first divided into panels that each end at twice the age at which they start. On each
panel g is approximated by a Chebyshev series (see `numerics/quadrature.py`), and a panel is split
for as long as its series is inaccurate. Integrating these series gives G as a piecewise polynomial.
Splitting leaves a run of narrow panels around each jump or kink of g, which reveals its breaks.

A set of panels is an array with a row for each: its left end, its right end, and then g at its
Chebyshev points.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from aoi_gym.common import specs
from aoi_gym.common.aliases import Array, Json
from aoi_gym.common.errors import InputError
from aoi_gym.numerics.quadrature import panel_points, panel_series, split
from aoi_gym.penalties.base import Penalty

_ROUNDING = 1e-15  # A formula such as exp(age) - 1 has this absolute error near zero.
_TOLERANCE = 1e-12
_MAX_ROUNDS = 120
_MAX_SPLITS_PER_ROUND = 512


class NumericPenalty(Penalty):
    """A penalty made from a function of one age or of an array. `scale` is a typical age."""

    def __init__(self, function: Callable[[Any], Any], scale: float = 1.0) -> None:
        self._function = function
        self._scale = scale
        try:
            self._takes_arrays = np.shape(function(np.array([0.5, 1.0]))) == (2,)
        except (TypeError, ValueError):
            self._takes_arrays = False
        with np.errstate(all="ignore"):
            self._rounding = self._rounding_error()
            panels = self._accurate_panels()
            self._edges, self._series = _antiderivative(panels)
            self._breaks = _find_breaks(panels)

    def rate(self, age: Array) -> Array:
        if self._takes_arrays:
            return np.asarray(self._function(np.asarray(age)), dtype=float)
        return np.vectorize(self._one_rate, otypes=[float])(age)

    def area(self, age: Array) -> Array:
        inside = np.minimum(age, self._edges[-1])
        panel = np.searchsorted(self._edges[1:-1], inside, side="right")
        left, right = self._edges[panel], self._edges[panel + 1]
        position = 2 * (inside - left) / (right - left) - 1
        area = chebyshev.chebval(position, self._series[:, panel], tensor=False)
        return np.where(age > inside, np.inf, np.maximum(area, 0))

    def breaks(self, age: Array, count: int) -> Array:
        first = np.searchsorted(self._breaks, age, side="right")
        index = first[:, None] + np.arange(min(count, len(self._breaks)))
        return np.append(self._breaks, np.inf)[np.minimum(index, len(self._breaks))]

    @property
    def spec(self) -> Json:
        return specs.of_code(self._function)

    def _one_rate(self, age: float) -> float:
        try:
            return self._function(float(age))
        except OverflowError:
            return math.inf

    def _rounding_error(self) -> float:
        """Estimate the absolute rounding error of g, which must not be taken for a decrease.

        In a small unit of time all values of g may be tiny, and then the error is tiny too. The
        exception is a formula that subtracts 1, such as exp(age) - 1. Its values have already lost
        their last digits, so it is recognised by the fact that (g + 1) - 1 is exactly g.
        """
        rates = abs(self.rate(self._scale * np.geomspace(10, 1e4, 30)))
        rates = rates[(rates > 0) & np.isfinite(rates)]
        subtracts_one = ((rates[:5] + 1) - 1 == rates[:5]).all()
        return _ROUNDING if subtracts_one else min(_ROUNDING, 1e-10 * rates[0])

    def _sample(self, left: Array, right: Array) -> Array:
        """Evaluate and check g on some panels, and return those on which G does not overflow."""
        ages = panel_points(left, right)
        rates = self.rate(ages.ravel()).reshape(ages.shape)
        increases = np.diff(rates, prepend=rates[:, :1])
        violations = {
            "is NaN": np.isnan(rates) & (ages < 1e30),
            "decreases": increases < -1e-12 * abs(rates) - self._rounding,
            "is negative": rates < -self._rounding,
        }
        for violation, where in violations.items():
            if where.any():
                raise InputError(
                    f"the penalty {self} {violation} at age {ages[where].min():g}; "
                    "it must be non-negative and non-decreasing"
                )
        return np.column_stack([left, right, rates])[rates[:, -1] * right < 1e300]

    def _accurate_panels(self) -> Array:
        """Split panels until all are accurate, set `precision`, and return them in order."""
        # The first panel ends far below a typical age, so that its share of G is negligible.
        lowest_exponent = min(math.log2(self._scale) // 1 - 50, -80)
        edges = np.append(0.0, 2.0 ** np.arange(lowest_exponent, 1000))
        panels = self._sample(edges[:-1], edges[1:])
        if not len(panels):
            raise InputError(f"the penalty {self} is infinite at every age")
        errors = _errors(panels, self._rounding)
        for _ in range(_MAX_ROUNDS):
            inaccurate = np.flatnonzero(errors > _TOLERANCE)
            if not inaccurate.size:
                break
            worst = inaccurate[np.argsort(errors[inaccurate])[-_MAX_SPLITS_PER_ROUND:]]
            finer = self._sample(*split(panels[worst, 0], panels[worst, 1], 4))
            panels = np.vstack([np.delete(panels, worst, axis=0), finer])
            errors = np.append(np.delete(errors, worst), _errors(finer, self._rounding))
        # If g has too many jumps to resolve, many panels stay inaccurate. Their errors have random
        # signs, so between an age and its double they add up as a root of a sum of squares.
        _, exponents = np.frexp(panels[:, 0])
        squares = np.bincount(exponents - exponents.min(), (errors > _TOLERANCE) * errors**2)
        self.precision = max(float(errors.max()), math.sqrt(squares.max()))
        return panels[np.argsort(panels[:, 0])]


def _errors(panels: Array, rounding: float) -> Array:
    """Return the error of each panel's integral, relative to age * g(age) at its right end.

    The panel that starts at zero is so narrow that its error is ignored.
    """
    left, right, last_rate = panels[:, 0], panels[:, 1], panels[:, -1]
    _, _, errors = panel_series(panels[:, 2:])
    relative = np.maximum(errors - rounding, 0) / last_rate * (right - left) / right
    return np.where((left > 0) & (last_rate > 0), relative, 0.0)


def _antiderivative(panels: Array) -> tuple[Array, Array]:
    """Return the panels' edges, and the Chebyshev series of G with a column for each panel."""
    left, right = panels[:, 0], panels[:, 1]
    series, means, _ = panel_series(panels[:, 2:])
    integrated = chebyshev.chebint(series.T, lbnd=-1) * (right - left) / 2
    integrated[0, 1:] += np.cumsum(means * (right - left))[:-1]  # Add all the earlier panels.
    return np.append(left, right[-1]), integrated


def _find_breaks(panels: Array) -> Array:
    """Locate the jumps and kinks of g, as the narrowest panel in each run of narrow ones."""
    right, widths = panels[:, 1], panels[:, 1] - panels[:, 0]
    narrow = np.flatnonzero(widths < 1e-4 * right)
    runs = np.split(narrow, np.flatnonzero(np.diff(narrow) > 1) + 1) if narrow.size else []
    return np.array([right[run[np.argmin(widths[run])]] for run in runs])
