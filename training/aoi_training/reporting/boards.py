"""Leaderboards, each of which ranks only agents that ran the same tasks.

Agents are ranked by their gap, which is the relative excess of their penalty over the optimum.
"""

import math
from dataclasses import dataclass

import numpy as np

from aoi_agents.references.table import REFERENCES
from aoi_agents.registry import REFERENCE
from aoi_gym.experiment_api import DISJOINT_SUITES, TASKS
from aoi_training.results import stats, summary
from aoi_training.results.records import Result

_MAX_TASKS_IN_TITLE = 8
_MAX_COMPARED = 12  # This many of a board's best agents are compared in pairs.


@dataclass(frozen=True)
class Entry:
    """One agent's row on a leaderboard.

    Attributes:
        label: The agent's label.
        setting: Its track and budget in words.
        is_reference: Whether it is a reference policy, which does not learn.
        gaps: The gap of each of its runs on the board's tasks.
        interquartile_mean: The interquartile mean of those gaps.
        median: Their median.
        worst_task: The task on which its median gap is the highest.
        worst_median: That median gap.
        steps_to_1_percent: The median steps to a gap of 1%, which is infinite if half of the runs
            never get there.
        reached: How many runs get there.
        violations: How many runs break the rate cap.
        worst_violation: The largest excess over the rate cap, as a fraction of the cap.
        seconds: The median time of training.
        seeds: The number of seeds on the task that has the fewest.
        runs: The number of runs on all tasks together.
        failed: How many of them failed.
        unranked: How a run saw more of the environment than its budget allows, or None.
    """

    label: str
    setting: str
    is_reference: bool
    gaps: stats.Gaps
    interquartile_mean: stats.Estimate
    median: stats.Estimate
    worst_task: str
    worst_median: float
    steps_to_1_percent: float
    reached: int
    violations: int
    worst_violation: float
    seconds: float
    seeds: int
    runs: int
    failed: int
    unranked: str | None

    def is_comparable(self, other: "Entry") -> bool:
        """Say whether two agents had the same track and budget, or one of them needs neither."""
        return self.setting == other.setting or self.is_reference or other.is_reference


@dataclass(frozen=True)
class Board:
    """The agents that ran one set of tasks.

    Attributes:
        title: The name of the suite, or a list of the tasks.
        entries: The agents from the best to the worst, and then the unranked ones.
        duplicates: For each reference policy that is left off, the one whose gaps it equals.
        gap_name: What to call the gaps, "gap" or "gap to the bound".
    """

    title: str
    entries: list[Entry]
    duplicates: dict[str, str]
    gap_name: str

    def entry(self, label: str) -> Entry | None:
        """Return an agent's entry, or None if it is not on this board."""
        return next((entry for entry in self.entries if entry.label == label), None)

    def improvements(self, labels: list[str]) -> dict[str, list[stats.Estimate | None]]:
        """Estimate the probability that each of these agents improves on each of them.

        There is no estimate for an agent against itself, nor across tracks or budgets.
        """
        ranked = [entry for entry in self.entries if entry.label in labels and not entry.unranked]
        compared = ranked[:_MAX_COMPARED]
        return {
            one.label: [
                stats.probability_of_improvement(one.gaps, other.gaps)
                if other is not one and one.is_comparable(other)
                else None
                for other in compared
            ]
            for one in compared
        }


def sections(runs: list[Result]) -> dict[str, list[Result]]:
    """Split runs by their kind of problem, track and budget, and return each part by its heading.

    A part also gets the runs of reference policies on its tasks.
    """
    prefixes = {"waiting": "", "scheduling": "several sources, "}
    return {
        prefix + setting: group
        for model, prefix in prefixes.items()
        for setting, group in _by_setting([run for run in runs if run.model == model]).items()
    }


def boards(runs: list[Result]) -> list[Board]:
    """Build a section's boards: one for each set of tasks that a learner ran within a suite.

    If the user has learners of their own, only their sets of tasks get boards. The published
    learners then appear on those boards.
    """
    agents = {
        label: summary.grouped(group, lambda run: run.task)
        for label, group in summary.grouped(runs, lambda run: run.label).items()
    }
    learning = [run for run in runs if run.track != REFERENCE]
    deciding_runs = [run for run in learning if not run.published] or learning or runs
    deciding_labels = {run.label for run in deciding_runs}
    gap_names = {run.task: run.gap_name for run in runs}
    users_tasks = tuple(sorted(gap_names.keys() - set(TASKS)))

    found = []
    for suite_name, suite in [*DISJOINT_SUITES.items(), ("", users_tasks)]:
        # Gaps to the optimum and gaps to a bound are never pooled.
        for gap_name in sorted(set(gap_names.values())):
            alike = [task for task in suite if gap_names.get(task) == gap_name]
            task_sets = {
                tuple(task for task in alike if task in agents[label]) for label in deciding_labels
            }
            for tasks in sorted(filter(None, task_sets), key=lambda tasks: (-len(tasks), tasks)):
                title = f"{suite_name} suite" if suite_name and tasks == suite else _listed(tasks)
                found.append(_board(title, tasks, agents, gap_name))
    return found


def _by_setting(runs: list[Result]) -> dict[str, list[Result]]:
    """Group runs by track and budget, and add to each group the reference policies on its tasks."""
    groups = summary.grouped(runs, lambda run: (run.track, run.steps))
    references = groups.pop((REFERENCE, 0), [])
    found = {}
    for track, steps in sorted(groups, key=lambda key: (key[0], -key[1])):
        tasks = {run.task for run in groups[track, steps]}
        on_same_tasks = [run for run in references if run.task in tasks]
        found[summary.setting(track, steps)] = groups[track, steps] + on_same_tasks
    learned_tasks = {run.task for group in groups.values() for run in group}
    if remaining := [run for run in references if run.task not in learned_tasks]:
        found[summary.setting(REFERENCE, 0)] = remaining
    return found


def _listed(tasks: tuple[str, ...]) -> str:
    return ", ".join(tasks) if len(tasks) <= _MAX_TASKS_IN_TITLE else f"{len(tasks)} tasks"


def _board(
    title: str, tasks: tuple[str, ...], agents: dict[str, dict[str, list[Result]]], gap_name: str
) -> Board:
    """Rank the agents that ran all of these tasks. `agents` holds runs by label, then by task."""
    entries = [
        _entry(label, {task: by_task[task] for task in tasks})
        for label, by_task in agents.items()
        if by_task.keys() >= set(tasks)
    ]
    duplicates = _duplicates(entries)
    entries = [entry for entry in entries if entry.label not in duplicates]
    entries.sort(key=lambda one: (bool(one.unranked), one.interquartile_mean.value, one.label))
    suffix = "" if gap_name == "gap" else ", to a bound"
    return Board(title + suffix, entries, duplicates, gap_name)


def _duplicates(entries: list[Entry]) -> dict[str, str]:
    """Map each reference policy to a simpler one that has the same gap on every task, if any."""
    simplicity = {label: rank for rank, label in enumerate(["oracle", *REFERENCES])}
    simplicity["oracle"] = 0  # `REFERENCES` lists the oracle too, but it must come first.
    references = [entry for entry in entries if entry.is_reference]
    references.sort(key=lambda entry: simplicity.get(entry.label, math.inf))
    simplest: dict[tuple[float, ...], str] = {}
    duplicates = {}
    for entry in references:
        gaps = tuple(round(task[stats.ANY_SEED], 5) for task in entry.gaps)
        if simplest.setdefault(gaps, entry.label) != entry.label:
            duplicates[entry.label] = simplest[gaps]
    return duplicates


def _entry(label: str, by_task: dict[str, list[Result]]) -> Entry:
    runs = [run for group in by_task.values() for run in group]
    gaps = summary.table(runs)
    medians = {task: float(np.median(summary.gaps(group))) for task, group in by_task.items()}
    worst_task = max(medians, key=lambda task: medians[task])
    steps = [run.steps_to_1_percent for run in runs]
    violations = [run.cap_violation for run in runs if run.cap_violation > 0]
    return Entry(
        label=label,
        setting=summary.setting(runs[0].track, runs[0].steps),
        is_reference=runs[0].track == REFERENCE,
        gaps=gaps,
        interquartile_mean=stats.interquartile_mean(gaps),
        median=stats.median(gaps),
        worst_task=worst_task,
        worst_median=medians[worst_task],
        steps_to_1_percent=float(np.median([math.inf if n is None else n for n in steps])),
        reached=sum(n is not None for n in steps),
        violations=len(violations),
        worst_violation=max(violations, default=0.0),
        seconds=summary.median_of(runs, "seconds"),
        seeds=summary.fewest_seeds(runs),
        runs=len(runs),
        failed=sum(bool(run.error) for run in runs),
        unranked=next((run.unranked for run in runs if run.unranked), None),
    )
