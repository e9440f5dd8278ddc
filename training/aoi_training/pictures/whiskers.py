"""Whiskers, which show the spread over seeds by the rule of `aoi_training.results.stats`.

A solid whisker is a 95% interval, and a dotted one is the range over too few seeds for that. Shaded
bands would blur together when there are many agents, so a curve has whiskers at a few points.
"""

from collections.abc import Iterable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.path import Path

from aoi_gym.agent_api import Json
from aoi_training.results import stats, summary
from aoi_training.results.records import Result

LINE_STYLES: dict[stats.Spread, Any] = {"interval": "-", "range": (0, (1, 1)), "none": "-"}
MEANINGS: dict[stats.Spread, str] = {"interval": "95% interval", "range": "range over seeds"}

_THREE_DOTS = Path([(0, y) for y in range(-5, 6, 2)], [Path.MOVETO, Path.LINETO] * 3)


def spread_of(runs: list[Result]) -> stats.Spread:
    """Say what the whiskers of one agent's runs stand for."""
    return stats.spread_of(summary.table(runs))


def draw(axes: Axes, x: Any, low: Any, high: Any, look: Json, spread: stats.Spread) -> None:
    """Draw a vertical whisker at each `x`, in an agent's colour."""
    if spread != "none":
        axes.vlines(x, low, high, look["color"], linestyles=LINE_STYLES[spread], linewidth=1.1)


def legend(spreads: Iterable[stats.Spread]) -> dict[str, Json]:
    """Return the legend's entries for the kinds of whisker that a picture has."""
    used = set(spreads)
    look = {"color": "black", "linestyle": "none", "markersize": 9}
    return {
        words: look | {"marker": "|" if spread == "interval" else _THREE_DOTS}
        for spread, words in MEANINGS.items()
        if spread in used
    }


def legend_for(runs: list[Result]) -> dict[str, Json]:
    """Return the legend's entries for a picture with whiskers for each task and agent."""
    # A failed run has no policy to draw, so an agent may have both kinds of whisker.
    finished = [run for run in runs if not run.error]
    return legend(
        spread_of(group)
        for drawn in (runs, finished)
        for group in summary.grouped(drawn, lambda run: (run.task, run.label)).values()
        if len(group) > 1
    )
