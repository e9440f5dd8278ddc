"""Continuous delay distributions, as maps between a delay and its standard normal score."""

import math
from typing import Any, Protocol

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline
from scipy.optimize.elementwise import find_root

from aoi_gym.common.aliases import Array
from aoi_gym.common.checks import check_non_negative
from aoi_gym.common.errors import InputError

MAX_SCORE = 35.0
"""The largest score that we integrate to. Its tail probability, 1e-268, still fits a float."""


class Marginal(Protocol):
    mean: float
    lowest: float
    highest: float

    max_score: float
    """The largest score at which `delay` is accurate."""

    decay: float
    """The limit of -log P(Y > y) / y: zero for any tail heavier than an exponential."""

    def delay(self, score: Array) -> Array: ...

    def score(self, delay: Array) -> Array: ...


class LogNormal:
    lowest, highest, max_score, decay = 0.0, math.inf, MAX_SCORE, 0.0

    def __init__(self, sigma: float, mean: float) -> None:
        self.mean, self._sigma = mean, sigma
        self._log_median = math.log(mean) - sigma**2 / 2

    def delay(self, score: Array) -> Array:
        return np.exp(self._sigma * score + self._log_median)

    def score(self, delay: Array) -> Array:
        return (np.log(delay) - self._log_median) / self._sigma


class Exponential:
    lowest, highest, max_score = 0.0, math.inf, MAX_SCORE

    def __init__(self, mean: float) -> None:
        self.mean, self.decay = mean, 1 / mean

    def delay(self, score: Array) -> Array:
        return -self.mean * special.log_ndtr(-score)

    def score(self, delay: Array) -> Array:
        return -special.ndtri_exp(-delay / self.mean)


class Tabulated:
    """Any frozen scipy.stats distribution. Its quantiles are slow, so a spline stands in."""

    def __init__(self, distribution: Any) -> None:
        self._distribution = distribution
        self.lowest, self.highest = map(float, distribution.support())
        if math.isnan(self.lowest):
            raise InputError("scipy.stats rejects these parameters")
        if self.lowest < 0:
            raise InputError(f"delays must not be negative, but these reach {self.lowest:g}")
        bulk = np.arange(-8 * 64, 8 * 64) / 64
        scores = np.concatenate(
            [np.arange(-12, -8, 1 / 8), bulk, np.arange(8, MAX_SCORE + 0.01, 1 / 8)]
        )
        with np.errstate(all="ignore"):
            scores, logs = self._trusted(scores)
            if len(scores) < 2 or scores[0] > -3 or scores[-1] < 4.5:
                raise InputError("scipy.stats cannot give this distribution's quantiles accurately")
            scores, logs = self._refined(scores, logs)
            self.mean = float(distribution.mean())
            far = 1e100 * math.exp(logs[len(logs) // 2])
            self.decay = float(np.nan_to_num(-distribution.logsf(far) / far, nan=np.inf))
        self._spline = CubicSpline(scores, logs)
        self._bottom, self.max_score = float(scores[0]), float(scores[-1])

    def delay(self, score: Array) -> Array:
        return np.exp(self._spline(np.clip(score, self._bottom, self.max_score)))

    def score(self, delay: Array) -> Array:
        below, above = self._distribution.cdf(delay), self._distribution.sf(delay)
        return np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))

    def _quantiles(self, scores: Array) -> Array:
        delays, low = special.ndtr(-abs(scores)), scores < 0
        delays[low] = self._distribution.ppf(delays[low])
        delays[~low] = self._distribution.isf(delays[~low])
        return delays

    def _trusted(self, scores: Array) -> tuple[Array, Array]:
        """The scores around 0 that survive a round trip, and the logs of their delays."""
        try:
            delays = self._quantiles(scores)
        except (ArithmeticError, ValueError, RuntimeError):  # some searches fail far in a tail
            nearer = scores[abs(scores) < 0.7 * scores[-1]]
            return self._trusted(nearer) if scores[-1] > 5 else (scores[:0], scores[:0])
        allowed = np.maximum(1e-5, 1e-13 / special.ndtr(-abs(scores))).clip(max=1e-3)
        bad = scores[~((abs(self.score(delays) - scores) < allowed) & (delays > 0))]
        low, high = bad[bad < 0].max(initial=-np.inf), bad[bad >= 0].min(initial=np.inf)
        keep = (low < scores) & (scores < high)
        return scores[keep], np.log(delays[keep])

    def _refined(self, scores: Array, logs: Array) -> tuple[Array, Array]:
        """Adds knots where the spline misses: at a kink in the density, or between two modes."""
        for _ in range(12):
            middles = (scores[1:] + scores[:-1]) / 2
            middles = middles[abs(middles) < 5]
            exact = np.log(self._quantiles(middles))
            off = abs(CubicSpline(scores, logs)(middles) - exact) > 1e-8
            if not off.any() or len(scores) > 10_000:
                break
            where = np.searchsorted(scores, middles[off])
            scores, logs = (
                np.insert(scores, where, middles[off]),
                np.insert(logs, where, exact[off]),
            )
        return scores, logs


class ExponentialMixture:
    """The hyperexponential distribution, with the methods of a frozen scipy.stats one."""

    def __init__(self, means: Any, weights: Any) -> None:
        self._means, self._weights = (
            check_non_negative("means", means),
            check_non_negative("weights", weights),
        )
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

    def _invert(self, miss: Any, probability: Array, in_means: Array) -> Array:
        """A mixture's quantile lies between those of its fastest and its slowest part."""
        bracket = (0.5 * self._means.min() * in_means, 2 * self._means.max() * in_means)
        return find_root(miss, bracket, args=(probability,)).x
