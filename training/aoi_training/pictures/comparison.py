"""One task's picture: the policies beside the optimum, and how the gaps fell in training."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from aoi_agents.registry import REFERENCE
from aoi_gym.agent_api import Json
from aoi_training.pictures import curves, schedules, style, waits
from aoi_training.results import summary
from aoi_training.results.records import Result
from aoi_training.results.task_record import TaskRecord

Panels = dict[str, Callable[[Axes], None]]
"""By title."""

_MOST_PLANES = 6


@style.themed()
def picture(name: str, task: TaskRecord, runs: list[Result], looks: Mapping[str, Json]) -> Figure:
    """Runs with no learning curve at all get no panel for one."""
    panels, key = _policy_panels(task, runs, looks)
    if any(run.curve_steps for run in runs):
        title = f"Median gap to the {task.against}"
        panels[title] = partial(curves.draw, runs=runs, looks=looks)
    for (label, track, _), seeds in summary.series(runs).items():
        if label != "oracle":
            gap = summary.percent(float(np.median(summary.gaps(seeds))))
            where = f", {track}" if track not in (REFERENCE, "") else ""
            key[f"{style.text(label)}{where}: {seeds[0].gap_name} {gap}"] = looks[label]
    columns = min(len(panels), 3 if len(panels) in (5, 6) else 4)
    size = {1: (7, 4.2), 2: (5.4, 4)}.get(columns, (4.1, 3.6))
    heading = task.problem if task.problem in name or not name else f"{name}: {task.problem}"
    heading = style.text(heading, int(9.7 * size[0] * columns))
    figure, every = style.panels(len(panels), columns, size, key, heading)
    for axes, (title, draw) in zip(every, panels.items(), strict=True):
        draw(axes)
        axes.set_title(title)
    return figure


def _policy_panels(
    task: TaskRecord, runs: list[Result], looks: Mapping[str, Json]
) -> tuple[Panels, Json]:
    """And their part of the legend."""
    if not task.sources:
        draw = partial(waits.draw, task=task, runs=runs, looks=looks)
        return {"Learned and optimal waits": draw}, dict(waits.KEY)
    if task.picks:
        panels: Panels = {schedules.yardstick(task): partial(schedules.plane, task=task, run=None)}
        drawn = summary.series(run for run in runs if run.picks and run.agent != "oracle")
        for (label, track, _), seeds in list(drawn.items())[:_MOST_PLANES]:
            middle = sorted(seeds, key=lambda run: run.gap)[len(seeds) // 2]
            which = f", its median seed ({middle.seed})" if track != REFERENCE and seeds[1:] else ""
            panels[style.text(label, 22) + which] = partial(schedules.plane, task=task, run=middle)
        return panels, schedules.plane_key(task, runs)
    by_source = partial(schedules.by_source, task=task, runs=runs, looks=looks)
    return {
        "Each source's mean age": partial(by_source, field="ages"),
        "How often each source sends": partial(by_source, field="shares"),
    }, {schedules.yardstick(task): Patch(color=style.SAND)}
