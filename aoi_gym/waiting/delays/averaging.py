"""The expectation of a function of the age, after a random time has been added to the age.

The battery link needs E[G(age + T)] where T is the time until energy arrives, and the lossy link
needs it where T is a delay. Here G is the integral of the age penalty. The result is often averaged
again over another random time. Nested sums would multiply the cost each time, so the expectation is
computed once on a grid of ages and then interpolated.
"""

import numpy as np
from scipy.interpolate import CubicSpline

from aoi_gym.common.aliases import Array
from aoi_gym.waiting.delays.process import DelayProcess
from aoi_gym.waiting.delays.rule import AgeFunction, QuadratureRule

_MAX_SUMMED_STATES = 32  # With so few states, an exact sum is as quick as a spline.
_NEAR_OVERFLOW = 1e300

# The knots are values of log(1 + age / scale). They are close together up to an age of about 150
# scales, and then spread out until the age nearly overflows.
_KNOTS = np.append(np.arange(0, 5, 1 / 512), 5 * 1.01 ** np.arange(480))


class Averaged:
    """The function from an age to E[function(age + T)], for i.i.d. random times T.

    Args:
        times: The distribution of T.
        rule: The quadrature rule of `times` for the problem's penalty.
        scale: A typical age.
        function: The function to average. The default is G, the integral of the rule's penalty.

    Attributes:
        error: An estimate of the relative error, which includes that of the interpolation.
    """

    def __init__(
        self,
        times: DelayProcess,
        rule: QuadratureRule,
        scale: float,
        function: AgeFunction | None = None,
    ) -> None:
        states, _ = times.states()
        self._expectation = rule.given(states[:1])  # Any state will do, since the times are i.i.d.
        self._remainder = rule.remainder
        self._scale = scale
        self._function = function
        self._spline: CubicSpline | None = None
        self.error = rule.error
        if not times.discrete or len(states) > _MAX_SUMMED_STATES:
            self._fit_spline()

    def __call__(self, ages: Array) -> Array:
        """Return the expectation at each age, or infinity where it overflows."""
        if self._spline is None:
            return self._integrate(ages.ravel()).reshape(ages.shape)
        positions, last_knot = np.log1p(ages / self._scale), self._spline.x[-1]
        values = np.exp(self._spline(np.minimum(positions, last_knot))) - self._shift
        return np.where(positions > last_knot, np.inf, values.clip(0))

    def _integrate(self, ages: Array) -> Array:
        """Compute the expectation at each age by quadrature."""
        rows = np.zeros(len(ages), dtype=np.intp)
        with np.errstate(over="ignore", invalid="ignore"):
            if self._function is None:
                return self._expectation.mean_area(ages, rows) + self._remainder
            return self._expectation.mean(self._function, ages, rows) + self._remainder

    def _fit_spline(self) -> None:
        """Fit a spline to the expectation's logarithm, and measure its error between the knots.

        The logarithm is smooth for powers and exponentials alike. The expectation may be zero at
        small ages, so it is first shifted up by a typical value.
        """
        ages = self._scale * np.expm1(_KNOTS)
        values = np.concatenate([self._integrate(part) for part in np.array_split(ages, 8)])
        first_overflow = int(np.argmin(np.append(values < _NEAR_OVERFLOW, False)))
        count = max(first_overflow, 2)
        ages, values = ages[:count], np.fmin(values[:count], _NEAR_OVERFLOW)

        first_positive_age = ages[np.argmax(values > 0)]
        self._shift = float(np.interp(2 * first_positive_age + self._scale, ages, values)) or 1.0
        self._spline = CubicSpline(_KNOTS[:count], np.log(values + self._shift))

        midpoints = (ages[1:] + ages[:-1]) / 2
        checked = midpoints[:1200:7]  # These sample the likely ages, up to about ten scales.
        exact = self._integrate(checked)
        self.error += float(np.mean(abs(self(checked) - exact) / (exact + self._shift)))
