"""The named tasks. A released task never changes: a change is a new version."""

import re
from collections.abc import Sequence
from typing import Any, Protocol

from aoi_gym.arrays import Json
from aoi_gym.envs.reaching import ask_links
from aoi_gym.errors import InputError, unknown
from aoi_gym.waiting.problem import Problem


def _task(delay: str, penalty: str = "linear", max_rate: float | None = None) -> Json:
    return {"delay": delay, "penalty": penalty, "max_wait": 10.0, "max_rate": max_rate}


_CORE = {
    "TwoState": _task("two-state:rho=0.4"),
    "Alternating": _task("two-state:rho=-0.8"),
    "Periodic": _task("periodic:values=0/0/2/2"),
    "Exponential": _task("exponential:mean=1"),
    "LogNormal": _task("lognormal:sigma=1.5,eta=0.5"),
    "Quadratic": _task("lognormal:sigma=1,eta=0.5", "power:alpha=2"),
    "Stair": _task("lognormal:sigma=1.5,eta=0.5", "stair:alpha=1"),
    "RateCap": _task("lognormal:sigma=1.5,eta=0", max_rate=0.25),
}
_HARD = {
    "HeavyTail": _task("lognormal:sigma=1.5,eta=0.5", "power:alpha=2"),
    "Sticky": _task("lognormal:sigma=1.5,eta=0.95"),
    "Steep": _task("two-state:rho=0.4", "exp:alpha=1"),
    "StairCap": _task("two-state:rho=0.4", "stair:alpha=1", max_rate=0.45),
}
_HARVEST = {"harvest_rate": 0.25}
_STATEFUL = {
    "Battery": _task("two-state:rho=0.4") | {"battery": 4} | _HARVEST,
    "Reservoir": _task("two-state:rho=0.4") | {"battery": 64} | _HARVEST,
    "Harvest": _task("lognormal:sigma=1,eta=0.5", "power:alpha=2") | {"battery": 8} | _HARVEST,
    "Lossy": _task("lognormal:sigma=1.5") | {"loss": 0.7, "feedback": 0.2},
    "Fading": _task("fading:low=0.1,high=3,fast=16,slow=16"),
    "Flicker": _task("fading:low=0.1,high=10,fast=8,slow=0.25"),
}
TASKS = _CORE | _HARD | _STATEFUL
OWN_SUITES = {"core": tuple(_CORE), "hard": tuple(_HARD), "stateful": tuple(_STATEFUL)}
# A released suite never changes either, so "all" stays all of the paper's model.
SUITES = OWN_SUITES | {"all": (*_CORE, *_HARD)}


class HasSpaces(Protocol):
    """An environment of Gymnasium or Stable-Baselines3, single or vector, behind any wrappers."""

    @property
    def action_space(self) -> Any: ...


ProblemLike = Problem | str | HasSpaces
"""A problem, a task's name, or one of our environments."""


def task_name(name: str) -> str:
    """The task's own spelling, from a name in any letter case or an environment id."""
    bare = re.sub(r"^(aoi_gym:)?aoi_gym/|-v0$", "", name.strip())
    for known in TASKS:
        if known.lower() == bare.lower():
            return known
    raise unknown("task", name, TASKS)


def task(name: str) -> Problem:
    """The problem of a named task, such as "LogNormal"."""
    return Problem(**TASKS[task_name(name)])


def as_problem(source: ProblemLike | Sequence[HasSpaces]) -> Problem:
    if isinstance(source, Problem):
        return source
    if isinstance(source, str):
        return task(source)
    problems = {problem for problem, _ in ask_links(source, "describe_link")}
    if len(problems) > 1 and len({repr(problem) for problem in problems}) > 1:
        raise InputError("these environments pose different problems; give one of them")
    return problems.pop()
