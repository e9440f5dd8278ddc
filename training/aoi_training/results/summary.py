"""Group runs for comparison, and format their figures.

Runs with different tracks or budgets are never pooled. `Result` explains the track and the gap.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np

from aoi_agents.registry import REFERENCE
from aoi_gym.agent_api import Array, Json
from aoi_training.results import stats
from aoi_training.results.records import Result

K = TypeVar("K")


@dataclass(frozen=True)
class TaskSummary:
    """The runs of one agent on one task, as a cell of a table shows them.

    Attributes:
        median: The median gap over the seeds. A failed run counts as an infinite gap.
        best: The lowest gap of any seed.
        worst: The highest gap of any seed.
        seeds: The number of runs.
        failed: How many of them failed.
        is_reference: Whether the agent is a reference policy, which does not learn.
        violation: The median excess of the update rate over the rate cap, as a fraction of the cap.
        regret: The median regret of training.
        regret_range_in_words: The range of that regret over the seeds, or "" if they all agree.
        by_regret: Whether a gap was estimated from a rollout's regret, and so is not exact.
        unranked: Whether a run saw more of the environment than its budget allows.
        has_notes: Whether a score came with a warning.
    """

    median: float
    best: float
    worst: float
    seeds: int
    failed: int
    is_reference: bool
    violation: float
    regret: float
    regret_range_in_words: str
    by_regret: bool
    unranked: bool
    has_notes: bool

    @classmethod
    def of(cls, runs: list[Result]) -> Self:
        """Summarise runs that differ only in their seeds."""
        values = gaps(runs)
        regrets = [run.regret for run in runs if not math.isnan(run.regret)] or [math.nan]
        return cls(
            median=float(np.median(values)),
            best=float(values.min()),
            worst=float(values.max()),
            seeds=len(runs),
            failed=sum(bool(run.error) for run in runs),
            is_reference=runs[0].track == REFERENCE,
            violation=median_of(runs, "cap_violation"),
            regret=median_of(runs, "regret"),
            regret_range_in_words=_from_to(min(regrets), max(regrets), amount),
            by_regret=any(run.method == "regret" for run in runs),
            unranked=any(run.unranked for run in runs),
            has_notes=any(run.notes for run in runs),
        )

    @property
    def range_in_words(self) -> str:
        """The range over the seeds, or nothing if its ends look the same."""
        return _from_to(self.best, self.worst)

    @property
    def seeds_in_words(self) -> str:
        """The number of seeds, or nothing for a reference policy, which needs only one."""
        return "" if self.is_reference else counted(self.seeds, "seed")


def grouped(runs: Iterable[Result], key: Callable[[Result], K]) -> dict[K, list[Result]]:
    """Group runs by a key, in the order in which the keys first appear."""
    groups = defaultdict(list)
    for run in runs:
        groups[key(run)].append(run)
    return dict(groups)


def series(runs: Iterable[Result]) -> dict[tuple[str, str, int], list[Result]]:
    """Group runs by their agent's label, their track and their budget of steps."""
    return grouped(runs, lambda run: (run.label, run.track, run.steps))


def task_summaries(runs: Iterable[Result]) -> dict[tuple[str, str], TaskSummary]:
    """Summarise each pair of a task and a label. A label must have only one track and budget."""
    groups = grouped(runs, lambda run: (run.task, run.label))
    return {key: TaskSummary.of(group) for key, group in groups.items()}


def task_rows(runs: Iterable[Result]) -> list[Json]:
    """Return a row for each task and agent, as the commands give it under `--json`.

    `low` and `high` follow the rule of `stats`, and `spread` says what they are.
    """
    rows = []
    groups = grouped(runs, lambda run: (run.task, run.label, run.track, run.steps))
    for (task, label, track, steps), group in groups.items():
        cell, median = TaskSummary.of(group), stats.median(table(group))
        names = {"task": task, "agent": label, "track": track, "steps": steps}
        counts = {"seeds": cell.seeds, "failed": cell.failed}
        extremes = {"median_gap": cell.median, "best_gap": cell.best, "worst_gap": cell.worst}
        ends = {"low": median.low, "high": median.high, "spread": median.spread}
        rows.append(names | counts | extremes | ends)
    return rows


def gaps(runs: Iterable[Result]) -> Array:
    """Return the gap of each run, which is infinite for a failed one."""
    return np.array([math.inf if math.isnan(run.gap) else run.gap for run in runs])


def table(runs: Iterable[Result]) -> stats.Gaps:
    """Arrange one agent's gaps as the functions of `stats` take them: by task, then by seed."""
    by_task = []
    for group in grouped(runs, lambda run: run.task).values():
        if group[0].track == REFERENCE:
            by_task.append({stats.ANY_SEED: float(np.median(gaps(group)))})
        else:
            seeds = [run.seed for run in group]
            by_task.append(dict(zip(seeds, gaps(group).tolist(), strict=True)))
    return by_task


def fewest_seeds(runs: Iterable[Result]) -> int:
    """Count one agent's runs on the task where it has the fewest."""
    return min(Counter(run.task for run in runs).values())


def median_of(runs: Iterable[Result], name: str) -> float:
    """Return the median of a field, over the runs that have it and did not fail."""
    values = [getattr(run, name) for run in runs if not run.error]
    values = [value for value in values if not math.isnan(value)]
    return float(np.median(values)) if values else math.nan


def notes(runs: Iterable[Result]) -> dict[tuple[str, str, str], int]:
    """Count the seeds for each combination of a task, an agent's label and a warning."""
    return Counter((run.task, run.label, note) for run in runs for note in run.notes)


def setting(track: str, steps: int) -> str:
    """Describe a track and a budget, as in "blind track, 100,000 steps"."""
    return "reference policies" if track == REFERENCE else f"{track} track, {steps:,} steps"


def counted(count: int, noun: str) -> str:
    """Write a count with its noun, as in "1 seed" and "2,000 runs"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def spread_in_words(gap: stats.Estimate) -> str:
    """Describe the ends of an estimated gap and what they are, or nothing if they look the same."""
    ends = _from_to(gap.low, gap.high)
    meaning = "95% interval" if gap.spread == "interval" else "range"
    return f"{meaning} {ends}" if ends else ""


def percent(fraction: float) -> str:
    """Format a gap as a percentage, with about three significant digits."""
    if not math.isfinite(fraction):
        return "-" if math.isnan(fraction) else "\u221e"
    size = abs(100 * fraction)
    if size >= 1e5:
        return f"{100 * fraction:.1e}%"
    decimals = 0 if size >= 100 else 1 if size >= 10 else 2 if size >= 0.1 else 3
    return f"{100 * fraction:z,.{decimals}f}%"


def amount(value: float) -> str:
    """Format a number to three significant digits, with no exponent below a billion."""
    if not math.isfinite(value):
        return percent(value)  # This gives a dash or the sign for infinity, with no percent sign.
    three_digits = f"{value:.3g}"
    return f"{float(three_digits):,.0f}" if 100 <= value < 1e9 else three_digits


def _from_to(low: float, high: float, written: Callable[[float], str] = percent) -> str:
    return "" if written(low) == written(high) else f"{written(low)} to {written(high)}"
