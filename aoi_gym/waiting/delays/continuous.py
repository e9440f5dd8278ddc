"""Continuous delays: any marginal, correlated through a Gaussian AR(1), optionally capped.

The score follows X' = eta X + sqrt(1 - eta^2) W with W standard normal, and the delay is the
marginal's quantile at that score. For the log-normal this is the paper's model (Section V-A1).
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from aoi_gym.common.aliases import Array, Json
from aoi_gym.common.checks import check_integer, check_number
from aoi_gym.common.errors import InputError, unknown_name_error
from aoi_gym.penalties import Penalty
from aoi_gym.waiting.delays import marginals
from aoi_gym.waiting.delays.chain import constant
from aoi_gym.waiting.delays.gaussian_rule import GaussianRule
from aoi_gym.waiting.delays.process import DelayProcess
from aoi_gym.waiting.delays.rule import QuadratureRule
from aoi_gym.waiting.delays.scores import ScoreModel


class Continuous(DelayProcess):
    """Delays min(Y, cap), where Y has the given marginal and its score has correlation eta."""

    discrete = False

    def __init__(self, marginal: marginals.Marginal, eta: float, cap: float | None) -> None:
        eta = check_number("eta", eta, above=-1, below=1)
        cap = math.inf if cap is None else check_number("cap", cap, above=marginal.lowest)
        self._model = ScoreModel(marginal, eta, cap)
        self.independent = eta == 0
        self.hides_state = eta != 0 and special.ndtr(-self._model.top) > 1e-9

    def states(self) -> tuple[Array, Array]:
        scores = np.linspace(-7, 7, 225)
        weights = np.exp(-0.5 * scores**2)
        return self._model.delay(scores)[:, None], weights / weights.sum()

    def successors(self, observations: Array) -> tuple[Array, Array]:
        return self._model.successors(self._model.score(observations[:, -1]), np.arange(-8.0, 9))

    def quantiles(self, scores: Array) -> Array:
        return self._model.delay(np.minimum(scores, self._model.top))

    def start(self, rng: np.random.Generator, paths: int) -> Array:
        return rng.standard_normal(paths)

    def advance(self, state: Array, rng: np.random.Generator, steps: int) -> tuple[Array, Array]:
        eta = self._model.eta
        scores = rng.standard_normal((steps, len(state)))
        if eta:
            scores *= self._model.spread
            scores[0] += eta * state
            if steps <= len(state):
                for step in range(1, steps):
                    scores[step] += eta * scores[step - 1]
            else:  # the same recursion in log2(steps) passes
                for lag in (2**power for power in range((steps - 1).bit_length())):
                    scores[lag:] += eta**lag * scores[:-lag]
        return self._model.delay(scores), scores[-1]

    def rule(self, penalty: Penalty) -> QuadratureRule:
        return GaussianRule(self._model, penalty, self)

    @cached_property
    def mean(self) -> float:
        model = self._model
        if model.cap == math.inf:
            return model.marginal.mean
        below = model.integrate(lambda x: model.delay(x)[None], -9, model.top, 1e-11, 10_000)
        return float(below.totals[0] + special.ndtr(-model.top) * model.delay(np.array(model.top)))

    @property
    def lowest(self) -> float:
        return self._model.marginal.lowest

    @property
    def highest(self) -> float:
        return min(self._model.cap, self._model.marginal.highest)

    def check(self) -> None:
        if not math.isfinite(self.mean):
            raise InputError(f"{self} has an infinite mean delay; bound it with cap=")


def _scale(name: str, value: float) -> float:
    return check_number(name, check_number(name, value, above=0), at_least=1e-30, at_most=1e30)


def lognormal(
    sigma: float, mean: float = 1, eta: float = 0, cap: float | None = None
) -> DelayProcess:
    """The paper's heavy-tailed model: log Y is normal with standard deviation sigma."""
    sigma, mean = check_number("sigma", sigma, at_least=0, at_most=10), _scale("mean", mean)
    process = Continuous(marginals.LogNormal(max(sigma, 1e-9), mean), eta, cap)
    return process if sigma > 1e-9 else constant(min(mean, cap or mean))


def exponential(mean: float = 1, eta: float = 0, cap: float | None = None) -> Continuous:
    """Memoryless service times."""
    return Continuous(marginals.Exponential(_scale("mean", mean)), eta, cap)


def erlang(k: int, mean: float = 1, eta: float = 0, cap: float | None = None) -> Continuous:
    """The sum of k exponential stages."""
    stages = check_integer("k", k, at_most=1e6)
    return scipy_named("gamma", {"a": stages, "scale": _scale("mean", mean) / stages}, eta, cap)


def uniform(low: float, high: float, eta: float = 0, cap: float | None = None) -> Continuous:
    """Equally likely anywhere between low and high."""
    width = check_number("high", high, above=check_number("low", low, at_least=0)) - low
    return scipy_named("uniform", {"loc": low, "scale": width}, eta, cap)


def hyperexponential(
    means: Any, weights: Any, eta: float = 0, cap: float | None = None
) -> Continuous:
    """A mixture of exponentials: mostly fast, sometimes slow."""
    return Continuous(marginals.Tabulated(marginals.ExponentialMixture(means, weights)), eta, cap)


def scipy_named(
    name: str, parameters: Json, eta: float = 0, cap: float | None = None
) -> Continuous:
    """Any continuous distribution of scipy.stats, with its own parameter names."""
    from scipy import stats  # half a second, which the other delays need not pay

    families = {key: v for key, v in vars(stats).items() if isinstance(v, stats.rv_continuous)}
    if name not in families:
        raise unknown_name_error("continuous scipy.stats distribution", name, families)
    shapes = (families[name].shapes or "").replace(",", " ").split()
    for key in parameters:
        if key not in (*shapes, "loc", "scale"):
            raise unknown_name_error(
                f"scipy.{name} parameter", key, (*shapes, "loc", "scale", "eta", "cap")
            )
    for key in shapes:
        if key not in parameters:
            raise InputError(f"scipy.{name} needs {key}, as in scipy.{name}:{key}=...")
    frozen = families[name](**{key: check_number(key, value) for key, value in parameters.items()})
    return from_distribution(frozen, eta=eta, cap=cap)


def from_distribution(distribution: Any, *, eta: float = 0, cap: float | None = None) -> Continuous:
    """Delays whose marginal is a frozen continuous scipy.stats distribution, the user's own too."""
    from scipy import stats

    if not isinstance(getattr(distribution, "dist", None), stats.rv_continuous):
        raise InputError("give a frozen continuous distribution, such as scipy.stats.lomax(c=3)")
    process, family = Continuous(marginals.Tabulated(distribution), eta, cap), distribution.dist
    named: Any = getattr(stats, family.name, None)
    if type(named) is type(family):  # and not the user's own, which no spec could name
        keys = (*(family.shapes or "").replace(",", " ").split(), "loc", "scale")
        given = dict(zip(keys, distribution.args, strict=False)) | distribution.kwds
        given |= {"eta": eta, "cap": cap}
        numbers = {key: float(value) for key, value in given.items() if value is not None}
        process.spec = {"name": f"scipy.{family.name}", **numbers}
    return process
