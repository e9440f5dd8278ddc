"""A job: everything that decides one run."""

import json
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from aoi_agents import registry
from aoi_agents.learner import Diverged
from aoi_agents.registry import REFERENCE, AgentSpec
from aoi_agents.training_env import TRACKS, TrainingEnv
from aoi_gym import InputError
from aoi_gym.agent_api import BaseProblem, Json, check_integer, resolve_problem, unknown_name_error
from aoi_gym.experiment_api import SUITES, TASKS, ProblemLike
from aoi_training.results.records import Result, Results
from aoi_training.results.task_record import digest, record_of
from aoi_training.run import provenance

Tasks = ProblemLike | Iterable[ProblemLike] | Mapping[str, ProblemLike]
"""A suite's name, one problem, several, or several under names of your own."""

Agents = str | Callable[..., Any] | Iterable[str | Callable[..., Any]] | Mapping[str, Any]
"""Likewise, of names, `module:function`s and functions."""

STEPS = 100_000
MAX_STEPS = 10**9
MAX_JOBS = 100_000


@dataclass(frozen=True)
class Job:
    task: str
    problem: BaseProblem
    recipe: AgentSpec
    track: str
    steps: int
    seed: int
    command: str = field(default_factory=provenance.command)

    @property
    def identity(self) -> Json:
        """What two commands must agree on to share a run's folder."""
        return {
            "problem": self.problem.spec,
            "digest": record_of(self.problem).digest,
            "agent": self.recipe.name,
            "settings": self.recipe.settings,
            "track": self.track,
            "steps": self.steps,
            "seed": self.seed,
        }

    def results(self, **measured: Any) -> Results:
        """The record of this job, with the given fields of its `Result`."""
        record, recipe = record_of(self.problem), self.recipe
        run = Result(
            task=self.task,
            agent=recipe.name,
            seed=self.seed,
            track=self.track,
            steps=self.steps,
            overrides=recipe.overrides,
            optimum=record.optimum,
            against=record.against,
            model=record.model,
            preset=recipe.variant,
            release=provenance.versions()["aoi-gym"],
            **measured,
        )
        tasks, settings = {self.task: record}, {run.settings_key: recipe.settings}
        return Results([run], tasks, settings, [self.command], [provenance.versions()])


def plan(
    tasks: Tasks,
    agents: Agents,
    seeds: int | Iterable[int],
    steps: int,
    track: str | None,
    settings: Json | None,
    quiet: bool = False,
) -> list[Job]:
    """Tasks x agents x seeds, after every check that can be made before training.

    An agent that does not fit a task is left out there, with a warning unless `quiet`.
    """
    if track not in (None, *TRACKS):
        raise unknown_name_error("track", track, TRACKS)
    steps = check_integer("steps", steps, at_most=MAX_STEPS)
    if not isinstance(seeds, Iterable):
        seeds = range(check_integer("seeds", seeds, at_most=MAX_JOBS))
    numbers = list(
        dict.fromkeys(
            check_integer("a seed", seed, at_least=0, at_most=2**32 - 1) for seed in seeds
        )
    )
    problems = named_problems(tasks)
    found = (registry.find(agent, name) for name, agent in _items(agents))
    recipes = list(_unique("agent", [(recipe.name, recipe) for recipe in found]).values())
    count = len(problems) * len(recipes) * len(numbers)
    if not 0 < count <= MAX_JOBS:
        raise InputError(f"tasks x agents x seeds must be from 1 to {MAX_JOBS:,}, not {count:,}")
    try:
        settings = json.loads(json.dumps(settings or {}))  # as a later command will read them
    except TypeError as error:
        raise InputError(f"settings are stored as JSON: {error}") from None
    pairs = _fitting(problems, recipes, quiet)
    own = registry.with_settings([recipe.on(problems[name]) for name, recipe in pairs], settings)
    chosen = [(name, problems[name], recipe) for (name, _), recipe in zip(pairs, own, strict=True)]
    for _, problem, recipe in {(r.name, r.variant): (n, p, r) for n, p, r in chosen}.values():
        if recipe.overrides:
            _try_settings(recipe, problem, steps)
    command = provenance.command()
    return [
        Job(name, problem, recipe, REFERENCE, 0, seed, command)
        if recipe.track == REFERENCE
        else Job(name, problem, recipe, track or recipe.track, steps, seed, command)
        for name, problem, recipe in chosen
        for seed in numbers
    ]


def _fitting(
    problems: dict[str, BaseProblem], recipes: list[AgentSpec], quiet: bool
) -> list[tuple[str, AgentSpec]]:
    pairs, left_out = [], defaultdict(list)
    for name, problem in problems.items():
        for recipe in recipes:
            if reason := recipe.why_unfit(problem):
                left_out[recipe.name, reason].append(name)
            else:
                pairs.append((name, recipe))
    lines = [
        f"{agent} is left out of {', '.join(names)}: {reason}"
        for (agent, reason), names in left_out.items()
    ]
    if not pairs:
        raise InputError("there is nothing to run; " + "; ".join(lines))
    for line in () if quiet else lines:
        warnings.warn(line, stacklevel=4)
    return pairs


def named_problems(tasks: Tasks) -> dict[str, BaseProblem]:
    chosen = SUITES.get(tasks, tasks) if isinstance(tasks, str) else tasks
    return _unique("task", [_named(task, name) for name, task in _items(chosen)])


def setting_value(text: str) -> Any:
    """JSON where it can be, with `/` for lists as in a spec, and else the text itself."""
    spelled = {"True": "true", "False": "false", "None": "null"}.get(text, text)
    for form in (spelled, f"0{spelled}", f"[{spelled.replace('/', ',')}]"):
        try:
            return json.loads(form)
        except (ValueError, RecursionError):
            continue
    return text


def _items(given: Any) -> list[tuple[str | None, Any]]:
    """Names and things, from one thing, a list of them or a dictionary."""
    if isinstance(given, Mapping):
        return [(str(name), item) for name, item in given.items()]
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return [(None, item) for item in (given if several else [given])]


def name_of(problem: BaseProblem) -> str:
    """A task's name if it is one, and else its description."""
    words = problem.in_words()
    for name, spec in TASKS.items():
        is_near = spec.get("delay") == str(getattr(problem, "delay", None)) or (
            spec.get("max_age", 0) == getattr(problem, "max_age", None)
        )
        if is_near and resolve_problem(name) == problem:
            return name
    return (
        words
        if ":" in words or "delay" in problem.spec
        else f"{words} [{digest(problem.spec)[:6]}]"
    )


def _named(task: Any, name: str | None) -> tuple[str, BaseProblem]:
    problem = resolve_problem(task)
    return name or name_of(problem), problem


def _unique(kind: str, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    things: dict[str, Any] = {}
    for name, thing in pairs:
        if things.setdefault(name, thing) != thing:
            raise InputError(f"two {kind}s are called {name!r}; name them with a dictionary")
    return things


def _try_settings(recipe: AgentSpec, problem: BaseProblem, steps: int) -> None:
    """A bad value should stop the command now, and not fail each run once a folder is claimed."""
    try:
        if learner := recipe.learner():
            learner(
                TrainingEnv(problem, steps), steps, 0, recipe.settings, recipe.overrides
            ).rehearse()
        elif recipe.track == REFERENCE and callable(recipe.source):
            recipe.source(problem, **recipe.settings)
    except Diverged:
        return  # which is a result, and each run's own to report
    except (
        ArithmeticError,
        AssertionError,
        AttributeError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise InputError(f"{recipe.name} cannot use {recipe.overrides}: {error}") from None


def is_built_in(agent: AgentSpec) -> bool:
    """Return whether an agent is one of our learners or references, and not a user's function."""
    return isinstance(agent.source, str) or agent.track == REFERENCE
