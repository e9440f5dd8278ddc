"""The panels that compare learned scheduling policies with the best known policy.

That policy is the optimum or, if the problem is too large to solve, an index rule. The panels are
drawn from the few numbers that a `TaskRecord` and a `Result` keep of their policies.
"""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from aoi_agents.registry import REFERENCE
from aoi_gym.agent_api import Array, Json
from aoi_training.pictures import agent_looks, style, whiskers
from aoi_training.results import stats, summary
from aoi_training.results.records import Result
from aoi_training.results.task_record import TaskRecord

_WAITING_COLOUR = "#E4E4E4"
_SENDING_COLOURS = ("#9CC7E4", "#F5CE87", "#A8D8C0", "#E3B5D0", "#EFA07C", "#B9AEE0", "#D5D98A")
_DIFFERS: Json = {"color": "black", "marker": "x", "linestyle": "none"}
_VISITS: Json = {"color": "#444444", "marker": "o", "linestyle": "none", "alpha": 0.55}
_BAR_WIDTH = 0.8
_MAX_BARS = 8
_MAX_MAPS = 6
_MAX_TICKS = 8
_POINTS_PER_INCH = 72


def decisions_legend(task: TaskRecord, runs: list[Result]) -> dict[str, Any]:
    """Return the legend's entries for the panels of `draw_decisions`."""
    used = sorted(set(task.picks).union(*(run.picks for run in runs)))
    colours = _choice_colours(task)
    entries: Json = {
        style.shortened(task.choices[pick], 60): Patch(color=colours[pick]) for pick in used
    }
    is_solved_exactly = task.against == "optimum"
    best = "the optimum" if is_solved_exactly else task.best_policy_name
    return entries | {f"share of {best}'s steps": _VISITS, f"differs from {best}": _DIFFERS}


def mapped_runs(runs: list[Result]) -> list[tuple[Result, str]]:
    """Choose each agent's median run for a map of decisions, with words that name its seed.

    The oracle is left out, and so is any agent after the first `_MAX_MAPS`.
    """
    chosen = []
    for group in summary.series(
        run for run in runs if run.picks and run.agent != "oracle"
    ).values():
        median_run = sorted(group, key=lambda run: run.gap)[len(group) // 2]
        seed_matters = median_run.track != REFERENCE and len(group) > 1
        chosen.append((median_run, f", median seed ({median_run.seed})" if seed_matters else ""))
    return chosen[:_MAX_MAPS]


def draw_decisions(axes: Axes, task: TaskRecord, run: Result | None) -> None:
    """Draw a map of a run's decision in each state, or of the best policy's if `run` is None."""
    observations = np.array(task.observations)
    picks = np.array(run.picks if run else task.picks)
    x = _label_axis(axes.xaxis, observations[:, 0], task.axes[0])
    if len(task.axes) > 1:
        y = _label_axis(axes.yaxis, observations[:, 1], task.axes[1])
    else:
        y = np.zeros_like(x)
        axes.set_yticks([])
    image = np.full((y.max() + 1, x.max() + 1), np.nan)  # A cell that is no state stays blank.
    image[y, x] = picks
    colours = _choice_colours(task)
    limits: Json = {"vmin": -0.5, "vmax": len(colours) - 0.5}
    axes.imshow(image, ListedColormap(colours), origin="lower", aspect="auto", **limits)

    # Markers are sized by their area in points squared. They leave a border within their cell,
    # and are never larger than on a map with 8 cells along a side.
    panel_side = _POINTS_PER_INCH * min(axes.bbox.size) / axes.figure.dpi
    cell_area = (0.85 * panel_side / max(*image.shape, 8)) ** 2
    if run:
        differs = picks != task.picks
        area = max(0.2 * cell_area, 6)  # A smaller cross would look like a dot.
        axes.scatter(x[differs], y[differs], s=area, c="black", marker="x", lw=0.9)
    else:
        areas = 0.7 * cell_area * np.array(task.probabilities) / max(*task.probabilities, 1e-9)
        axes.scatter(x, y, s=areas, c=_VISITS["color"], alpha=_VISITS["alpha"], lw=0)
    axes.grid(visible=False)


def mean_name(task: TaskRecord) -> str:
    """Name the quantity in a task's `ages`, as in "mean age" or "mean age or error".

    For a Markov source that has no age, that field holds the mean of another component of its
    state, such as "error".
    """
    return style.shortened("mean " + " or ".join(dict.fromkeys(task.components or ["age"])), 30)


def draw_sources(
    axes: Axes, task: TaskRecord, runs: list[Result], looks: agent_looks.Looks, field: str
) -> None:
    """Draw each agent's median "ages" or "shares" for each source, over the best policy's bars.

    If there are too many sources to tell apart, each bar is the mean of a group of similar ones.
    """
    groups = _source_groups(task)

    def group_means(task_or_run: TaskRecord | Result) -> Array:
        values = np.array(getattr(task_or_run, field))
        return np.array([values[members].mean() for members in groups])

    x, best = np.arange(len(groups)), group_means(task)
    axes.bar(x, best, _BAR_WIDTH, color=style.SAND)
    agents = summary.series(run for run in runs if run.ages and run.agent != "oracle")
    medians = [best]
    for position, ((label, *_), seeds) in enumerate(agents.items()):
        median, low, high = stats.median_band(np.array([group_means(run) for run in seeds]))
        medians.append(median)
        # The agents stand side by side within each bar.
        at = x + 0.8 * _BAR_WIDTH * ((position + 0.5) / len(agents) - 0.5)
        whiskers.draw(axes, at, low, high, looks[label], whiskers.spread_of(seeds))
        agent_looks.plot_markers(axes, at, median, looks[label])

    _scale_values(axes, field, best, np.array(medians))
    axes.set_ylabel(mean_name(task) if field == "ages" else "share of the slots")
    axes.grid(axis="x", visible=False)
    is_grouped = len(groups) < len(task.sources)
    names = ["" if is_grouped else str(task.sources[first]) for first, *_ in groups]
    if field == "ages" and len(set(task.components)) > 1:  # The bars then measure different things.
        components = [style.shortened(task.components[first], 7) for first, *_ in groups]
        names = components if is_grouped else list(map("{} ({})".format, names, components))
        axes.tick_params("x", labelsize=7, labelrotation=30 if len(names) > 4 else 0, pad=0)
    axes.set_xticks(x, names)
    axes.set_xlabel("groups of similar sources" if is_grouped else "source")


def _source_groups(task: TaskRecord) -> list[Any]:
    """Group the positions in `task.sources` whose `ages` measure one thing and are similar."""
    count = len(task.sources)
    if count <= _MAX_BARS:
        return [[position] for position in range(count)]
    components = task.components or ["age"] * count
    groups: list[Any] = []
    for name in dict.fromkeys(components):
        members = [n for n in np.argsort(task.ages, kind="stable") if components[n] == name]
        groups += np.array_split(members, max(round(_MAX_BARS * len(members) / count), 1))
    return groups


def _choice_colours(task: TaskRecord) -> list[str]:
    sending = range(len(task.choices) - 1)
    return [_WAITING_COLOUR, *(_SENDING_COLOURS[n % len(_SENDING_COLOURS)] for n in sending)]


def _label_axis(axis: Axis, values: Array, name: str) -> Any:
    """Give each distinct value a cell along an axis, and return the cell of each value."""
    distinct, cells = np.unique(values, return_inverse=True)
    ticks = range(0, len(distinct), math.ceil(len(distinct) / _MAX_TICKS))
    axis.set_ticks(ticks, [f"{distinct[tick]:.4g}" for tick in ticks])
    # A remark in brackets, about the components that have no axis, gets a line of its own.
    title, bracket, remark = name.partition(" (")
    lines = [title, f"({remark}"] if bracket else [title]
    axis.set_label_text("\n".join(style.shortened(line, 44) for line in lines), linespacing=1)
    return cells


def _scale_values(axes: Axes, field: str, best: Array, medians: Array) -> None:
    """Fit the vertical axis of `draw_sources` to the medians.

    A whisker may run off the top, so that one bad seed does not flatten everything else.
    """
    lowest, highest = medians.min(), medians.max()
    if field == "ages" and lowest > 0 and highest > 4 * best.max():
        # On a linear scale, one source that is never served would flatten all the others.
        style.log_axis(axes, "y", "{:g}".format, (1, 3))
        axes.set_ylim(min(1, lowest / 1.3), 1.3 * highest)
    else:
        axes.set_ylim(1.1 * min(lowest, 0), 1.1 * highest if highest > 0 else 1)
    if field == "shares":
        axes.yaxis.set_major_formatter(PercentFormatter(1))
