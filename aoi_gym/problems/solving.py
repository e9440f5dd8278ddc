"""The public function `solve`, and the `Solution` that it returns."""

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
from aoi_gym.waiting.problem import Problem

TOLERANCE = 1e-6
"""The largest relative error at which a solution counts as converged."""


@dataclass(frozen=True)
class Solution:
    """The optimum of a problem, or a lower bound on it if the problem is too large to solve.

    Attributes:
        problem: The `Problem` or `Scheduling` that was solved.
        average_penalty: The lowest long-run average penalty, or the bound if not `exact`.
        mean_interval: The optimal policy's mean time between two sends. In a scheduling problem it
            is one slot.
        price: The price at which maximising the reward, `price * interval - penalty`, is optimal.
            It equals `average_penalty`, unless a rate cap (`max_rate`) binds and makes it higher.
        error: An estimate of the relative error of `average_penalty`.
        zero_wait_penalty: The average penalty of never waiting, or NaN in a scheduling problem.
        zero_wait_optimal: Whether never waiting is optimal.
        zero_wait_reason: The theorem or the computation from which `zero_wait_optimal` follows.
        bound: A lower bound on the average penalty. For a `Scheduling` it comes from the Lagrangian
            relaxation, and for a `Problem` it equals `average_penalty`.
        exact: Whether `average_penalty` is the optimum, and not only a bound.
        notes: Remarks on the result, such as that a limit of the problem affects it.

    Example:
        >>> solution = aoi_gym.solve("TwoState")
        >>> round(solution.average_penalty, 4), round(solution.zero_wait_penalty, 4)
        (1.9466, 2.4)
        >>> solution.policy.wait(2.0)
        0.0
    """

    problem: Any
    average_penalty: float
    mean_interval: float
    price: float
    error: float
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
        """The optimal policy, which can be saved. If not `exact`, it is a good index policy."""
        return self._optimum.policy

    def regrets(self, observations: Array, waits: Array) -> Array:
        """Compute how much worse each action is than the best one in its state.

        Args:
            observations: A batch of observations.
            waits: The action at each observation. Despite the name, in a scheduling problem it is a
                choice of sources.

        Returns:
            The regret of each action, in units of penalty times time. If the solution is not
            `exact`, the regrets of any policy average to its distance from the bound.

        Raises:
            InputError: If there is not one action for each observation.
        """
        return self._optimum.regrets(observations, waits)


def solve(problem: ProblemLike, method: str = "dinkelbach") -> Solution:
    """Compute the optimal policy of a problem, and its long-run average penalty.

    Args:
        problem: A `Problem`, a `Scheduling`, a task's name, the path of a problem file, or an
            environment.
        method: How to search for the optimal price. "dinkelbach" repeatedly sets the price to the
            average penalty of the best policy at the last price. "algorithm1" and "algorithm2" are
            the slower bisections of Sun et al., "Update or Wait" (2017). Those two apply only to
            that paper's model, which is a `Problem` with no battery, loss, feedback or fading.

    Returns:
        The solution. If its relative error may be above 1e-6, it is not `converged`, and an
        `AccuracyWarning` says so. If the problem is too large to solve, it is not `exact`.

    Raises:
        InputError: If the problem is not valid, or the method does not apply to it.

    Example:
        >>> round(aoi_gym.solve("TwoState").average_penalty, 4)
        1.9466
    """
    problem = resolve_problem(problem)
    problem.require_unchanged()  # A user's own delay or penalty may have been modified in place.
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
        if isinstance(problem, Problem) and problem.delay.has_breaks:
            message += "; its delays have gaps or sudden changes of density"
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
    """Return `solve(problem)` from a cache, since every score and default price needs it."""
    problem.require_unchanged()
    return _solve_once(problem)


@lru_cache(maxsize=32)
def _solve_once(problem: BaseProblem) -> Solution:
    return solve(problem)
