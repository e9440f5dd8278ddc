"""The two panels of a task: learned against optimal waits, and the gap against steps."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from aoi_agents.registry import REFERENCE
from aoi_gym.arrays import Json
from aoi_training.pictures import style
from aoi_training.results import summary
from aoi_training.results.records import Result
from aoi_training.results.task_record import TaskRecord

OPTIMAL: Json = {"color": "black", "linewidth": 4.5, "alpha": 0.35, "solid_capstyle": "butt"}
POLICY_KEY = {"optimal": OPTIMAL, "how often a delay occurs": Patch(color=style.SAND)}


def policies(axes: Axes, task: TaskRecord, runs: list[Result], looks: Mapping[str, Json]) -> None:
    """Each agent's median wait over seeds, with their range, on the optimal one."""
    count = len(task.waits)
    places = np.arange(count) if task.discrete else np.array(task.observations)[:, -1]
    width = 0.8 if task.discrete else places[1] - places[0]
    # The distribution is scaled to the lower part of the panel: only its shape matters.
    heights = np.array(task.probabilities)
    heights[0] *= 1 if task.discrete else 2  # half of a grid's first cell lies below every delay
    heights *= 0.6 / (heights.max() or 1)
    backdrop: Json = {"color": style.SAND, "zorder": 0.6, "transform": axes.get_xaxis_transform()}
    if task.discrete:
        axes.bar(places, heights, width, **backdrop)
        axes.hlines(task.waits, places - width / 2, places + width / 2, "black", lw=4.5, alpha=0.35)
        names = [", ".join(f"{delay:.3g}" for delay in row[-4:]) for row in task.observations]
        axes.set_xticks(places, names, rotation=60 * (sum(map(len, names)) > 26))
        axes.grid(axis="x", visible=False)
    else:
        axes.fill_between(places, heights, step="mid", **backdrop)
        axes.plot(places, task.waits, **OPTIMAL)
        axes.set_xlim(places[0], places[-1])

    drawn = summary.series(run for run in runs if not run.error and run.agent != "oracle")
    top = max(task.waits)
    for n, ((label, *_), seeds) in enumerate(drawn.items()):
        low, middle, high = np.quantile([run.waits for run in seeds], [0, 0.5, 1], axis=0)
        look, top = looks[label], max(top, middle.max())
        if task.discrete:
            beside = places + 0.7 * width * ((n + 0.5) / len(drawn) - 0.5)
            axes.vlines(beside, low, high, look["color"], linewidth=1.2)
            axes.plot(beside, middle, color=look["color"], marker=look["marker"], ms=5, ls="none")
        else:
            axes.fill_between(places, low, high, color=look["color"], alpha=0.15, linewidth=0)
            axes.plot(places, middle, markersize=3.5, markevery=(n % 8, 8), **look)
    top = top or max(row[-1] for row in task.observations) or 1
    axes.set_ylim(-0.04 * top, 1.15 * top)
    order = len(task.observations[0])
    axes.set(xlabel="last delay" if order == 1 else "last delays, newest last", ylabel="wait")


def curves(axes: Axes, runs: list[Result], looks: Mapping[str, Json]) -> None:
    """Each agent's median gap over seeds, with their range. A reference policy is a level line."""
    style.gap_axis(axes)
    highest = 0.1
    for (label, track, _), seeds in summary.series(run for run in runs if not run.error).items():
        look = looks[label]
        steps = np.unique([step for run in seeds for step in run.curve_steps])
        if not len(steps) or label == "oracle":
            continue
        steps = np.unique(steps[np.linspace(0, len(steps) - 1, 200).astype(int)])
        gaps = np.nan_to_num(
            [np.interp(steps, r.curve_steps, r.curve_gaps) for r in seeds], nan=1e3
        )
        low, middle, high = np.quantile(gaps.clip(style.FLOOR, 1e3), [0, 0.5, 1], axis=0)
        highest = max(highest, middle.max())
        if track == REFERENCE:
            axes.axhline(middle[0], color=look["color"], linestyle=look["linestyle"])
        else:
            axes.fill_between(steps, low, high, color=look["color"], alpha=0.15, linewidth=0)
            axes.plot(steps, middle, markersize=3.5, **look)
    axes.set_xlim(0, 1.03 * max(max(run.steps for run in runs), 1))
    axes.set_ylim(style.FLOOR / 1.5, 2 * highest)
    style.count_axis(axes)
    axes.set(xlabel="training steps", ylabel="exact gap")
