"""The panels of learned against optimal schedules."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter

from aoi_gym.agent_api import Json
from aoi_training.pictures import style
from aoi_training.results import summary
from aoi_training.results.records import Result
from aoi_training.results.task_record import TaskRecord

_CHOICES = {
    "waits": "#E4E4E4",
    "picks source 0": "#9CC7E4",
    "picks source 1": "#F5CE87",
    "picks both": "#A8D8C0",
}
_DIFFERS: Json = {"color": "black", "marker": "x", "linestyle": "none"}
_VISITS: Json = {"color": "#444444", "marker": "o", "linestyle": "none", "alpha": 0.55}
_BAR = 0.8
_FEW_SOURCES = 16


def yardstick(task: TaskRecord) -> str:
    return "optimal" if task.against == "optimum" else "Whittle's rule"


def plane_key(task: TaskRecord, runs: list[Result]) -> dict[str, Any]:
    used = set(task.picks).union(*(run.picks for run in runs))
    key: Json = {name: Patch(color=c) for n, (name, c) in enumerate(_CHOICES.items()) if n in used}
    return key | {"share of the optimum's steps": _VISITS, "differs from the optimum": _DIFFERS}


def plane(axes: Axes, task: TaskRecord, run: Result | None) -> None:
    """The choice at each pair of ages: a run's, or with None the optimum's."""
    ages, picks = np.array(task.observations), np.array(run.picks if run else task.picks)
    width, height = ages[-1].astype(int)
    colours, extent = ListedColormap([*_CHOICES.values()]), (0.5, width + 0.5, 0.5, height + 0.5)
    image = picks.reshape(width, height).T
    axes.imshow(image, colours, vmin=0, vmax=3, origin="lower", extent=extent, aspect="auto")
    cell = (150 / max(width, height)) ** 2  # its area, in points
    if run:
        x, y = ages[picks != task.picks].T
        axes.scatter(x, y, s=0.2 * cell, c="black", marker="x", lw=0.9)
    else:
        areas = 0.7 * cell * np.array(task.probabilities) / max(max(task.probabilities), 1e-9)
        axes.scatter(
            ages[:, 0], ages[:, 1], s=areas, c=_VISITS["color"], alpha=_VISITS["alpha"], lw=0
        )
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True))
    axes.set(xlabel="age of source 0", ylabel="age of source 1")
    axes.grid(visible=False)


def by_source(
    axes: Axes, task: TaskRecord, runs: list[Result], looks: Mapping[str, Json], field: str
) -> None:
    """Each agent's "ages" or "shares", as the median over seeds, on bars of the yardstick's."""
    places, own = np.arange(len(task.sources)), np.array(getattr(task, field))
    axes.bar(places, own, _BAR, color=style.SAND)
    drawn = summary.series(run for run in runs if run.ages and run.agent != "oracle")
    is_few, top = len(places) <= _FEW_SOURCES, own.max()
    medians = []
    for n, ((label, *_), seeds) in enumerate(drawn.items()):
        values = [getattr(run, field) for run in seeds]
        low, middle, high = np.quantile(values, style.QUARTILES, axis=0)
        at = places + 0.8 * _BAR * ((n + 0.5) / len(drawn) - 0.5)
        look: Json = looks[label] | {"linestyle": "none"}
        axes.vlines(at, low, high, look["color"], linewidth=1.1)
        axes.plot(at, middle, markersize=5 if is_few else 2.5, **look)
        medians.append(middle.max())
    top = max([top, *medians])
    if field == "ages" and top > 4 * own.max():  # a starved source would flatten all the rest
        style.log_axis(axes, "y", "{:g}".format, (1, 3))
        axes.set_ylim(1, 1.3 * top)
    else:
        axes.set_ylim(0, 1.1 * top or 1)
    if field == "shares":
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    marked = places[:: len(places) // 9 + 1]
    axes.set_xticks(marked, [str(task.sources[place]) for place in marked])
    axes.set(xlabel="source", ylabel="mean age" if field == "ages" else "share of the slots")
    axes.grid(axis="x", visible=False)
