"""A problem, from whatever names one: itself, a task's name, or an environment."""

from collections.abc import Sequence
from operator import attrgetter
from typing import Any, Protocol

from aoi_gym.common.errors import InputError
from aoi_gym.interfaces.problem import BaseProblem, from_spec
from aoi_gym.problems.tasks import TASKS, task_name
from aoi_gym.problems.unwrapping import call_on_base_envs


class HasSpaces(Protocol):
    """An environment of any library, single or vector, behind any wrappers."""

    @property
    def action_space(self) -> Any: ...


ProblemLike = BaseProblem | str | HasSpaces
"""A problem, a task's name, or one of our environments."""


def task(name: str) -> Any:
    """The `Problem` or the `Scheduling` of a named task, such as "LogNormal" or "Trio"."""
    return from_spec(name, TASKS[task_name(name)])


def resolve_problem(source: ProblemLike | Sequence[HasSpaces]) -> BaseProblem:
    if isinstance(source, BaseProblem):
        return source
    if isinstance(source, str):
        return task(source)
    problems = set(call_on_base_envs(source, attrgetter("problem")))
    # The user's own code comes from each process as another object, but with the same spec.
    if any(problem.spec != next(iter(problems)).spec for problem in problems):
        raise InputError("these environments pose different problems; give one of them")
    return problems.pop()
