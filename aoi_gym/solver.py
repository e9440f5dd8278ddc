"""The optimum of a problem."""

import warnings
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from aoi_gym.arrays import Array
from aoi_gym.errors import AccuracyWarning, lookup
from aoi_gym.tasks import ProblemLike, as_problem
from aoi_gym.waiting.links.link import Optimum
from aoi_gym.waiting.links.paper.methods import METHODS
from aoi_gym.waiting.policies import DataPolicy
from aoi_gym.waiting.problem import Problem

TOLERANCE = 1e-6


@dataclass(frozen=True)
class Solution:
    """The optimum of a problem."""

    problem: Problem
    average_penalty: float
    mean_interval: float  # between two sends
    price: float  # the average penalty, plus a multiplier if the rate cap binds
    error: float  # an estimate of the average penalty's relative error
    zero_wait_penalty: float
    zero_wait_optimal: bool
    zero_wait_reason: str
    _optimum: Optimum = field(repr=False, compare=False)

    @property
    def converged(self) -> bool:
        """Whether `error` is at most 1e-6."""
        return self.error <= TOLERANCE

    @property
    def policy(self) -> DataPolicy:
        """The optimal policy, as a table that is quick to call and can be saved."""
        return self._optimum.policy

    def regrets(self, observations: Array, waits: Array) -> Array:
        """How much worse each wait is than the best one, in penalty times time."""
        return self._optimum.regrets(np.asarray(observations, float), np.asarray(waits, float))


def solve(problem: ProblemLike, method: str = "dinkelbach") -> Solution:
    """The optimum of a `Problem`, a task's name or an environment.

    On the paper's link `method` may also be its "algorithm1" or "algorithm2". If the error cannot
    be brought under 1e-6, the solution is not `converged` and an `AccuracyWarning` says so.
    """
    problem = as_problem(problem)
    problem.require_unchanged()
    lookup("method", method, METHODS)
    optimum = problem.link.solve() if method == "dinkelbach" else problem.link.solve_by(method)
    best = optimum.best
    if not best.error <= TOLERANCE:
        message = f"the optimum of {problem} is accurate to only about {best.error:.1e}, relatively"
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    optimal, reason = optimum.verdict()
    return Solution(
        problem=problem,
        average_penalty=float(best.ratio),
        mean_interval=float(best.interval),
        price=float(best.price),
        error=float(best.error),
        zero_wait_penalty=float(optimum.zero_wait_penalty),
        zero_wait_optimal=optimal,
        zero_wait_reason=reason,
        _optimum=optimum,
    )


def solution_of(problem: Problem) -> Solution:
    """`solve`, remembered: every score and every priced environment needs the optimum."""
    problem.require_unchanged()
    return remembered(problem)


@lru_cache(maxsize=32)
def remembered(problem: Problem) -> Solution:
    return solve(problem)
