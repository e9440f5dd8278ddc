"""Geometric delays: the one named process with infinitely many states."""

import math

import numpy as np

from aoi_gym.common.aliases import Array
from aoi_gym.common.checks import check_number
from aoi_gym.penalties import Penalty
from aoi_gym.waiting.delays.chain import MAX_STATES
from aoi_gym.waiting.delays.process import DelayProcess
from aoi_gym.waiting.delays.rule import QuadratureRule
from aoi_gym.waiting.delays.sums import Sums
from aoi_gym.waiting.delays.tails import growth_rate, infinite_mean


class Geometric(DelayProcess):
    """I.i.d. delays on 0, 1, 2, ...: the failed slots before a success of probability p."""

    independent = True

    def __init__(self, p: float) -> None:
        self._p = check_number("p", p, at_least=0.01, below=1)
        self._decay = -math.log1p(-self._p)
        self._count = min(math.ceil(40 / self._decay) + 1, MAX_STATES)
        self.spec = {"name": "geometric", "p": self._p}

    def states(self) -> tuple[Array, Array]:
        delays = np.arange(float(self._count))
        return delays[:, None], self._p * np.exp(-self._decay * delays)

    def successors(self, observations: Array) -> tuple[Array, Array]:
        delays, probabilities = self.states()
        return delays[:, 0], probabilities

    @property
    def highest(self) -> float:
        return np.inf

    def start(self, rng: np.random.Generator, paths: int) -> int:
        return paths

    def advance(self, state: int, rng: np.random.Generator, steps: int) -> tuple[Array, int]:
        return rng.geometric(self._p, (steps, state)) - 1.0, state

    def rule(self, penalty: Penalty) -> QuadratureRule:
        """Sums as far as this penalty needs: for a steep one, far past the likely delays."""
        advice = "lower alpha, or give a finite chain"
        if growth_rate(penalty) >= self._decay:
            raise infinite_mean(penalty, self, advice, certain=True)
        delays = np.arange(float(MAX_STATES))
        terms = np.log(penalty.area(delays + 1)) - self._decay * delays
        terms = terms[terms < np.inf]
        weights = np.exp(terms - terms.max(initial=-700))
        tail = np.cumsum(weights[::-1])[::-1] / max(weights.sum(), 1e-300)
        if not len(tail) or tail[-1] > 1e-11:
            raise infinite_mean(penalty, self, advice, certain=False)
        cut = Geometric(self._p)
        cut._count = max(self._count, int((tail > 1e-15).sum()))
        sums = Sums(cut, penalty, *cut.states())
        sums.error += float(tail[-1]) * MAX_STATES
        return sums
