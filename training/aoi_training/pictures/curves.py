"""The panel of the gap against training steps."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from aoi_agents.registry import REFERENCE
from aoi_gym.agent_api import Json
from aoi_training.pictures import style
from aoi_training.results import summary
from aoi_training.results.records import Result


def draw(axes: Axes, runs: list[Result], looks: Mapping[str, Json]) -> None:
    """Each agent's median gap over seeds. A reference policy is a level line.

    Bands for many agents would blur into one, so each has whiskers at a few points of its own.
    """
    style.gap_axis(axes)
    lowest, highest = 0.01, 0.1
    drawn = summary.series(run for run in runs if run.curve_steps and run.label != "oracle")
    for n, ((label, track, _), seeds) in enumerate(drawn.items()):
        look = looks[label]
        steps = np.unique([step for run in seeds for step in run.curve_steps])
        steps = np.unique(steps[np.linspace(0, len(steps) - 1, 200).astype(int)])
        gaps = [np.interp(steps, run.curve_steps, run.curve_gaps) for run in seeds]
        logs = np.log(np.nan_to_num(gaps, nan=1e3).clip(style.FLOOR, 1e3))
        low, middle, high = np.exp(np.quantile(logs, style.QUARTILES, axis=0))
        lowest, highest = min(lowest, low.min()), max(highest, middle.max())
        if track == REFERENCE:
            axes.axhline(middle[0], color=look["color"], linestyle=look["linestyle"])
            continue
        at = (steps[-1] * (np.arange(1, 4) + (n + 1) / len(drawn)) / 4).clip(steps[0])
        low_at, at_middle, high_at = (
            np.exp(np.interp(at, steps, np.log(y))) for y in (low, middle, high)
        )
        axes.plot(steps, middle, color=look["color"], linestyle=look["linestyle"], linewidth=1.3)
        axes.vlines(at, low_at, high_at, look["color"], linewidth=1.1)
        axes.plot(
            at, at_middle, ls="none", marker=look["marker"], color=look["color"], markersize=3.5
        )
    axes.set_xlim(0, 1.03 * max(max(run.steps for run in runs), 1))
    axes.set_ylim(lowest / 1.5, 2 * highest)
    style.count_axis(axes)
    axes.set(xlabel="training steps", ylabel=runs[0].gap_name)
