"""The panel of learned against optimal waits."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from aoi_gym.agent_api import Array, Json
from aoi_training.pictures import style
from aoi_training.results import summary
from aoi_training.results.records import Result
from aoi_training.results.task_record import TaskRecord

OPTIMAL: Json = {"color": "black", "linewidth": 4.5, "alpha": 0.35, "solid_capstyle": "butt"}
KEY = {"optimal": OPTIMAL, "share of the optimum's steps": Patch(color=style.SAND)}

_BAR = 0.8  # the width of a state


def draw(axes: Axes, task: TaskRecord, runs: list[Result], looks: Mapping[str, Json]) -> None:
    """Each agent's median wait over seeds on the optimal one, above where each spends its steps."""
    seen = np.array(task.observations)
    places = np.arange(float(len(seen))) if task.discrete else seen[:, -1]
    strip = style.strip_below(axes, "share\nof steps")
    _optimum(axes, strip, task, places)
    drawn = summary.series(run for run in runs if run.waits and run.agent != "oracle")
    top = max(task.waits)
    for n, ((label, *_), seeds) in enumerate(drawn.items()):
        low, middle, high = np.quantile([run.waits for run in seeds], style.QUARTILES, axis=0)
        look, top = looks[label], max(top, middle.max())
        at, marked = places, slice(n % 8, None, 8)
        if task.discrete:
            at, marked = places + 0.7 * _BAR * ((n + 0.5) / len(drawn) - 0.5), slice(None)
            look = look | {"linestyle": "none"}
        axes.vlines(at[marked], low[marked], high[marked], look["color"], linewidth=1.1)
        axes.plot(at, middle, markersize=4.5 if task.discrete else 3.5, markevery=marked, **look)
        if all(run.visits for run in seeds):
            visits = np.mean([run.visits for run in seeds], axis=0)
            strip.plot(at, visits, linewidth=1, markersize=3 * task.discrete, **look)
    top = top or seen[:, -1].max() or 1
    axes.set(ylim=(-0.04 * top, 1.15 * top), ylabel="wait")
    strip.set_ylim(0, 1.15 * min(strip.dataLim.y1, 3 * max(task.probabilities)) or 1)
    strip.set_xlabel(
        task.state or ("last delay" if seen.shape[1] == 1 else "last delays, newest last")
    )


def _optimum(axes: Axes, strip: Axes, task: TaskRecord, places: Array) -> None:
    shares = np.array(task.probabilities)
    if task.discrete:
        strip.bar(places, shares, _BAR, color=style.SAND)
        axes.hlines(task.waits, places - _BAR / 2, places + _BAR / 2, "black", lw=4.5, alpha=0.35)
        names = [", ".join(f"{value:.3g}" for value in row[-4:]) for row in task.observations]
        strip.set_xticks(places, names, rotation=60 * (sum(map(len, names)) > 26))
        axes.grid(axis="x", visible=False)
    else:
        shares[0] *= 1 if task.state else 2  # half of the first cell lies below every delay
        strip.fill_between(places, shares, step="mid", color=style.SAND)
        axes.plot(places, task.waits, **OPTIMAL)
        axes.set_xlim(places[0], places[-1])
