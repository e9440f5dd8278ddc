"""A job is everything that decides one run. `plan` makes the jobs that a user has asked for."""

import json
import warnings
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from aoi_agents import registry
from aoi_agents.learner import Diverged
from aoi_agents.registry import REFERENCE, AgentSpec
from aoi_agents.training_env import TRACKS, TrainingEnv
from aoi_gym import InputError, Scheduling
from aoi_gym.agent_api import BaseProblem, Json, check_integer, unknown_name_error
from aoi_training.results.records import Result, Results
from aoi_training.results.task_record import record_of
from aoi_training.run import provenance
from aoi_training.run.agent_code import AgentCode, record_code
from aoi_training.run.describing import describe
from aoi_training.run.naming import Agents, Tasks, by_unique_name, named_problems, names_and_items

STEPS = 100_000
"""The default budget of a run."""

MAX_STEPS = 10**9
MAX_JOBS = 100_000
MAX_SEED = 2**32 - 1  # NumPy's global generator takes nothing larger.

BENCH_AGENTS = ("ppo", "structured", "zero-wait", "whittle")
COMPARE_AGENTS = ("ppo", "structured", "zero-wait", "whittle", "max-age", "oracle")
"""The default agents. A waiting task skips those that only schedule, and the other way round."""

_WAITING_DEFAULTS = {"zero-wait"}
_SCHEDULING_DEFAULTS = {"whittle", "max-age"}


@dataclass(frozen=True)
class Job:
    """One agent to be trained on one task with one seed.

    Attributes:
        task: The name of the task.
        problem: Its problem.
        agent: The agent, with its settings.
        track: "blind", "priced" or "reference", as for `Result`.
        steps: The budget of environment steps.
        seed: The seed of all the run's randomness.
        command: The command line that asked for the run.
        code: The record of a user's own agent, or None for a built-in one.
        records_metrics: Whether to store a summary of a rollout, if the score is not exact or the
            policy cannot be stored. A study reads any metric from it later.
    """

    task: str
    problem: BaseProblem
    agent: AgentSpec
    track: str
    steps: int
    seed: int
    command: str = field(default_factory=provenance.command)
    code: AgentCode | None = None
    records_metrics: bool = False

    @property
    def settings(self) -> Json:
        """Every setting that the agent runs with, in the form that is stored."""
        if self.code is None:
            return self.agent.settings
        overrides = {name: describe(value) for name, value in self.agent.overrides.items()}
        return self.code.settings | overrides

    def results(self, **measured: Any) -> Results:
        """Return the results of this job, given the fields of its `Result` that were measured."""
        task = record_of(self.problem)
        run = Result(
            task=self.task,
            agent=self.agent.name,
            seed=self.seed,
            track=self.track,
            steps=self.steps,
            overrides=self.agent.overrides,
            optimum=task.optimum,
            against=task.against,
            model=task.model,
            preset=self.agent.variant,
            release=provenance.versions()["aoi-gym"],
            code_version=self.code.version if self.code else "",
            **measured,
        )
        return Results(
            runs=[run],
            tasks={self.task: task},
            settings={run.settings_key: self.settings},
            commands=[self.command],
            versions=[provenance.versions()],
        )


def plan(
    tasks: Tasks,
    agents: Agents,
    seeds: int | Iterable[int],
    steps: int,
    track: str | None,
    settings: Json | None,
    quiet: bool = False,
) -> list[Job]:
    """Return a job for each task, agent and seed, after every check that needs no training.

    The arguments are those of `bench`. An agent that does not fit a task is left out of it, with a
    warning unless `quiet` is true.
    """
    if track not in (None, *TRACKS):
        raise unknown_name_error("track", track, TRACKS)
    steps = check_integer("steps", steps, at_most=MAX_STEPS)
    seeds = _checked_seeds(seeds)
    problems = named_problems(tasks)
    found = [(registry.find(agent, name), agent) for name, agent in names_and_items(agents)]
    specs = by_unique_name("agent", [(spec.name, spec) for spec, _ in found])
    count = len(problems) * len(specs) * len(seeds)
    if not 0 < count <= MAX_JOBS:
        raise InputError(f"tasks x agents x seeds must be from 1 to {MAX_JOBS:,}, not {count:,}")
    try:
        # The agent gets the settings as a later command will read them, with lists for tuples.
        settings = json.loads(json.dumps(settings or {}))
    except TypeError as error:
        raise InputError(f"settings are stored as JSON: {error}") from None

    are_defaults = agents is BENCH_AGENTS or agents is COMPARE_AGENTS
    pairs = _pairs_that_fit(problems, list(specs.values()), are_defaults, quiet)
    configured = registry.with_settings([spec.on(problems[task]) for task, spec in pairs], settings)
    codes = {spec.name: code_of(spec, agent) for spec, agent in found}
    command = provenance.command()
    jobs = []
    tried = set()
    for (task, _), spec in zip(pairs, configured, strict=True):
        if spec.overrides and (spec.name, spec.variant) not in tried:
            tried.add((spec.name, spec.variant))
            _try_settings(spec, problems[task], steps)
        is_reference = spec.track == REFERENCE
        jobs += [
            Job(
                task=task,
                problem=problems[task],
                agent=spec,
                track=REFERENCE if is_reference else track or spec.track,
                steps=0 if is_reference else steps,
                seed=seed,
                command=command,
                code=codes.get(spec.name),
            )
            for seed in seeds
        ]
    return jobs


def code_of(agent: AgentSpec, as_given: Any) -> AgentCode | None:
    """Return the record of an agent that the user passed `as_given`, or None if it is built in."""
    if agent.built_in_name:
        return None
    assert callable(agent.source)
    return record_code(agent.source, as_given if isinstance(as_given, str) else None)


def _checked_seeds(seeds: int | Iterable[int]) -> list[int]:
    """Return the distinct seeds. A single number n stands for the seeds from 0 to n - 1."""
    if not isinstance(seeds, Iterable):
        seeds = range(check_integer("seeds", seeds, at_most=MAX_JOBS))
    checked = (check_integer("a seed", seed, at_least=0, at_most=MAX_SEED) for seed in seeds)
    return list(dict.fromkeys(checked))


def _pairs_that_fit(
    problems: dict[str, BaseProblem], agents: list[AgentSpec], are_defaults: bool, quiet: bool
) -> list[tuple[str, AgentSpec]]:
    """Pair each task's name with each agent that fits it, and warn of those that are left out."""
    pairs = []
    left_out = defaultdict(list)
    for task, problem in problems.items():
        other_model = _WAITING_DEFAULTS if isinstance(problem, Scheduling) else _SCHEDULING_DEFAULTS
        for agent in agents:
            if are_defaults and agent.name in other_model:
                continue
            reason = agent.why_unfit(problem)
            if reason is None:
                pairs.append((task, agent))
                continue
            if are_defaults and agent.name == "whittle":
                pairs.append((task, registry.find("lagrangian")))
                reason += "; lagrangian takes its place"
            left_out[agent.name, reason].append(task)
    lines = [
        f"{name} is left out of {', '.join(tasks)}: {reason}"
        for (name, reason), tasks in left_out.items()
    ]
    if not pairs:
        raise InputError("there is nothing to run; " + "; ".join(lines))
    if not quiet:
        for line in lines:
            warnings.warn(line, stacklevel=4)
    return pairs


def _try_settings(agent: AgentSpec, problem: BaseProblem, steps: int) -> None:
    """Run a built-in agent briefly, so that a bad setting stops the command before any run."""
    try:
        if agent.learner():
            agent.build_learner(TrainingEnv(problem, steps), steps, 0).try_settings()
        elif agent.track == REFERENCE and callable(agent.source):
            agent.source(problem, **agent.settings)
    except Diverged:
        return  # Divergence is a result, which each run reports for itself.
    except (
        ArithmeticError,
        AssertionError,
        AttributeError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise InputError(f"{agent.name} cannot use {agent.overrides}: {error}") from None
