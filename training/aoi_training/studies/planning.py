"""Turning a study into the jobs of an ordinary sweep.

A *study* varies one parameter, its *key*. A *sweep* runs some agents on some tasks with some seeds,
and a *job* is one such run.

If the key belongs to the problem, each value is a task of one sweep, named like "loss=0.2". If it
is a setting or the budget, each value has a sweep of its own in a subfolder, because within one
sweep an agent always has the same settings and budget. Agents that such a key does not affect run
only once, in the study's own folder.
"""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from aoi_agents.registry import REFERENCE
from aoi_gym import InputError
from aoi_gym.agent_api import BaseProblem, Json
from aoi_training.results.task_record import record_of
from aoi_training.run.folder import slug
from aoi_training.run.job import COMPARE_AGENTS, STEPS, Job, plan
from aoi_training.run.naming import Agents, name_of
from aoi_training.studies.template import ProblemTemplate
from aoi_training.studies.variation import Variation
from aoi_training.sweeps.sweep import Progress


@dataclass(frozen=True)
class Request:
    """Who is to be trained, how and where. The attributes are the arguments of `bench`."""

    agents: Agents
    seeds: int | Iterable[int]
    steps: int = STEPS
    track: str | None = None
    settings: Json | None = None
    jobs: int | None = None
    cluster: str | None = None
    timeout: float | None = None
    progress: Progress | None = None

    def jobs_on(self, problems: dict[str, BaseProblem]) -> list[Job]:
        """Plan the jobs on some problems, such that any metric can be read from their runs."""
        planned = plan(problems, self.agents, self.seeds, self.steps, self.track, self.settings)
        return [replace(job, records_metrics=True) for job in planned]


@dataclass
class Point:
    """One value of a study.

    Attributes:
        value: The value of the key.
        problem: The problem at this value, or None if it is ill-posed.
        why_ill_posed: The reason for that.
        jobs: The jobs whose runs give the curves their points here.
    """

    value: Any
    problem: BaseProblem | None = None
    why_ill_posed: str = ""
    jobs: list[Job] = field(default_factory=list)


@dataclass(frozen=True)
class Plan:
    """Everything that a study will run.

    Attributes:
        key: The key that is varied, or None.
        points: A point for each value.
        sweeps: The jobs of each sweep by its subfolder, which is "" for the study's own folder.
        request: What the user asked for.
    """

    key: str | None
    points: list[Point]
    sweeps: dict[str, list[Job]]
    request: Request

    @property
    def agents(self) -> list[str]:
        """The names of the agents that run at any value."""
        return list(dict.fromkeys(job.agent.name for point in self.points for job in point.jobs))


def plan_one_point(task: str, problem: BaseProblem, request: Request) -> Plan:
    """Plan a comparison that varies nothing, but has a metric."""
    jobs = request.jobs_on({task: problem})
    return Plan(None, [Point(None, problem, jobs=jobs)], {"": jobs}, request)


def plan_study(
    name: str | None, template: ProblemTemplate, variation: Variation, request: Request
) -> Plan:
    """Make the problem and the jobs of each value, after every check that needs no training."""
    if variation.changes_problem:
        return _vary_problem(template, variation, request)
    problem = template.build()
    return _vary_training(name or name_of(problem), problem, variation, request)


def _vary_problem(template: ProblemTemplate, variation: Variation, request: Request) -> Plan:
    template.require_key(variation.key)
    points = {}
    for value in variation.values:
        try:
            problem = template.build(variation.key, value)
            record_of(problem)  # Some problems turn out to be ill-posed only when they are solved.
            points[variation.name(value)] = Point(value, problem)
        except InputError as error:
            points[variation.name(value)] = Point(value, why_ill_posed=str(error))
    problems = {task: point.problem for task, point in points.items() if point.problem}
    if not problems:
        task, first = next(iter(points.items()))
        raise InputError(
            f"the problem is ill-posed at every value; at {task}, {first.why_ill_posed}"
        )

    jobs = _needed(request.jobs_on(problems), request)
    for job in jobs:
        points[job.task].jobs.append(job)
    return Plan(variation.key, list(points.values()), {"": jobs}, request)


def _vary_training(task: str, problem: BaseProblem, variation: Variation, request: Request) -> Plan:
    points: list[Point] = []
    sweeps: dict[str, list[Job]] = {}
    for value in variation.values:
        if variation.setting is None:
            at_value = replace(request, steps=value)
        else:
            # Of two settings for one agent the later wins, so the varied one must come last.
            others = {k: v for k, v in (request.settings or {}).items() if k != variation.setting}
            at_value = replace(request, settings=others | {variation.setting: value})
        with warnings.catch_warnings(action="ignore" if points else None):  # They would repeat.
            jobs = _needed(at_value.jobs_on({task: problem}), request)
        affected = [job for job in jobs if _is_affected(job, variation)]
        if not affected:
            raise InputError(f"{variation.key} changes none of these agents; add one that learns")
        sweeps.setdefault("", [job for job in jobs if not _is_affected(job, variation)])
        sweeps[slug(variation.name(value))] = affected
        order = list(dict.fromkeys(job.agent.name for job in jobs))
        shown = sorted(affected + sweeps[""], key=lambda job: order.index(job.agent.name))
        points.append(Point(value, problem, jobs=shown))
    if not sweeps[""]:
        del sweeps[""]
    return Plan(variation.key, points, sweeps, request)


def _is_affected(job: Job, variation: Variation) -> bool:
    """Return whether a job depends on the setting or the budget that is varied."""
    if variation.setting is None:
        return job.track != REFERENCE
    agent, _, setting = variation.setting.rpartition(".")
    return setting in job.agent.overrides and agent.lower() in ("", job.agent.name.lower())


def _needed(jobs: list[Job], request: Request) -> list[Job]:
    """Keep one seed of each reference policy, and drop `oracle` unless the user chose the agents.

    A study always has a curve for the optimum, which `oracle` would only repeat.
    """
    return [
        job
        for job in jobs
        if (job.track != REFERENCE or job.seed == jobs[0].seed)
        and not (request.agents is COMPARE_AGENTS and job.agent.name == "oracle")
    ]
