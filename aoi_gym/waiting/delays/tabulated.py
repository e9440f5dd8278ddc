"""Any continuous distribution, with its quantiles replaced by an interpolating table.

SciPy often computes a quantile by a root search, which is far too slow inside an integral or an
environment. So the logarithm of the delay is computed once on a grid of normal scores, and a cubic
spline interpolates it.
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
from aoi_gym.waiting.delays.marginals import MAX_SCORE, Marginal

_GRID = np.concatenate(
    [
        np.arange(-12, -8, 1 / 8),
        np.arange(-8 * 64, 8 * 64) / 64,
        np.arange(8, MAX_SCORE + 0.01, 1 / 8),
    ]
)


class Tabulated(Marginal):
    """A distribution that has the methods of a frozen one of scipy.stats."""

    def __init__(self, distribution: Any) -> None:
        self._distribution = distribution
        self.lowest, self.highest = map(float, distribution.support())
        if math.isnan(self.lowest):
            raise InputError("scipy.stats rejects these parameters")
        if self.lowest < 0:
            raise InputError(f"delays must not be negative, but these reach {self.lowest:g}")
        with np.errstate(all="ignore"):
            scores, logs = self._accurate_part(_GRID)
            if len(scores) < 2 or scores[0] > -3 or scores[-1] < 4.5:
                raise InputError("scipy.stats cannot give this distribution's quantiles accurately")
            scores, logs = self._add_knots(scores, logs)
            self.mean = float(distribution.mean())
            huge_delay = 1e100 * math.exp(logs[len(logs) // 2])
            decay = -distribution.logsf(huge_delay) / huge_delay
            self.decay = float(np.nan_to_num(decay, nan=np.inf))
        self._log_delay = CubicSpline(scores, logs)
        self._min_score, self.max_score = float(scores[0]), float(scores[-1])

    def delay(self, score: Array) -> Array:
        return np.exp(self._log_delay(np.clip(score, self._min_score, self.max_score)))

    def score(self, delay: Array) -> Array:
        below, above = self._distribution.cdf(delay), self._distribution.sf(delay)
        return np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))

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

    def _add_knots(self, scores: Array, logs: Array) -> tuple[Array, Array]:
        """Add a knot midway between two others wherever the spline is inaccurate there."""
        for _ in range(12):
            middles = (scores[1:] + scores[:-1]) / 2
            middles = middles[abs(middles) < 5]
            exact = np.log(self._exact_delays(middles))
            missed = abs(CubicSpline(scores, logs)(middles) - exact) > 1e-8
            if not missed.any() or len(scores) > 10_000:
                break
            positions = np.searchsorted(scores, middles[missed])
            scores = np.insert(scores, positions, middles[missed])
            logs = np.insert(logs, positions, exact[missed])
        return scores, logs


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

        A mixture's quantile lies between those of its fastest and its slowest component. Each of
        those is its mean times `unit_quantile`, the quantile of an exponential with mean 1.
        """
        bracket = (0.5 * self._means.min() * unit_quantile, 2 * self._means.max() * unit_quantile)
        return find_root(residual, bracket, args=(probability,)).x
