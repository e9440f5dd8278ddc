"""The panel that has a row for each agent, with its final gap and the spread over its seeds."""

from collections.abc import Iterable, Mapping

import numpy as np
from matplotlib.axes import Axes

from aoi_training.pictures import agent_looks, style, whiskers
from aoi_training.results import summary
from aoi_training.results.stats import Estimate


def draw(
    axes: Axes, rows: list[str], gaps: Mapping[str, Estimate], looks: agent_looks.Looks
) -> None:
    """Draw the gap of each label in `rows` that has one, from the top down, with its value."""
    for row, label in enumerate(rows):
        if label not in gaps:
            continue
        gap, look = gaps[label], looks[label]
        value, low, high = np.clip([gap.value, gap.low, gap.high], style.MIN_GAP, style.MAX_GAP)
        line = whiskers.LINE_STYLES[gap.spread]
        axes.hlines(row, low, high, look["color"], linestyles=line, linewidth=1.6)
        agent_looks.plot_markers(axes, value, row, look)
        caption = summary.percent(gap.value)
        axes.annotate(caption, (high, row), (6, 0), textcoords="offset points", va="center")
    style.gap_axis(axes, "x")
    axes.set(yticks=[], ylim=(len(rows) - 0.4, -0.6))


def limits(gaps: Iterable[Estimate]) -> tuple[float, float]:
    """Return limits for the axis of gaps, with room on the right for the written values."""
    ends = [end for gap in gaps for end in (gap.low, gap.high)]
    drawn = np.clip([*ends, 0.1], style.MIN_GAP, style.MAX_GAP)
    lowest, highest = drawn.min() / 2, drawn.max()
    # The axis is logarithmic, so this adds 30% of its length, and a factor of 4 besides.
    return lowest, 4 * highest * (highest / lowest) ** 0.3
