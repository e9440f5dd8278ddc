"""Delays with any continuous distribution, which may be correlated and capped.

Each delay is a function of a standard normal variable X, which we call its *score*: the delay is
the distribution's quantile at the probability Phi(X). The scores follow the AR(1) process

    X' = eta X + sqrt(1 - eta^2) W,

where the noise W is standard normal. So `eta` correlates the delays without changing their
distribution (this is a Gaussian copula). For log-normal delays it is the model of the paper's
Section V-A1.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from aoi_gym.common.aliases import Array
from aoi_gym.common.checks import check_integer, check_number, check_scale
from aoi_gym.common.errors import InputError
from aoi_gym.penalties import Penalty
from aoi_gym.waiting.delays import marginals
from aoi_gym.waiting.delays.chain import constant
from aoi_gym.waiting.delays.gaussian_rule import GaussianRule
from aoi_gym.waiting.delays.process import DelayProcess
from aoi_gym.waiting.delays.rule import QuadratureRule
from aoi_gym.waiting.delays.scores import ScoreModel
from aoi_gym.waiting.delays.tabulated import ExponentialMixture, Tabulated

_MIN_SIGMA = 1e-9  # A log-normal distribution that is any narrower counts as a constant.


class Continuous(DelayProcess):
    """The delays min(Y, cap), where Y has the distribution `marginal`, correlated by `eta`."""

    discrete = False

    def __init__(self, marginal: marginals.Marginal, eta: float, cap: float | None) -> None:
        eta = check_number("eta", eta, above=-1, below=1)
        cap = math.inf if cap is None else check_number("cap", cap, above=marginal.lowest)
        self._model = ScoreModel(marginal, eta, cap)
        self.independent = eta == 0
        self.has_breaks = marginal.breaks.size > 0
        # A capped delay does not reveal its score, on which the next delay depends.
        probability_of_cap = special.ndtr(-self._model.max_score)
        self.hides_state = eta != 0 and probability_of_cap > 1e-9

    def states(self) -> tuple[Array, Array]:
        """Return a coarse grid of delays, for tables and pictures. Integrals use `rule`."""
        scores = np.linspace(-7, 7, 225)
        weights = np.exp(-0.5 * scores**2)
        return self._model.delay(scores)[:, None], weights / weights.sum()

    def successors(self, observations: Array) -> tuple[Array, Array]:
        scores = self._model.score(observations[:, -1])
        return self._model.successors(scores, noise_edges=np.arange(-8.0, 9))

    def quantiles(self, scores: Array) -> Array:
        return self._model.delay(np.minimum(scores, self._model.max_score))

    def start(self, rng: np.random.Generator, paths: int) -> Array:
        """Draw each path's first score, which is its hidden state."""
        return rng.standard_normal(paths)

    def advance(self, state: Array, rng: np.random.Generator, steps: int) -> tuple[Array, Array]:
        eta = self._model.eta
        scores = rng.standard_normal((steps, len(state)))
        if eta:
            scores *= self._model.noise_scale
            scores[0] += eta * state
            if steps <= len(state):
                for step in range(1, steps):
                    scores[step] += eta * scores[step - 1]
            else:  # For long paths, a prefix scan does the same recursion in log2(steps) passes.
                for lag in (2**power for power in range((steps - 1).bit_length())):
                    scores[lag:] += eta**lag * scores[:-lag]
        return self._model.delay(scores), scores[-1]

    def rule(self, penalty: Penalty) -> QuadratureRule:
        return GaussianRule(self._model, penalty, self)

    @cached_property
    def mean(self) -> float:
        model, top = self._model, self._model.max_score
        if model.cap == math.inf:
            return model.marginal.mean
        below_cap = model.integrate(
            lambda scores: model.delay(scores)[None], -9, top, tolerance=1e-11, max_points=10_000
        )
        at_cap = special.ndtr(-top) * model.delay(np.array(top))
        return float(below_cap.totals[0] + at_cap)

    @property
    def lowest(self) -> float:
        return self._model.marginal.lowest

    @property
    def highest(self) -> float:
        return min(self._model.cap, self._model.marginal.highest)

    def check(self) -> None:
        if not math.isfinite(self.mean):
            raise InputError(f"{self} has an infinite mean delay; bound it with cap=")


def lognormal(
    sigma: float, mean: float = 1, eta: float = 0, cap: float | None = None
) -> DelayProcess:
    """The delay's logarithm is normal with standard deviation sigma, as in the paper."""
    sigma = check_number("sigma", sigma, at_least=0, at_most=10)
    mean = check_scale("mean", mean)
    process = Continuous(marginals.LogNormal(max(sigma, _MIN_SIGMA), mean), eta, cap)
    return process if sigma > _MIN_SIGMA else constant(min(mean, cap or mean))


def exponential(mean: float = 1, eta: float = 0, cap: float | None = None) -> Continuous:
    """The delay is exponentially distributed."""
    return Continuous(marginals.Exponential(check_scale("mean", mean)), eta, cap)


def erlang(k: int, mean: float = 1, eta: float = 0, cap: float | None = None) -> Continuous:
    """The delay is the sum of k independent exponential stages."""
    from scipy import stats  # This import takes half a second, so it is made only when needed.

    stages = check_integer("k", k, at_most=1e6)
    gamma = stats.gamma(a=float(stages), scale=check_scale("mean", mean) / stages)
    return Continuous(Tabulated(gamma), eta, cap)


def uniform(low: float, high: float, eta: float = 0, cap: float | None = None) -> Continuous:
    """The delay is equally likely to be anywhere between low and high."""
    from scipy import stats

    low = check_number("low", low, at_least=0)
    width = check_number("high", high, above=low) - low
    return Continuous(Tabulated(stats.uniform(loc=low, scale=width)), eta, cap)


def hyperexponential(
    means: Any, weights: Any, eta: float = 0, cap: float | None = None
) -> Continuous:
    """The delay is a mixture of exponentials, which can be mostly fast and sometimes slow."""
    return Continuous(Tabulated(ExponentialMixture(means, weights)), eta, cap)
