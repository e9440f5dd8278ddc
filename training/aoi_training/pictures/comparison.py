"""The picture of one task: the policies beside the optimum, and how their gaps fell in training."""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from aoi_agents.registry import REFERENCE
from aoi_gym.agent_api import Json
from aoi_training.pictures import agent_looks, curves, final_gaps, schedules, style, waits, whiskers
from aoi_training.results import stats, summary
from aoi_training.results.records import Result
from aoi_training.results.task_record import TaskRecord

Panels = dict[str, Callable[[Axes], None]]
"""For each panel's title, the function that draws it."""

# These are a panel's width and height in inches, for each number of panels in a row.
_PANEL_SIZES = {1: (7, 4.2), 2: (5.4, 4), 3: (4.1, 3.6), 4: (4.1, 3.6)}
_TITLE_CHARACTERS_PER_INCH = 9.7


@style.themed()
def picture(name: str, task: TaskRecord, runs: list[Result], looks: agent_looks.Looks) -> Figure:
    """Draw the runs of one task. The panel of gaps is left out if no run has a learning curve."""
    panels, legend = _policy_panels(task, runs, looks)
    if any(run.curve_steps for run in runs if run.track != REFERENCE):
        draw = partial(curves.draw_gaps, runs=runs, looks=looks)
        panels[f"Median gap to the {task.against}"] = draw
    elif any(run.curve_steps for run in runs):
        panels[f"Gap to the {task.against}"] = partial(_draw_references, runs=runs, looks=looks)
    legend |= whiskers.legend_for(runs)
    for (label, track, _), group in summary.series(runs).items():
        if label != "oracle":
            gap = summary.percent(float(np.median(summary.gaps(group))))
            on_track = f", {track}" if track not in (REFERENCE, "") else ""
            legend[f"{style.shortened(label)}{on_track}: {group[0].gap_name} {gap}"] = looks[label]

    columns = min(len(panels), 3 if len(panels) in (5, 6) else 4)  # This keeps the rows even.
    size = _PANEL_SIZES[columns]
    heading = task.problem if task.problem in name or not name else f"{name}: {task.problem}"
    heading = style.shortened(heading, int(_TITLE_CHARACTERS_PER_INCH * size[0] * columns))
    figure, grid = style.panels(len(panels), columns, size, legend, heading)
    for axes, (title, draw_panel) in zip(grid, panels.items(), strict=True):
        draw_panel(axes)
        axes.set_title(title)
    return figure


def _policy_panels(
    task: TaskRecord, runs: list[Result], looks: agent_looks.Looks
) -> tuple[Panels, Json]:
    """Return the panels that suit the task's policies, and their entries of the legend."""
    if task.model == "waiting":
        draw = partial(waits.draw, task=task, runs=runs, looks=looks)
        return {"Learned and optimal waits": draw}, dict(waits.LEGEND)
    if any(run.picks for run in runs):
        return _decision_maps(task, runs), schedules.decisions_legend(task, runs)
    by_source = partial(schedules.draw_sources, task=task, runs=runs, looks=looks)
    panels: Panels = {
        f"Each source's {schedules.mean_name(task)}": partial(by_source, field="ages"),
        "How often each source sends": partial(by_source, field="shares"),
    }
    return panels, {task.best_policy_name: Patch(color=style.SAND)}


def _decision_maps(task: TaskRecord, runs: list[Result]) -> Panels:
    """Return a map of decisions for the best policy, and one for each agent's median run."""
    draw = partial(schedules.draw_decisions, task=task)
    panels: Panels = {task.best_policy_name: partial(draw, run=None)}
    for run, which_seed in schedules.mapped_runs(runs):
        title = style.shortened(run.label, 22) + which_seed
        while title in panels:  # A user may call a policy "optimal" too.
            title += " "
        panels[title] = partial(draw, run=run)
    return panels


def _draw_references(axes: Axes, runs: list[Result], looks: agent_looks.Looks) -> None:
    """Draw the gaps of policies that took no training steps, with each name above its marker."""
    groups = summary.grouped(runs, lambda run: run.label)
    gaps = {label: stats.median(summary.table(group)) for label, group in groups.items()}
    rows = sorted(gaps, key=lambda label: gaps[label].value)
    final_gaps.draw(axes, rows, gaps, looks)
    axes.set(xlim=final_gaps.limits(gaps.values()), xlabel=runs[0].gap_name)
    for row, label in enumerate(rows):
        place = (np.clip(gaps[label].value, style.MIN_GAP, style.MAX_GAP), row)
        axes.annotate(style.shortened(label, 22), place, (-3, 6), textcoords="offset points")
