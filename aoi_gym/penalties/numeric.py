"""A penalty given as a bare function: checked, integrated and searched for jumps numerically."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from aoi_gym.common import specs
from aoi_gym.common.aliases import Array, Json
from aoi_gym.common.errors import InputError
from aoi_gym.numerics.quadrature import panel_points, panel_series, split
from aoi_gym.penalties.named import Penalty

_ROUNDING = 1e-15  # what exp(age) - 1 and its like lose near zero
_ROUNDS, _SPLITS_A_ROUND = 120, 512


class NumericPenalty(Penalty):
    """G is a piecewise polynomial, on octaves of the age that are split wherever g is rough."""

    def __init__(self, function: Callable[[Any], Any], scale: float = 1.0) -> None:
        """`scale` is a typical age."""
        self._function, self._scale = function, scale
        try:
            self._takes_arrays = np.shape(function(np.array([0.5, 1.0]))) == (2,)
        except (TypeError, ValueError):
            self._takes_arrays = False
        with np.errstate(all="ignore"):
            self._rounding = self._noise()
            self._tabulate()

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

    def _noise(self) -> float:
        """The absolute error to forgive in g. In a small unit of time, all of g may be tiny."""
        rates = abs(self.rate(self._scale * np.geomspace(10, 1e4, 30)))
        rates = rates[(rates > 0) & np.isfinite(rates)]
        lost_to_a_one = ((rates[:5] + 1) - 1 == rates[:5]).all()
        return _ROUNDING if lost_to_a_one else min(_ROUNDING, 1e-10 * rates[0])

    def _sample(self, left: Array, right: Array) -> Array:
        """g on each panel that does not overflow, after the panel's two ends."""
        ages = panel_points(left, right)
        rates = self.rate(ages.ravel()).reshape(ages.shape)
        faults = {
            "is NaN": np.isnan(rates) & (ages < 1e30),
            "decreases": np.diff(rates, prepend=rates[:, :1])
            < -1e-12 * abs(rates) - self._rounding,
            "is negative": rates < -self._rounding,
        }
        for fault, where in faults.items():
            if where.any():
                raise InputError(
                    f"the penalty {self} {fault} at age {ages[where].min():g}; "
                    "it must be non-negative and non-decreasing"
                )
        return np.column_stack([left, right, rates])[rates[:, -1] * right < 1e300]

    def _tabulate(self) -> None:
        octaves = np.append(0.0, 2.0 ** np.arange(min(math.log2(self._scale) // 1 - 50, -80), 1000))
        panels = self._sample(octaves[:-1], octaves[1:])
        if not len(panels):
            raise InputError(f"the penalty {self} is infinite at every age")
        errors = _errors(panels, self._rounding)
        for _ in range(_ROUNDS):
            rough = np.flatnonzero(errors > 1e-12)
            if not rough.size:
                break
            worst = rough[np.argsort(errors[rough])[-_SPLITS_A_ROUND:]]
            finer = self._sample(*split(panels[worst, 0], panels[worst, 1], 4))
            panels = np.vstack([np.delete(panels, worst, axis=0), finer])
            errors = np.append(np.delete(errors, worst), _errors(finer, self._rounding))
        self.precision = float(errors.max())

        panels = panels[np.argsort(panels[:, 0])]
        left, right = panels[:, 0], panels[:, 1]
        series, means, _ = panel_series(panels[:, 2:])
        self._edges = np.append(left, right[-1])
        self._series = chebyshev.chebint(series.T, lbnd=-1) * (right - left) / 2
        self._series[0, 1:] += np.cumsum(means * (right - left))[:-1]

        # Splitting closes in on a jump or a kink, and leaves a run of narrow panels around it.
        narrow = np.flatnonzero(right - left < 1e-4 * right)
        runs = np.split(narrow, np.flatnonzero(np.diff(narrow) > 1) + 1) if narrow.size else []
        self._breaks = np.array([right[run[np.argmin(right[run] - left[run])]] for run in runs])


def _errors(panels: Array, rounding: float) -> Array:
    """Each panel's error, relative to age * g(age) at its right end. The first is negligible."""
    left, right, top = panels[:, 0], panels[:, 1], panels[:, -1]
    error = np.maximum(panel_series(panels[:, 2:])[2] - rounding, 0)
    return np.where((left > 0) & (top > 0), error / top * (right - left) / right, 0.0)
