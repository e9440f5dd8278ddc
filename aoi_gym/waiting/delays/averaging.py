"""A function of the age, averaged over a random time that is added to the age."""

import numpy as np
from scipy.interpolate import CubicSpline

from aoi_gym.common.aliases import Array
from aoi_gym.waiting.delays.process import DelayProcess
from aoi_gym.waiting.delays.rule import OfAge, QuadratureRule

_FEW_STATES = 32  # are summed exactly each time

# In log(1 + age / scale): fine up to 150 scales, and then on to where floats end.
_KNOTS = np.append(np.arange(0, 5, 1 / 512), 5 * 1.01 ** np.arange(480))


class Averaged:
    """E[function(age + T)] for i.i.d. times T. With no function, that of the rule's own G.

    It is kept as a spline, so that it can be averaged again without multiplying the cost.
    """

    def __init__(
        self, times: DelayProcess, rule: QuadratureRule, scale: float, function: OfAge | None = None
    ) -> None:
        self._given = rule.given(times.states()[0][:1])
        self._remainder, self._scale, self._function = rule.remainder, scale, function
        self._spline: CubicSpline | None = None
        self.error = rule.error  # relative
        if not times.discrete or len(times.states()[0]) > _FEW_STATES:
            self._tabulate()

    def __call__(self, ages: Array) -> Array:
        if self._spline is None:
            return self._exact(ages.ravel()).reshape(ages.shape)
        places = np.log1p(ages / self._scale)
        values = np.exp(self._spline(np.minimum(places, self._spline.x[-1]))) - self._floor
        return np.where(places > self._spline.x[-1], np.inf, values.clip(0))

    def _exact(self, ages: Array) -> Array:
        rows = np.zeros(len(ages), dtype=np.intp)
        with np.errstate(over="ignore", invalid="ignore"):
            if self._function is None:
                return self._given.mean_area(ages, rows) + self._remainder
            return self._given.mean(self._function, ages, rows) + self._remainder

    def _tabulate(self) -> None:
        """The logarithm is smooth for powers and exponentials alike. A floor keeps it finite."""
        ages = self._scale * np.expm1(_KNOTS)
        values = np.concatenate([self._exact(part) for part in np.array_split(ages, 8)])
        count = max(int(np.argmin(np.append(values < 1e300, False))), 2)
        ages, values = ages[:count], np.fmin(values[:count], 1e300)
        onset = ages[np.argmax(values > 0)]
        self._floor = float(np.interp(2 * onset + self._scale, ages, values)) or 1.0
        self._spline = CubicSpline(_KNOTS[:count], np.log(values + self._floor))
        between = ((ages[1:] + ages[:-1]) / 2)[:1200:7]
        exact = self._exact(between)
        self.error += float(np.mean(abs(self(between) - exact) / (exact + self._floor)))
