"""Pictures of results: one task's comparison, and the report's grids and profiles."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from aoi_agents.registry import REFERENCE
from aoi_gym.arrays import Array, Json
from aoi_training.pictures import panels, style
from aoi_training.results import stats, summary
from aoi_training.results.records import Result, Results

Looks = Mapping[str, Json]


@style.themed()
def comparison(results: Results, task: str) -> Figure:
    runs = [run for run in results.runs if run.task == task]
    looks = style.looks(run.label for run in results.runs)
    key = {}
    for (label, track, _), seeds in summary.series(runs).items():
        if label != "oracle":
            gap = summary.percent(float(np.median(summary.gaps(seeds))))
            where = "" if track == REFERENCE else f", {track}"
            key[f"{style.text(label)}{where}: gap {gap}"] = looks[label]
    problem = results.tasks[task].problem
    title = style.text(problem if task == problem else f"{task}: {problem}", 105)
    figure, (left, right) = style.panels(2, 2, (5.4, 4), panels.POLICY_KEY | key, title)
    panels.policies(left, results.tasks[task], runs, looks)
    panels.curves(right, runs, looks)
    left.set_title("Learned and optimal waits")
    right.set_title("Gap to the optimum (median and range over seeds)")
    return figure


@style.themed()
def grid(results: Results, runs: list[Result], looks: Looks, kind: str) -> Figure:
    """One panel a task, of "policies" or of "curves"."""
    by_task = summary.grouped(runs, lambda run: run.task)
    key = _key([run.label for run in runs], looks)
    size = (3.1, 2.6) if len(by_task) > 2 else (5.4, 3.6)
    entries = panels.POLICY_KEY | key if kind == "policies" else key
    figure, every = style.panels(len(by_task), 4, size, entries)
    for axes, (task, own) in zip(every, by_task.items(), strict=True):
        if kind == "policies":
            panels.policies(axes, results.tasks[task], own, looks)
        else:
            panels.curves(axes, own, looks)
        axes.set_title(style.text(task, int(9 * size[0] - 3)))
    return figure


@style.themed()
def profiles(gaps: Mapping[str, Sequence[Array]], looks: Looks) -> Figure:
    figure, (axes,) = style.panels(1, 1, (7.5, 3.4), _key(list(gaps), looks))
    thresholds = np.geomspace(style.FLOOR, 20, 253)
    for n, (label, by_task) in enumerate(gaps.items()):
        if label != "oracle":
            shares = stats.profile(by_task, thresholds)
            axes.plot(thresholds, shares, markersize=4, markevery=(5 * n % 40, 40), **looks[label])
    style.gap_axis(axes, "x")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xlabel="gap", ylabel="runs within this gap")
    axes.set(xlim=thresholds[[0, -1]], ylim=(-0.02, 1.02))
    return figure


def _key(labels: list[str], looks: Looks) -> dict[str, Json]:
    return {style.text(label): looks[label] for label in labels if label != "oracle"}
