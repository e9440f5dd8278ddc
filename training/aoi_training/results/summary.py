"""Runs, grouped for comparison. Tracks and budgets are never pooled."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from aoi_agents.registry import REFERENCE
from aoi_gym.agent_api import Array
from aoi_training.results.records import Result

K = TypeVar("K")


def grouped(runs: Iterable[Result], key: Callable[[Result], K]) -> dict[K, list[Result]]:
    groups = defaultdict(list)
    for run in runs:
        groups[key(run)].append(run)
    return dict(groups)


def series(runs: Iterable[Result]) -> dict[tuple[str, str, int], list[Result]]:
    """By agent, track and budget."""
    return grouped(runs, lambda run: (run.label, run.track, run.steps))


def setting(track: str, steps: int) -> str:
    return "reference policies" if track == REFERENCE else f"{track} track, {steps:,} steps"


def gaps(runs: Iterable[Result]) -> Array:
    """Infinite for a failed run."""
    return np.array([math.inf if math.isnan(run.gap) else run.gap for run in runs])


def table(runs: Iterable[Result]) -> list[dict[int, float]]:
    """For each task, the gap of each seed."""
    by_task = grouped(runs, lambda run: run.task).values()
    return [
        dict(zip((run.seed for run in own), gaps(own).tolist(), strict=True)) for own in by_task
    ]


def median_of(runs: Iterable[Result], name: str) -> float:
    """Of a field, over the runs that have it and did not fail."""
    values = [getattr(run, name) for run in runs if not run.error]
    values = [value for value in values if not math.isnan(value)]
    return float(np.median(values)) if values else math.nan


def notes(runs: Iterable[Result]) -> dict[tuple[str, str, str], int]:
    """How many seeds of each task and agent came with each warning."""
    return Counter((run.task, run.label, note) for run in runs for note in run.notes)


def percent(fraction: float) -> str:
    """A gap, to the digits that matter."""
    if not math.isfinite(fraction):
        return "-" if math.isnan(fraction) else "\u221e"
    size = abs(100 * fraction)
    if size >= 1e5:
        return f"{100 * fraction:.1e}%"
    digits = 0 if size >= 100 else 1 if size >= 10 else 2 if size >= 0.1 else 3
    return f"{100 * fraction:z,.{digits}f}%"


def amount(value: float) -> str:
    """To three digits."""
    if not math.isfinite(value):
        return percent(value)
    return f"{float(f'{value:.3g}'):,.0f}" if 100 <= value < 1e9 else f"{value:.3g}"
