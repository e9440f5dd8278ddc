"""The optimum of a problem."""

import math
import warnings
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from aoi_gym.common.aliases import Array
from aoi_gym.common.checks import look_up
from aoi_gym.common.errors import AccuracyWarning, InputError
from aoi_gym.interfaces.problem import BaseProblem
from aoi_gym.interfaces.solver import Optimum
from aoi_gym.problems.resolving import ProblemLike, resolve_problem
from aoi_gym.waiting.links.paper.link import PaperLink
from aoi_gym.waiting.links.paper.methods import METHODS

TOLERANCE = 1e-6


@dataclass(frozen=True)
class Solution:
    """The optimum of a problem; or, where `exact` is false, a lower bound in its place.

    The fields on zero-wait are for the waiting model. `bound` is the Lagrangian bound of a
    scheduling problem, and for a waiting problem the optimum itself.
    """

    problem: Any
    average_penalty: float
    mean_interval: float  #: between two sends, or one slot
    price: float  #: the average penalty, plus a multiplier if the rate cap binds
    error: float  #: an estimate of the average penalty's relative error
    zero_wait_penalty: float = math.nan
    zero_wait_optimal: bool = False
    zero_wait_reason: str = ""
    _optimum: Optimum = field(repr=False, compare=False, kw_only=True)
    bound: float = math.nan
    exact: bool = True
    notes: tuple[str, ...] = ()

    @property
    def converged(self) -> bool:
        """Whether `error` is at most 1e-6."""
        return self.error <= TOLERANCE

    @property
    def policy(self) -> Any:
        """The optimal policy, as data that can be saved. If not `exact`, Whittle's index rule."""
        return self._optimum.policy

    def regrets(self, observations: Array, waits: Array) -> Array:
        """How much worse each wait, or each choice of sources, is than the best one.

        The unit is penalty times time. If the solution is not `exact`, the regrets of any policy
        average to its distance from the bound.
        """
        return self._optimum.regrets(observations, waits)


def solve(problem: ProblemLike, method: str = "dinkelbach") -> Solution:
    """The optimum of a `Problem`, a `Scheduling`, a task's name or an environment.

    On the paper's link `method` may also be its "algorithm1" or "algorithm2". If the error cannot
    be brought under 1e-6, the solution is not `converged` and an `AccuracyWarning` says so.
    """
    problem = resolve_problem(problem)
    problem.require_unchanged()
    look_up("method", method, METHODS)
    solver = problem.solver
    if method == "dinkelbach":
        optimum = solver.solve()
    elif isinstance(solver, PaperLink):
        optimum = solver.solve_by(method)
    else:
        kind = problem.dynamics.name
        raise InputError(f"{method} is for the paper's link, not a {kind} one; leave it out")
    best = optimum.best
    if not best.error <= TOLERANCE:
        message = f"the optimum of {problem} is accurate to only about {best.error:.1e}, relatively"
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return Solution(
        problem=problem,
        average_penalty=float(best.ratio),
        mean_interval=float(best.interval),
        price=float(best.price),
        error=float(best.error),
        **optimum.solution_fields(),
        _optimum=optimum,
    )


def cached_solution(problem: BaseProblem) -> Solution:
    """`solve`, remembered: every score and every priced environment needs the optimum."""
    problem.require_unchanged()
    return _solve_once(problem)


@lru_cache(maxsize=32)
def _solve_once(problem: BaseProblem) -> Solution:
    return solve(problem)
