"""The report's pictures of many tasks: grids, profiles and final gaps."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from aoi_gym.agent_api import Json
from aoi_training.pictures import curves, schedules, style, waits
from aoi_training.results import stats, summary
from aoi_training.results.records import Result, Results

Looks = Mapping[str, Json]


@style.themed()
def grid(results: Results, runs: list[Result], looks: Looks, kind: str) -> Figure:
    """One panel a task, of "policies" or of "curves"."""
    by_task = summary.grouped(runs, lambda run: run.task)
    key = _key([run.label for run in runs], looks)
    size = (3.1, 2.6 + 0.4 * (kind == "policies")) if len(by_task) > 2 else (5.4, 3.6)
    records = [results.tasks[task] for task in by_task]
    yardsticks = " or ".join(dict.fromkeys(schedules.yardstick(one) for one in records))
    own_key = {yardsticks: Patch(color=style.SAND)} if records[0].sources else waits.KEY
    entries = own_key | key if kind == "policies" else key
    figure, every = style.panels(len(by_task), 4, size, entries)
    for axes, (task, own) in zip(every, by_task.items(), strict=True):
        if kind == "curves":
            curves.draw(axes, own, looks)
        elif results.tasks[task].sources:
            schedules.by_source(axes, results.tasks[task], own, looks, "ages")
        else:
            waits.draw(axes, results.tasks[task], own, looks)
        axes.set_title(style.text(task, int(9 * size[0] - 3)))
    return figure


@style.themed()
def profiles(gaps: Mapping[str, stats.Gaps], looks: Looks, gap_name: str) -> Figure:
    figure, (axes,) = style.panels(1, 1, (7.5, 3.4), _key(list(gaps), looks))
    thresholds = np.geomspace(style.FLOOR, 20, 253)
    for n, (label, by_task) in enumerate(gaps.items()):
        if label != "oracle":
            shares, low, high = stats.profile(by_task, thresholds)
            marked = slice(5 * n % 40, None, 40)
            axes.vlines(
                thresholds[marked], low[marked], high[marked], looks[label]["color"], lw=1.1
            )
            axes.plot(thresholds, shares, markersize=4, markevery=marked, **looks[label])
    style.gap_axis(axes, "x")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xlabel=gap_name, ylabel="runs within this gap")
    axes.set(xlim=thresholds[[0, -1]], ylim=(-0.02, 1.02))
    return figure


@style.themed()
def final_gaps(
    gaps: Mapping[str, Mapping[str, stats.Estimate]], labels: list[str], looks: Looks
) -> Figure:
    """A panel for each suite, with a row for each agent."""
    labels = [label for label in labels if label != "oracle"] or labels
    names = [style.text(label, 30) for label in labels]
    figure, every = style.panels(
        len(gaps), 4, (3.4, 1.1 + 0.27 * len(labels)), {}, indent=0.075 * max(map(len, names)) - 0.5
    )
    drawn = [
        one for by_agent in gaps.values() for label, one in by_agent.items() if label in labels
    ]
    ends = np.nan_to_num([*drawn, (0.1,) * 3], nan=0.1).clip(style.FLOOR, 1e3)
    for axes, (title, by_agent) in zip(every, gaps.items(), strict=True):
        shown = {label: by_agent[label] for label in labels if label in by_agent}
        for label, estimate in shown.items():
            value, low, high = np.clip(estimate, style.FLOOR, 1e3)
            row, colour = labels.index(label), looks[label]["color"]
            axes.hlines(row, low, high, colour, linewidth=2.5, alpha=0.6)
            axes.plot(value, row, "o", color=colour, markersize=4.5)
            place, figures = (np.fmax(value, high), row), summary.percent(estimate.value)
            axes.annotate(figures, place, (6, -3), textcoords="offset points", fontsize=8.5)
        style.gap_axis(axes, "x")
        axes.xaxis.get_major_locator().set_params(numticks=5)  # type: ignore[call-arg]
        axes.set_yticks(range(len(labels)), names if axes is every[0] else [""] * len(names))
        axes.set(xlim=(ends.min() / 2, ends.max() * 12), ylim=(len(labels) - 0.4, -0.6))
        axes.set(title=style.text(title, 34), xlabel="gap")
    return figure


def _key(labels: list[str], looks: Looks) -> dict[str, Json]:
    return {style.text(label): looks[label] for label in labels if label != "oracle"}
