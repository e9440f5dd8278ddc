"""The oracle (Theorem 3): wait until E[g(y + z + Y') | y] reaches the price."""

import warnings
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from aoi_gym.arrays import Array
from aoi_gym.delays.process import Given
from aoi_gym.errors import AccuracyWarning, InputError, lookup
from aoi_gym.links.paper.integrals import measure, optimal_waits
from aoi_gym.links.paper.methods import METHODS
from aoi_gym.links.paper.zero_wait import verdict
from aoi_gym.policies.data import DataPolicy, tabulate
from aoi_gym.pricing import Blend
from aoi_gym.problem import Problem
from aoi_gym.tasks import as_problem

TOLERANCE = 1e-6


@dataclass(frozen=True)
class Solution:
    """The optimum of a problem."""

    problem: Problem
    average_penalty: float
    mean_interval: float  # E[Y + Z]
    price: float  # the average penalty, plus a multiplier if the rate cap binds
    error: float  # an estimate of the average penalty's relative error
    zero_wait_penalty: float
    zero_wait_optimal: bool
    zero_wait_reason: str
    _blend: Blend = field(repr=False)

    @property
    def converged(self) -> bool:
        """Whether `error` is at most 1e-6."""
        return self.error <= TOLERANCE

    @cached_property
    def policy(self) -> DataPolicy:
        """The optimal policy, as a table that is quick to call and can be saved."""

        def waits(observations: Array) -> Array:
            given = self.problem._rule.given(observations)
            return _blended_waits(self.problem, self._blend, given)

        # A table's error is second order in the penalty, but first order in the rate.
        return tabulate(waits, self.problem, 2e-7 if self.problem.max_rate else 2e-6)


def _blended_waits(problem: Problem, blend: Blend, given: Given) -> Array:
    return blend.mix(lambda price: optimal_waits(problem, given, price))


def solve(problem: Any, method: str = "dinkelbach") -> Solution:
    """The optimum of a `Problem`, a task's name or an environment.

    `method` may also be the paper's "algorithm1" or "algorithm2". If the error cannot be brought
    under 1e-6, the solution is not `converged` and an `AccuracyWarning` says so.
    """
    problem = as_problem(problem)
    search = lookup("method", method, METHODS)
    zero_wait = measure(problem, lambda given: np.zeros(len(given.observations)), 1e-8, 50_000)
    if not np.isfinite(zero_wait.cost):
        raise InputError(f"{problem.penalty} overflows under {problem.delay}; lower alpha")
    blend = search(problem, zero_wait)
    best = blend.low
    if blend.share:
        best = measure(problem, lambda given: _blended_waits(problem, blend, given), 1e-8, 12_000)
    if not np.isfinite(best.cost):
        raise InputError(f"{problem.penalty} overflows at the waits that max_rate calls for")
    error = best.error + blend.error + problem._rule.error
    if not error <= TOLERANCE:
        message = f"the optimum of {problem} is accurate to only about {error:.1e}, relatively"
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    optimal, reason = verdict(problem, zero_wait.ratio, best.ratio, error)
    return Solution(
        problem=problem,
        average_penalty=best.ratio,
        mean_interval=best.interval,
        price=blend.price,
        error=error,
        zero_wait_penalty=zero_wait.ratio,
        zero_wait_optimal=optimal,
        zero_wait_reason=reason,
        _blend=blend,
    )


@lru_cache(maxsize=32)
def solution_of(problem: Problem) -> Solution:
    """`solve`, remembered: every score and every priced environment needs the optimum."""
    return solve(problem)
