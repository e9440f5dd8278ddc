"""Giving a name to each task and agent that a user lists."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from aoi_gym import InputError
from aoi_gym.agent_api import BaseProblem, resolve_problem
from aoi_gym.experiment_api import SUITES, TASKS, PathLike, ProblemLike, is_problem_file
from aoi_training.results.task_record import digest, digest_of

T = TypeVar("T")

Tasks = ProblemLike | Iterable[ProblemLike] | Mapping[str, ProblemLike]
"""A suite's name, one problem, several problems, or a dictionary that gives each a name."""

Agents = str | Callable[..., Any] | Iterable[str | Callable[..., Any]] | Mapping[str, Any]
"""One agent, several, or a dictionary that gives each a name."""


def names_and_items(given: Any) -> list[tuple[str | None, Any]]:
    """List one item, several or a dictionary of them, each with its name if it was given one."""
    if isinstance(given, Mapping):
        return [(str(name), item) for name, item in given.items()]
    is_several = isinstance(given, Iterable) and not isinstance(given, str)
    return [(None, item) for item in (given if is_several else [given])]


def by_unique_name(kind: str, pairs: Iterable[tuple[str, T]]) -> dict[str, T]:
    """Make a dictionary of named items, and refuse two different ones with the same name."""
    items: dict[str, T] = {}
    for name, item in pairs:
        if items.setdefault(name, item) != item:
            raise InputError(f"two {kind}s are called {name!r}; name them with a dictionary")
    return items


def named_problems(tasks: Tasks, stored: Mapping[str, str] | None = None) -> dict[str, BaseProblem]:
    """Return the problems that `tasks` stands for, by name.

    A problem with no name is called by its description. Descriptions leave out large tables, so
    two problems may share one. A problem from a file is then called after its file.

    Args:
        tasks: The tasks, in any of the forms that `bench` takes.
        stored: The digest of each task in the folder that is being extended, by name. A file
            keeps the name that it has there.
    """
    listed = names_and_items(SUITES.get(tasks, tasks) if isinstance(tasks, str) else tasks)
    problems = [resolve_problem(task) for _, task in listed]
    names = [name or name_of(problem) for (name, _), problem in zip(listed, problems, strict=True)]
    files = {
        position: Path(task)
        for position, (name, task) in enumerate(listed)
        if name is None and is_problem_file(task)
    }
    # Count how many different problems could claim each name.
    claims = set(zip(names, problems, strict=True))
    claims |= {(path.stem, problems[position]) for position, path in files.items()}
    shared = {name for name, count in Counter(name for name, _ in claims).items() if count > 1}
    for position, path in files.items():
        candidates = [names[position], path.stem, path.as_posix()]
        names[position] = _choose(candidates, problems[position], shared, stored or {})
    return by_unique_name("task", zip(names, problems, strict=True))


def file_name(path: PathLike) -> str:
    """Return the name of a problem file without its folder and suffixes, such as "sensors"."""
    return Path(Path(path).name.removesuffix(".gz")).stem


def name_after(file: str, problem: BaseProblem, stored: Mapping[str, str]) -> str:
    """Name the problem of `compare` after its file, unless it is a task or has a stored name.

    Args:
        file: The name of the file.
        problem: The problem.
        stored: The digest of each task in the folder that is being extended, by name.
    """
    description = name_of(problem)  # Earlier releases stored the problem under this name.
    if description in TASKS:
        return description
    candidates = [file, description, f"{file} [{digest_of(problem)[:6]}]"]
    return _choose(candidates, problem, set(TASKS), stored)


def _choose(
    candidates: list[str], problem: BaseProblem, shared: set[str], stored: Mapping[str, str]
) -> str:
    """Return the name under which a problem is stored, or else the first that is free."""
    for name in candidates:
        if name in stored and stored[name] == digest_of(problem):
            return name
    free = (name for name in candidates if name not in shared and name not in stored)
    return next(free, candidates[-1])


def name_of(problem: BaseProblem) -> str:
    """Return the name of the built-in task that a problem equals, or else its description."""
    delay, max_age = str(getattr(problem, "delay", "")), getattr(problem, "max_age", 0)
    for name, spec in TASKS.items():
        # Building every task would be slow, so only likely ones are compared.
        is_likely = spec.get("delay") == delay or spec.get("max_age") == max_age
        if is_likely and resolve_problem(name) == problem:
            return name
    description = problem.in_words()
    # A description of many sources does not list them after a colon, so it needs a digest.
    if "sources" in problem.spec and ":" not in description:
        return f"{description} [{digest(problem.spec)[:6]}]"
    return description
