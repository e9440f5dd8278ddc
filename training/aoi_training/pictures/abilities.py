"""The table of agents against abilities as a figure, and the colours that the report shares."""

import math
import textwrap

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, to_hex
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from aoi_agents.registry import REFERENCE
from aoi_training.pictures import style
from aoi_training.pictures.journal import Layout
from aoi_training.results.abilities import AbilityTable, AgentRow

_MAX_ROWS = 40
_DARKNESS = LogNorm(1e-4, 1, clip=True)  # A gap of 0.01% is the palest, and 100% the darkest.
_WHITE_TEXT_ABOVE = 0.62  # Black text is hard to read on a cell that is darker than this.
_CELL_WIDTH, _CELL_HEIGHT = 0.62, 0.2  # These are in inches.
_MARGINS = 0.9  # A panel needs this many inches around its cells, both across and down.


def colours(gap: float, against: str) -> tuple[str, str]:
    """Return the colours of a cell's background and text. A gap to a bound has its own hue."""
    darkness = float(_DARKNESS(min(max(gap, 1e-9), 1)))
    background = colormaps["YlOrBr" if against == "optimum" else "Purples"](darkness)
    return to_hex(background), "white" if darkness > _WHITE_TEXT_ABOVE else "black"


def picture(table: AbilityTable, layout: Layout) -> Figure:
    """Draw the table. Abilities that do not fit across the page go into further panels below."""
    rows = table.rows[:_MAX_ROWS]
    # A letter marks the rows whose track or budget is not the first row's.
    settings = [one for one in dict.fromkeys(map(table.setting_of, rows)) if one]
    marks = {one: f" ({chr(ord('a') + n)})" for n, one in enumerate(settings)}
    names = [
        layout.short_name(row.label, 24) + marks.get(table.setting_of(row), "") for row in rows
    ]
    legend = {f"{mark} {one.strip(' ()')}": {"linestyle": "none"} for one, mark in marks.items()}
    indent = style.indent_for(names)
    count = len(table.abilities)
    across = max(int((layout.width - indent - _MARGINS) / _CELL_WIDTH), 1)
    height = _MARGINS + _CELL_HEIGHT * len(rows)
    figure, grid = layout.panels(math.ceil(count / across), height, legend, 1, indent)
    for axes, first in zip(grid, range(0, count, across), strict=True):
        _draw_columns(axes, table, rows, range(first, min(first + across, count)))
        axes.set_xlim(first - 0.5, first + min(across, count) - 0.5)
        axes.set_yticks(range(len(rows)), names)
        for text, row in zip(axes.get_yticklabels(), rows, strict=True):
            text.set_fontstyle("italic" if row.track == REFERENCE else "normal")
    return figure


def _draw_columns(axes: Axes, table: AbilityTable, rows: list[AgentRow], columns: range) -> None:
    for y, row in enumerate(rows):
        for x in columns:
            if score := row.scores[x]:
                background, ink = colours(score.gap, table.abilities[x].against)
                axes.add_patch(Rectangle((x - 0.49, y - 0.47), 0.98, 0.94, color=background, lw=0))
                axes.text(x, y, str(score), ha="center", va="center", color=ink)
    titles = [table.abilities[x].title for x in columns]
    axes.set_xticks(columns, [textwrap.fill(title, 12) for title in titles])
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    axes.grid(visible=False)
