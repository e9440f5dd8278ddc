"""Find the problem that a user means by a task's name, a file's path or an environment."""

import os
from collections.abc import Sequence
from operator import attrgetter
from typing import Any, Protocol

from aoi_gym.common.errors import InputError
from aoi_gym.interfaces.problem import BaseProblem, from_spec
from aoi_gym.problems.tasks import TASKS, task_name
from aoi_gym.problems.unwrapping import call_on_base_envs

_FILE_SUFFIXES = (".toml", ".json", ".toml.gz", ".json.gz")


class HasSpaces(Protocol):
    """An environment of any library, single or vector, behind any wrappers."""

    @property
    def action_space(self) -> Any: ...


ProblemLike = BaseProblem | str | os.PathLike[str] | HasSpaces
"""A problem, a task's name, the path of a problem file, or one of our environments."""


def task(name: str) -> Any:
    """Build the problem of a named task.

    Args:
        name: The task's name in any letter case, such as "LogNormal", or its environment id.
            `aoi-gym list` shows all the names.

    Returns:
        A `Problem` if the task has one source that waits, or a `Scheduling` if it has several.

    Raises:
        InputError: If there is no such task. The message suggests the nearest name.

    Example:
        >>> aoi_gym.task("TwoState")
        Problem(delay='two-state:rho=0.4', penalty='linear', max_wait=10, max_rate=None)
    """
    return from_spec(name, TASKS[task_name(name)])


def is_problem_file(source: object) -> bool:
    """Return whether an argument is the path of a problem file.

    A string is a path if it ends in .toml or .json, or if it names an existing file and no task.
    """
    if not isinstance(source, str):
        return isinstance(source, os.PathLike)
    try:
        task_name(source)
    except InputError:
        return source.lower().endswith(_FILE_SUFFIXES) or os.path.isfile(source)
    return False


def resolve_problem(source: ProblemLike | Sequence[HasSpaces]) -> BaseProblem:
    """Return the problem that `source` stands for, which may also be a list of environments."""
    if isinstance(source, BaseProblem):
        return source
    if isinstance(source, str) and not is_problem_file(source):
        return task(source)
    if isinstance(source, str | os.PathLike):
        return BaseProblem.load(source)
    problem, *others = call_on_base_envs(source, attrgetter("problem"))
    # Specs are compared, because each worker process sends its own copy of a user's function.
    if any(other != problem and other.spec != problem.spec for other in others):
        raise InputError("these environments have different problems; give one of them")
    return problem
