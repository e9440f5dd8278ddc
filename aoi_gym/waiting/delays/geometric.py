"""Geometric delays, which are discrete but have infinitely many values."""

import math

import numpy as np

from aoi_gym.common.aliases import Array
from aoi_gym.common.checks import check_number
from aoi_gym.penalties import Penalty
from aoi_gym.penalties.growth import growth_rate
from aoi_gym.waiting.delays.chain import MAX_STATES
from aoi_gym.waiting.delays.process import DelayProcess
from aoi_gym.waiting.delays.rule import QuadratureRule
from aoi_gym.waiting.delays.sums import FiniteRule
from aoi_gym.waiting.delays.tails import infinite_mean_error


class Geometric(DelayProcess):
    """The delay is the number of failed slots before a success, which has probability p.

    The delays are i.i.d. on 0, 1, 2, ... `states` lists them until their probability is about
    exp(-40).
    """

    independent = True

    def __init__(self, p: float) -> None:
        self._p = check_number("p", p, at_least=0.01, below=1)
        self._decay = -math.log1p(-self._p)  # P(Y = y) = p exp(-decay y)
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
        """Return the number of paths, which is all the state that i.i.d. delays need."""
        return paths

    def advance(self, state: int, rng: np.random.Generator, steps: int) -> tuple[Array, int]:
        return rng.geometric(self._p, (steps, state)) - 1.0, state

    def rule(self, penalty: Penalty) -> QuadratureRule:
        """Sum over as many delays as this penalty needs, which is more if it grows quickly."""
        advice = "lower alpha, or give a finite chain"
        if growth_rate(penalty) >= self._decay:
            raise infinite_mean_error(penalty, self, advice, certain=True)

        # Find the share of E[G(Y + 1)] that comes from each delay and all longer ones, where G is
        # the penalty's integral. If even the last delay's share matters, the sum has not converged.
        delays = np.arange(float(MAX_STATES))
        log_terms = np.log(penalty.area(delays + 1)) - self._decay * delays
        log_terms = log_terms[log_terms < np.inf]
        terms = np.exp(log_terms - log_terms.max(initial=-700))
        tail_shares = np.cumsum(terms[::-1])[::-1] / max(terms.sum(), 1e-300)
        if not len(tail_shares) or tail_shares[-1] > 1e-11:
            raise infinite_mean_error(penalty, self, advice, certain=False)

        truncated = Geometric(self._p)
        truncated._count = max(self._count, int((tail_shares > 1e-15).sum()))
        rule = FiniteRule(truncated, penalty, *truncated.states())
        rule.error += float(tail_shares[-1]) * MAX_STATES  # for the terms that were left out
        return rule
