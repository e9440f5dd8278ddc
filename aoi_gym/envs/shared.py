"""Functions that the single and the vector environment both use."""

import dataclasses
import json
import os
from collections.abc import Callable
from typing import Any

from gymnasium.envs.registration import EnvSpec

from aoi_gym.common.aliases import Array, Json, Mask, ScalarOrArray
from aoi_gym.common.checks import check_number
from aoi_gym.common.errors import InputError
from aoi_gym.common.files import PathLike
from aoi_gym.interfaces.problem import BaseProblem
from aoi_gym.problems.resolving import resolve_problem
from aoi_gym.problems.solving import cached_solution
from aoi_gym.problems.tasks import TASKS
from aoi_gym.scheduling.problem import Scheduling
from aoi_gym.waiting.problem import Problem

EPISODE_STEPS = 1000
"""The number of steps after which a registered environment truncates an episode."""

StepListener = Callable[[Array, ScalarOrArray | None, Mask | None], None]
"""A function that an environment calls before each step. This is how a `Meter` watches it.

It is given the observations, the decisions (which are the checked actions), and a mask of the
sub-environments that take the step. The mask is None if all of them do.

If decisions change later states, it is also called after a reset that starts a new state. The
decisions are then None, and the mask selects the sub-environments that have started again.
"""

_DEFAULT_KEYWORDS: dict[type[BaseProblem], Json] = {
    Problem: {"delay": TASKS["TwoState"]["delay"]},
    Scheduling: {"sources": TASKS["Pair"]["sources"]},
}


def reward(info: Json, price: float) -> Any:
    """Compute a step's reward, -q + c (Y + Z), from its `info` and the price c.

    Here q is the step's penalty, and Y + Z (a delay plus a wait) is the interval between two sends.
    This is the objective of the paper's eq. 15 with its sign reversed.
    """
    return price * info["interval"] - info["penalty"]


def initial_price(problem: BaseProblem, price: float | None) -> float:
    """Return the price that the user gave, or else the optimal one from the solver."""
    if price is None:
        return cached_solution(problem).price
    return check_number("price", price, at_least=0)


def problem_from_arguments(
    problem_class: type[BaseProblem], problem: BaseProblem | PathLike | None, keywords: Json
) -> BaseProblem:
    """Return the problem given to an environment: whole, by its file or name, or as keywords."""
    # An unknown keyword must raise a TypeError even beside a problem, and the constructor does so.
    has_unknown_keyword = not keywords.keys() <= set(problem_class.keywords())
    if problem is None or has_unknown_keyword:
        defaults = _DEFAULT_KEYWORDS[problem_class]
        return problem_class.from_keywords("the environment", defaults | keywords)
    if isinstance(problem, str | os.PathLike):
        problem = resolve_problem(problem)
    name = problem_class.__name__
    if not isinstance(problem, problem_class):
        raise InputError(
            f"this environment takes a {name}, not a {type(problem).__name__}; a Problem goes to "
            "aoi_gym/UpdateOrWait-v0, and a Scheduling to aoi_gym/Scheduling-v0"
        )
    if keywords:
        raise InputError(f"give this environment either a {name} or its keywords, not both")
    return problem


def storable_spec(spec: EnvSpec | None, problem: BaseProblem) -> EnvSpec | None:
    """Replace any objects or problem file among a spec's keywords with the problem's JSON form.

    Libraries such as Minari store `env.spec` as JSON, which fails on an object.
    """
    if spec is None or problem.is_code:
        return spec
    if spec.kwargs.get("problem") is None and _is_json(spec.kwargs):
        return spec
    problem_keys = ("problem", *problem.keywords())
    others = {key: value for key, value in spec.kwargs.items() if key not in problem_keys}
    return dataclasses.replace(spec, kwargs=others | problem.spec)


def _is_json(value: object) -> bool:
    try:
        json.dumps(value)
    except TypeError:
        return False
    return True
