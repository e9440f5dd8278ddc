"""Any continuous distribution, with its quantiles replaced by an interpolating table.

SciPy often computes a quantile by a root search, which is far too slow inside an integral or an
environment. So the logarithm of the delay is computed once on a grid of normal scores (which
`marginals.py` defines), and a cubic spline interpolates it. If the spline is inaccurate, because
the support has a gap or the density changes suddenly, `piecewise.py` builds the table instead.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline
from scipy.optimize.elementwise import find_root

from aoi_gym.common.aliases import Array
from aoi_gym.common.checks import check_non_negative
from aoi_gym.common.errors import InputError
from aoi_gym.numerics.quadrature import gauss_panels
from aoi_gym.waiting.delays.marginals import MAX_SCORE, Marginal, Uncertainty
from aoi_gym.waiting.delays.piecewise import PiecewiseQuantiles
from aoi_gym.waiting.delays.scores import density

_GRID = np.concatenate(
    [
        np.arange(-12, -8, 1 / 8),
        np.arange(-8 * 64, 8 * 64) / 64,
        np.arange(8, MAX_SCORE + 0.01, 1 / 8),
    ]
)
_MAX_KNOT_ROUNDS = 4  # A distribution that needs more rounds of new knots is not smooth.


class Tabulated(Marginal):
    """A distribution that has the methods of a frozen one of scipy.stats."""

    def __init__(self, distribution: Any) -> None:
        self._distribution = distribution
        self.lowest, self.highest = map(float, distribution.support())
        if math.isnan(self.lowest):
            raise InputError("scipy.stats rejects these parameters")
        with np.errstate(all="ignore"):
            # Rounding can put the lower end of a distribution that was cut at zero just below it.
            if self.lowest < 0 and not self.lowest >= -1e-12 * distribution.ppf(0.5):
                raise InputError(f"delays must not be negative, but these reach {self.lowest:g}")
            scores, logs = self._accurate_part(_GRID)
            # The table must cover all but about 1e-3 of the lower tail, and 3e-6 of the upper one.
            if len(scores) < 2 or scores[0] > -3 or scores[-1] < 4.5:
                raise InputError(
                    "scipy.stats cannot give this distribution's quantiles accurately; if single "
                    "delays have a probability of their own, use aoi_gym.Chain or cap="
                )
            self._min_score, self.max_score = float(scores[0]), float(scores[-1])
            self.lowest = self._infimum(math.exp(logs[0]))
            self._build_table(scores, logs)
            # The tail's exponential rate is a limit, which one huge delay stands in for.
            huge_delay = 1e100 * math.exp(logs[len(logs) // 2])
            decay = -distribution.logsf(huge_delay) / huge_delay
            self.decay = float(np.nan_to_num(decay, nan=np.inf))

    def delay(self, score: Array) -> Array:
        return np.exp(self._log_delay(np.clip(score, self._min_score, self.max_score)))

    def score(self, delay: Array) -> Array:
        below, above = self._distribution.cdf(delay), self._distribution.sf(delay)
        return np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))

    def _infimum(self, first_delay: float) -> float:
        """Return where the probability starts, which is after any empty bins of a histogram."""
        just_below = first_delay * (1 - 1e-6)
        if just_below > self.lowest and self._distribution.cdf(just_below) == 0:
            return first_delay
        return max(self.lowest, 0.0)

    def _build_table(self, scores: Array, logs: Array) -> None:
        """Set the interpolating function, and the mean, breaks and uncertainty that go with it."""
        known_breaks = self._histogram_breaks()
        spline = None if known_breaks.size else self._accurate_spline(scores, logs)
        if spline is not None:
            self._log_delay = spline
            self.mean = float(self._distribution.mean())
            self.uncertainty = self._uncertainty(np.empty(0))
            return
        table = PiecewiseQuantiles(
            lambda x: np.log(self._exact_delays(x)), self._min_score, self.max_score, known_breaks
        )
        self._log_delay, self.breaks = table.log_delay, table.breaks
        self.mean = self._integrated_mean(table.log_delay.x)
        self.uncertainty = self._uncertainty(table.errors)

    def _histogram_breaks(self) -> Array:
        """Return the scores of an `rv_histogram`'s bin edges, so that no bin can be overlooked."""
        family = getattr(self._distribution, "dist", None)
        scores = special.ndtri(getattr(family, "_hcdf", np.empty(0)))
        return np.unique(scores[(self._min_score < scores) & (scores < self.max_score)])

    def _integrated_mean(self, edges: Array) -> float:
        """Compute the mean from the table, since SciPy's own integral is inaccurate across gaps."""
        scores, widths = gauss_panels(edges)
        inside = float(widths * density(scores) @ self.delay(scores))
        below, above = special.ndtr([edges[0], -edges[-1]]) * self.delay(edges[[0, -1]])
        if self.highest == math.inf and above > 1e-7 * inside:  # The mean may even be infinite.
            return float(self._distribution.mean())
        return inside + float(below + above)

    def _uncertainty(self, errors: Array) -> Uncertainty:
        """Bound the true delays between each two breaks, and those beyond the ends of the table.

        `errors` estimates the error of the delay's logarithm between each two breaks. It is
        multiplied by 4 as a margin.
        """
        longest = self.delay(self.breaks[1:])
        parts: list[tuple[Any, Any, Any]] = [
            (-np.diff(special.ndtr(-self.breaks)), longest * np.exp(-4 * errors), longest),
            (special.ndtr(self._min_score), self.lowest, self.delay(np.array(self._min_score))),
        ]
        beyond = special.ndtr(-self.max_score)
        if self.highest < math.inf and beyond > 1e-12:  # `tails.py` deals with an unbounded tail.
            parts.append((beyond, self.delay(np.array(self.max_score)), self.highest))
        return Uncertainty(*(np.hstack(column) for column in zip(*parts, strict=True)))

    def _exact_delays(self, scores: Array) -> Array:
        """Ask the distribution for its quantiles, each from the nearer tail for precision."""
        tails, is_low = special.ndtr(-abs(scores)), scores < 0
        delays = np.empty(len(scores))
        delays[is_low] = self._distribution.ppf(tails[is_low])
        delays[~is_low] = self._distribution.isf(tails[~is_low])
        return delays

    def _accurate_part(self, scores: Array) -> tuple[Array, Array]:
        """Return the scores around 0 whose quantiles are accurate, and the logs of those quantiles.

        A quantile counts as accurate if converting it back gives nearly the same score.
        """
        try:
            delays = self._exact_delays(scores)
        except (ArithmeticError, ValueError, RuntimeError):  # Some searches fail far in a tail.
            if scores[-1] <= 5:
                return scores[:0], scores[:0]
            return self._accurate_part(scores[abs(scores) < 0.7 * scores[-1]])
        # Many distributions compute a tail probability as 1 - p, which loses digits in the tail.
        allowed = np.maximum(1e-5, 1e-13 / special.ndtr(-abs(scores))).clip(max=1e-3)
        is_accurate = (abs(self.score(delays) - scores) < allowed) & (delays > 0)
        bad = scores[~is_accurate]
        low, high = bad[bad < 0].max(initial=-np.inf), bad[bad >= 0].min(initial=np.inf)
        keep = (low < scores) & (scores < high)
        return scores[keep], np.log(delays[keep])

    def _accurate_spline(self, scores: Array, logs: Array) -> CubicSpline | None:
        """Fit a spline, adding a knot midway between two others wherever it is inaccurate there.

        Returns None if the spline is inaccurate in the upper tail, or still is after a few rounds.
        """
        middles = (scores[1:] + scores[:-1]) / 2
        tail = middles[middles >= 5]  # Rare delays may matter, but their quantiles are noisy.
        allowed = np.minimum(1e-6 + 1e-14 / special.ndtr(-tail), 1e-2)
        tail_errors = abs(CubicSpline(scores, logs)(tail) - np.log(self._exact_delays(tail)))
        if (tail_errors > allowed).any():
            return None
        for _ in range(_MAX_KNOT_ROUNDS):
            spline = CubicSpline(scores, logs)
            middles = (scores[1:] + scores[:-1]) / 2
            middles = middles[abs(middles) < 5]
            exact = np.log(self._exact_delays(middles))
            missed = abs(spline(middles) - exact) > 1e-8
            if not missed.any():
                return spline
            positions = np.searchsorted(scores, middles[missed])
            scores = np.insert(scores, positions, middles[missed])
            logs = np.insert(logs, positions, exact[missed])
        return None


class ExponentialMixture:
    """The hyperexponential distribution, with the methods of a frozen one of scipy.stats."""

    def __init__(self, means: Any, weights: Any) -> None:
        self._means = check_non_negative("means", means)
        self._weights = check_non_negative("weights", weights)
        if self._means.ndim > 1 or self._means.shape != self._weights.shape:
            raise InputError("means and weights must be lists of the same length")
        if not 1e-30 <= self._means.min() <= self._means.max() <= 1e30:
            raise InputError("means must be between 1e-30 and 1e30")
        if abs(self._weights.sum() - 1) > 1e-8:
            raise InputError(f"weights must sum to 1, not {self._weights.sum():.10g}")

    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def mean(self) -> float:
        return float(self._weights @ self._means)

    def cdf(self, delay: Array) -> Array:
        return -np.expm1(-np.divide.outer(delay, self._means)) @ self._weights

    def sf(self, delay: Array) -> Array:
        return np.exp(self.logsf(delay))

    def logsf(self, delay: Array) -> Array:
        return special.logsumexp(-np.divide.outer(delay, self._means), b=self._weights, axis=-1)

    def ppf(self, below: Array) -> Array:
        return self._invert(lambda delay, p: self.cdf(delay) / p - 1, below, -np.log1p(-below))

    def isf(self, above: Array) -> Array:
        return self._invert(lambda delay, p: self.logsf(delay) - np.log(p), above, -np.log(above))

    def _invert(
        self, residual: Callable[[Array, Array], Array], probability: Array, unit_quantile: Array
    ) -> Array:
        """Find the delays at which `residual(delay, probability)` is zero.

        A mixture's quantile lies between those of its fastest and its slowest component. A
        component's quantile is its mean times `unit_quantile`, that of an exponential with mean 1.
        """
        bracket = (0.5 * self._means.min() * unit_quantile, 2 * self._means.max() * unit_quantile)
        return find_root(residual, bracket, args=(probability,)).x
