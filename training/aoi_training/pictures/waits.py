"""The panel that draws learned waits over the optimal ones."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from aoi_gym.agent_api import Array, Json
from aoi_training.pictures import agent_looks, style, whiskers
from aoi_training.results import stats, summary
from aoi_training.results.records import Result
from aoi_training.results.task_record import TaskRecord

OPTIMAL: Json = {"color": "black", "linewidth": 4.5, "alpha": 0.35, "solid_capstyle": "butt"}
LEGEND = {"optimal": OPTIMAL, "share of the optimum's steps": Patch(color=style.SAND)}

_BAR_WIDTH = 0.8  # Discrete states are drawn one unit apart.
_MARKER_SPACING = 8  # A curve has a marker at one point in this many.


def draw(axes: Axes, task: TaskRecord, runs: list[Result], looks: agent_looks.Looks) -> None:
    """Draw each agent's median wait over its seeds, above a strip that shows where steps occur."""
    observations = np.array(task.observations)
    grid = np.arange(float(len(observations))) if task.discrete else observations[:, -1]
    strip = style.strip_below(axes, "share\nof steps")
    _draw_optimum(axes, strip, task, grid)

    agents = summary.series(run for run in runs if run.waits and run.agent != "oracle")
    longest_wait = max(task.waits)
    for position, ((label, *_), group) in enumerate(agents.items()):
        curves = [_with_jumps(grid, run.waits, run.jumps) for run in group]
        x = np.unique(np.concatenate([points for points, _ in curves]))
        median, low, high = stats.median_band([np.interp(x, *curve) for curve in curves])
        longest_wait = max(longest_wait, median.max())
        look = looks[label]
        if task.discrete:  # The agents stand side by side within each state.
            x = x + 0.7 * _BAR_WIDTH * ((position + 0.5) / len(agents) - 0.5)
            marked = np.arange(len(x))
            look = look | {"linestyle": "none"}
        else:
            marked = x.searchsorted(grid[position % _MARKER_SPACING :: _MARKER_SPACING])
        whiskers.draw(axes, x[marked], low[marked], high[marked], look, whiskers.spread_of(group))
        agent_looks.plot(axes, x, median, look, markersize=4, markevery=marked.tolist())
        if all(run.visits for run in group):
            visits = np.mean([run.visits for run in group], axis=0)
            thin = {"linewidth": 1, "markersize": 3 if task.discrete else 0}
            agent_looks.plot(strip, x if task.discrete else grid, visits, look | thin)

    top = longest_wait or observations[:, -1].max() or 1  # All the waits may be zero.
    axes.set(ylim=(-0.04 * top, 1.15 * top), ylabel="wait")
    # An agent that spends all its steps in one state must not flatten the optimum's shares.
    strip.set_ylim(0, 1.15 * min(strip.dataLim.y1, 3 * max(task.probabilities)) or 1)
    delays = "last delay" if observations.shape[1] == 1 else "last delays, newest last"
    strip.set_xlabel(task.state or delays)


def _draw_optimum(axes: Axes, strip: Axes, task: TaskRecord, grid: Array) -> None:
    shares = np.array(task.probabilities)
    if task.discrete:
        strip.bar(grid, shares, _BAR_WIDTH, color=style.SAND)
        left, right = grid - _BAR_WIDTH / 2, grid + _BAR_WIDTH / 2
        axes.hlines(task.waits, left, right, "black", lw=4.5, alpha=0.35)
        names = [", ".join(f"{value:.3g}" for value in row[-4:]) for row in task.observations]
        strip.set_xticks(grid, names, rotation=60 if sum(map(len, names)) > 26 else 0)
        axes.grid(axis="x", visible=False)
        return
    if not task.state:
        shares[0] *= 2  # Half of the first cell lies below every delay.
    strip.fill_between(grid, shares, step="mid", color=style.SAND)
    axes.plot(*_with_jumps(grid, task.waits, task.jumps), **OPTIMAL)
    axes.set_xlim(grid[0], grid[-1])


def _with_jumps(grid: Array, waits: list[float], jumps: list[list[float]]) -> tuple[Array, Array]:
    """Return a curve's points, with one more on each side of a jump so that it is drawn upright."""
    points = dict(zip(grid, waits, strict=True))
    width = grid[-1] - grid[0]
    for delay, before, after in jumps:
        # A jump's place is rounded, so a point of the grid this close may be on its wrong side.
        for close in grid[abs(grid - delay) < 1e-3 * width]:
            points[close] = before if close < delay else after
        points[delay - 1e-9 * width], points[delay] = before, after
    x, y = np.transpose(sorted(points.items()))
    return x, y
