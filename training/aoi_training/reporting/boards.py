"""Leaderboards. Agents are ranked only against those that ran the same tasks, track and budget."""

import math
from dataclasses import dataclass

import numpy as np

from aoi_agents.references.table import REFERENCES
from aoi_agents.registry import REFERENCE
from aoi_gym.experiment_api import OWN_SUITES, TASKS
from aoi_training.results import stats, summary
from aoi_training.results.records import Result


@dataclass(frozen=True)
class Entry:
    """One agent on one board."""

    label: str
    is_reference: bool
    gaps: stats.Gaps
    interquartile_mean: stats.Estimate
    median: stats.Estimate
    worst_task: str
    worst_median: float
    steps_to_1_percent: float  # the median; infinite if most runs never get there
    reached: int
    violations: int
    worst_violation: float
    seconds: float
    runs: int
    failed: int
    unranked: str | None  # why, if a run had more to learn from than its budget


@dataclass(frozen=True)
class Board:
    title: str
    entries: list[Entry]  # best first, and the unranked last
    duplicates: dict[str, str]  # references that are left off, and the one that each equals
    gap_name: str


def sections(runs: list[Result]) -> dict[str, list[Result]]:
    """The runs of each model, track and budget, each with the reference policies on its tasks."""
    models = {"waiting": "", "scheduling": "several sources, "}
    return {
        prefix + name: own
        for model, prefix in models.items()
        for name, own in _by_setting([run for run in runs if run.model == model]).items()
    }


def _by_setting(runs: list[Result]) -> dict[str, list[Result]]:
    groups = summary.grouped(runs, lambda run: (run.track, run.steps))
    references = groups.pop((REFERENCE, 0), [])
    found = {}
    for track, steps in sorted(groups, key=lambda key: (key[0], -key[1])):
        tasks = {run.task for run in groups[track, steps]}
        beside = [run for run in references if run.task in tasks]
        found[summary.setting(track, steps)] = groups[track, steps] + beside
    covered = {run.task for group in groups.values() for run in group}
    if alone := [run for run in references if run.task not in covered]:
        found[summary.setting(REFERENCE, 0)] = alone
    return found


def boards(runs: list[Result]) -> list[Board]:
    """For one section: a board for each set of tasks that an agent ran within a suite."""
    agents = {
        label: summary.grouped(own, lambda run: run.task)
        for label, own in summary.grouped(runs, lambda run: run.label).items()
    }
    learners = dict.fromkeys(run.label for run in runs if run.track != REFERENCE) or agents
    gap_names = {run.task: run.gap_name for run in runs}
    others = sorted(gap_names.keys() - set(TASKS))
    # The two kinds of gap are never pooled.
    groups = [
        (name, tuple(task for task in suite if gap_names.get(task, kind) == kind), suite)
        for name, suite in (*OWN_SUITES.items(), ("", tuple(others)))
        for kind in sorted(set(gap_names.values()))
    ]
    found = []
    for name, suite, whole in groups:
        sets = {tuple(task for task in suite if task in agents[label]) for label in learners}
        for tasks in sorted(filter(None, sets), key=lambda tasks: (-len(tasks), tasks)):
            entries = [
                _entry(label, {task: by_task[task] for task in tasks})
                for label, by_task in agents.items()
                if by_task.keys() >= set(tasks)
            ]
            duplicates = _duplicates(entries)
            entries = [entry for entry in entries if entry.label not in duplicates]
            entries.sort(key=lambda e: (bool(e.unranked), e.interquartile_mean.value, e.label))
            listed = ", ".join(tasks) if len(tasks) <= 8 else f"{len(tasks)} tasks"
            title = f"{name} suite" if name and tasks == whole else listed
            gap_name = gap_names[tasks[0]]
            title += "" if gap_name == "gap" else ", to a bound"
            found.append(Board(title, entries, duplicates, gap_name))
    return found


def _duplicates(entries: list[Entry]) -> dict[str, str]:
    """Of references with the same gap on every task, the plainest stays."""
    plainest = ["oracle", *REFERENCES]
    references = [entry for entry in entries if entry.is_reference]
    references.sort(key=lambda e: plainest.index(e.label) if e.label in plainest else len(plainest))
    first: dict[tuple[float, ...], str] = {}
    for entry in references:
        first.setdefault(_signature(entry), entry.label)
    return {e.label: first[_signature(e)] for e in references if first[_signature(e)] != e.label}


def _signature(entry: Entry) -> tuple[float, ...]:
    return tuple(round(min(task.values()), 5) for task in entry.gaps)


def _entry(label: str, by_task: dict[str, list[Result]]) -> Entry:
    runs = [run for own in by_task.values() for run in own]
    gaps = summary.table(runs)
    medians = {task: float(np.median(summary.gaps(own))) for task, own in by_task.items()}
    worst = max(medians, key=lambda task: medians[task])
    steps = [math.inf if (n := run.steps_to_1_percent) is None else n for run in runs]
    violations = [run.cap_violation for run in runs if run.cap_violation > 0]
    return Entry(
        label=label,
        is_reference=runs[0].track == REFERENCE,
        gaps=gaps,
        interquartile_mean=stats.interquartile_mean(gaps),
        median=stats.median(gaps),
        worst_task=worst,
        worst_median=medians[worst],
        steps_to_1_percent=float(np.median(steps)),
        reached=int(np.isfinite(steps).sum()),
        violations=len(violations),
        worst_violation=max(violations, default=0.0),
        seconds=summary.median_of(runs, "seconds"),
        runs=len(runs),
        failed=sum(bool(run.error) for run in runs),
        unranked=next((run.unranked for run in runs if run.unranked), None),
    )
