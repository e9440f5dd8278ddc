"""Panels of values against training steps: the gap to the optimum, and whatever agents logged."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from aoi_agents.registry import REFERENCE
from aoi_gym.agent_api import Array, Json
from aoi_training.pictures import agent_looks, style, whiskers
from aoi_training.pictures.waits import OPTIMAL
from aoi_training.results import stats, summary
from aoi_training.results.records import Result

_MAX_POINTS = 200  # A curve is thinned to this many.
_WHISKERS = 4  # Each curve has this many.
_UNEQUAL_BUDGETS = 10  # At this ratio, the shorter run's curve would vanish on a linear axis.


def draw_gaps(axes: Axes, runs: list[Result], looks: agent_looks.Looks) -> None:
    """Draw each agent's median gap over its seeds. A reference policy is a horizontal line."""
    style.gap_axis(axes)
    _steps_axis(axes, runs, [step for run in runs for step in run.curve_steps])
    lowest, highest = 0.01, 0.1  # The axis shows at least these gaps.
    agents = [
        (looks[label], group)
        for (label, *_), group in summary.series(runs).items()
        if label != "oracle" and any(run.curve_steps for run in group)
    ]
    for position, (look, group) in enumerate(agents):
        steps = _thinned([step for run in group for step in run.curve_steps])
        band = np.exp(stats.median_band([_log_gaps(run, steps) for run in group]))
        median, low, _ = band
        lowest = min(lowest, low.min())
        # Failed runs are drawn at `MAX_GAP`, and should not stretch the axis that far.
        highest = median.max(initial=highest, where=median < 0.99 * style.MAX_GAP)
        if group[0].track == REFERENCE:
            ends = [axes.get_xlim()[0], max(run.steps for run in runs)]
            agent_looks.plot(axes, ends, [median[0]] * 2, look, markersize=5, markevery=[1])
        else:
            offset = (position + 1) / len(agents)
            _draw_curve(axes, steps, band, look, whiskers.spread_of(group), offset)
    axes.set(ylim=(lowest / 1.5, 2 * highest), ylabel=runs[0].gap_name)


def draw_logged(
    axes: Axes, runs: list[Result], looks: agent_looks.Looks, name: str, optimal: float | None
) -> None:
    """Draw each agent's median of a logged value over its seeds, and the optimal value if any."""
    if optimal is not None:
        axes.axhline(optimal, **OPTIMAL)
    _steps_axis(axes, runs, [step for run in runs for step in logged_points(run, name)[:, 0]])
    agents = summary.series(run for run in runs if len(logged_points(run, name)))
    for position, ((label, *_), group) in enumerate(agents.items()):
        series = [logged_points(run, name).T for run in group]
        steps = _thinned([step for run_steps, _ in series for step in run_steps])
        band = np.array(stats.median_band([np.interp(steps, *points) for points in series]))
        offset = (position + 1) / len(agents)
        _draw_curve(axes, steps, band, looks[label], whiskers.spread_of(group), offset)
    axes.set_ylabel(style.shortened(name, 24))


def logged_points(run: Result, name: str) -> Array:
    """Return a row (steps, value) for each finite value that a run logged under a name."""
    points = np.array(run.logged.get(name, []), float).reshape(-1, 2)
    return points[np.isfinite(points[:, 1])]


def _thinned(steps: list[float]) -> Array:
    distinct = np.unique(steps)
    return np.unique(distinct[np.linspace(0, len(distinct) - 1, _MAX_POINTS).astype(int)])


def _log_gaps(run: Result, steps: Array) -> Array:
    """Return the logarithm of a run's gap at these steps. A failed run gets `style.MAX_GAP`."""
    gaps = np.interp(steps, run.curve_steps, run.curve_gaps) if run.curve_steps else np.nan * steps
    return np.log(np.nan_to_num(gaps, nan=style.MAX_GAP).clip(style.MIN_GAP, style.MAX_GAP))


def _draw_curve(
    axes: Axes, steps: Array, band: Array, look: Json, spread: stats.Spread, offset: float
) -> None:
    """Draw a median with a few markers and whiskers.

    The rows of `band` are the median and the low and high ends of the whiskers. Each agent has its
    own `offset` between 0 and 1, which keeps its whiskers clear of the others'.
    """
    median, low, high = band
    is_logarithmic = axes.get_xscale() == "log"
    places = np.log(steps.clip(min=axes.get_xlim()[0])) if is_logarithmic else steps
    start = places[0] if is_logarithmic else 0
    targets = start + (places[-1] - start) * (np.arange(_WHISKERS) + offset) / _WHISKERS
    marked = np.unique(abs(places[:, None] - targets).argmin(axis=0))
    whiskers.draw(axes, steps[marked], low[marked], high[marked], look, spread)
    agent_looks.plot(
        axes, steps, median, look, linewidth=1.3, markersize=4, markevery=marked.tolist()
    )


def _steps_axis(axes: Axes, runs: list[Result], steps: list[float]) -> None:
    """Set up the axis for points at `steps`. It is logarithmic if the budgets differ widely."""
    budgets = [run.steps for run in runs if run.steps] or [1]
    if max(budgets) >= _UNEQUAL_BUDGETS * min(budgets):
        style.log_axis(axes, "x", EngFormatter(sep=""))
        first = min(step for step in [*steps, *budgets] if step > 0)
        axes.set_xlim(first / 1.2, 1.2 * max(budgets))
    else:
        style.count_axis(axes)
        axes.set_xlim(0, 1.03 * max(budgets))
    axes.set_xlabel("training steps")
