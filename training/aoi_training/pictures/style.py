"""The appearance that all pictures share: the theme, the layout of panels, and the axes."""

import io
import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, FuncFormatter, LogLocator, MaxNLocator, NullLocator

from aoi_gym.agent_api import Json
from aoi_gym.experiment_api import printable
from aoi_training.ownership import SIGNATURE

# These are Okabe and Ito's colours, which were chosen for colour-blind readers.
BLUE, ORANGE, GREEN = "#0072B2", "#E69F00", "#009E73"
RED, PINK, SKY = "#D55E00", "#CC79A7", "#56B4E9"
GREY, SAND = "#777777", "#DCCB9E"

MIN_GAP, MAX_GAP = 1e-5, 1e3
"""The limits of an axis of gaps, which are relative excesses over the optimum.

A gap beyond a limit is drawn at that limit, and the tick there says so.
"""

FONT_SIZE = 9.5
"""The usual size of text in points. The margins below, which are in inches, grow with it."""

_LEFT, _RIGHT, _BOTTOM, _TOP = 0.97, 0.15, 0.6, 0.35  # These are the margins of each panel.
_CHARACTER_WIDTH, _LEGEND_HANDLE_WIDTH = 0.075, 0.65
_LEGEND_ROW_HEIGHT, _TITLE_HEIGHT = 0.21, 0.35

_METADATA: Json = {
    "png": {"Software": SIGNATURE},
    "svg": {"Date": None},
    "pdf": {"Creator": SIGNATURE, "CreationDate": None},
}
_THEME: Any = {
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#EEEEEE",
    "legend.frameon": False,
    "lines.linewidth": 1.6,
    "text.parse_math": False,  # A name with dollar signs stays text.
    "svg.hashsalt": "aoi-gym",
    "pdf.fonttype": 42,  # Publishers refuse the default, which is Type 3.
}


class _NotebookFigure(Figure):
    """A figure that a notebook can show even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return render(self, "png")


class _GapLocator(LogLocator):
    """Ticks at powers of ten. They count from the lowest, so that `MIN_GAP` never loses its own."""

    def __init__(self, max_ticks: int) -> None:
        super().__init__()
        self._max_ticks = max_ticks

    def tick_values(self, vmin: float, vmax: float) -> list[float]:
        powers = range(math.ceil(math.log10(vmin) - 1e-9), math.floor(math.log10(vmax)) + 1)
        stride = max(math.ceil(len(powers) / self._max_ticks), 1)
        return [10.0**power for power in powers[::stride]]


def themed(font_size: float = FONT_SIZE) -> Any:
    """Return a context manager, which is also a decorator, for any code that makes a figure."""
    return matplotlib.rc_context(_THEME | {"font.size": font_size, "axes.titlesize": font_size + 1})


def shortened(name: str, width: int = 40) -> str:
    """Make a user's text safe to draw, and shorten it in the middle to `width` characters."""
    shown, tail = printable(name), min(12, width // 2)
    return shown if len(shown) <= width else f"{shown[: width - tail - 1]}\u2026{shown[-tail:]}"


def text_width(characters: int) -> float:
    """Estimate how many inches some characters take in the current theme."""
    return characters * _CHARACTER_WIDTH * _font_scale()


def indent_for(names: Iterable[str]) -> float:
    """Return the `indent` that `panels` needs for these names on a vertical axis."""
    return max(text_width(max(map(len, names)) + 3) - _LEFT * _font_scale(), 0)


def panels(
    count: int,
    columns: int,
    size: tuple[float, float],
    entries: Mapping[str, Any],
    title: str = "",
    indent: float = 0.0,
) -> tuple[Figure, list[Axes]]:
    """Make a figure with a grid of panels above a legend.

    The margins are fixed, because Matplotlib's own layout takes longer than all the drawing.

    Args:
        count: The number of panels.
        columns: The maximum number of panels in a row.
        size: The width and height of a panel in inches, including its margins.
        entries: The legend. Each text has an artist, or the keywords of a line.
        title: A heading above the panels.
        indent: Extra inches on the left of the figure, for long tick labels.
    """
    scale, font_size = _font_scale(), matplotlib.rcParams["font.size"]
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    width = columns * size[0] + indent
    legend_columns = _legend_columns(list(entries), width)
    legend_height = scale * (0.15 + _LEGEND_ROW_HEIGHT * math.ceil(len(entries) / legend_columns))
    height = rows * size[1] + legend_height + (_TITLE_HEIGHT if title else 0)

    figure = _NotebookFigure(figsize=(width, height))
    figure.text(0.15 / width, 1 - 0.28 / height, title, fontsize=font_size + 2, fontweight="bold")
    inner_width = size[0] - scale * (_LEFT + _RIGHT)
    inner_height = size[1] - scale * (_BOTTOM + _TOP)
    grid = []
    for position in range(count):
        row, column = divmod(position, columns)
        left = indent + column * size[0] + scale * _LEFT
        bottom = legend_height + (rows - 1 - row) * size[1] + scale * _BOTTOM
        box = (left / width, bottom / height, inner_width / width, inner_height / height)
        grid.append(_add_axes(figure, box))
    if entries:
        defaults: Json = {"markersize": 4.5}
        handles = [
            Line2D([], [], **defaults | entry) if isinstance(entry, dict) else entry
            for entry in entries.values()
        ]
        spacing: Json = {"ncols": legend_columns, "handlelength": 2.8, "columnspacing": 1.2}
        figure.legend(handles, list(entries), loc="lower center", **spacing)
    return figure, grid


def strip_below(axes: Axes, label: str) -> Axes:
    """Turn the bottom of a panel into a strip that shares its horizontal axis, and return that."""
    left, bottom, width, height = axes.get_position().bounds
    axes.set_position((left, bottom + 0.23 * height, width, 0.77 * height))
    axes.tick_params(labelbottom=False)
    strip = _add_axes(axes.figure, (left, bottom, width, 0.18 * height), sharex=axes)
    strip.set_yticks([])
    strip.set_ylabel(label, rotation=0, ha="right", va="center", fontsize=8.5 * _font_scale())
    strip.grid(visible=False)
    return strip


def log_axis(
    axes: Axes, which: str, label: Callable[[float], str], ticks: tuple[float, ...] = (1,)
) -> Axis:
    """Make the "x" or "y" axis logarithmic, with `ticks` in each decade that `label` formats."""
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_major_locator(LogLocator(subs=ticks, numticks=12))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: label(value)))
    return axis


def gap_axis(axes: Axes, which: str = "y") -> None:
    """Make the "x" or "y" axis a logarithmic scale of gaps in percent."""
    width = axes.bbox.width / axes.figure.dpi
    max_ticks = 9 if which == "y" else max(int(width / text_width(8)), 2)
    log_axis(axes, which, _gap_label).set_major_locator(_GapLocator(max_ticks))


def count_axis(axes: Axes) -> None:
    """Label the horizontal axis with whole numbers such as 20k."""
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5], integer=True))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))


def render(figure: Figure, kind: str, dpi: int = 130) -> bytes:
    """Return a figure as the bytes of a "png", "svg" or "pdf" file, the same on every call."""
    image = io.BytesIO()
    with themed(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # The font may lack the script of a name.
        figure.savefig(image, format=kind, dpi=dpi, metadata=_METADATA[kind])
    return image.getvalue()


def _font_scale() -> float:
    return float(matplotlib.rcParams["font.size"]) / FONT_SIZE


def _legend_columns(texts: list[str], width: float) -> int:
    """Return the largest number of columns with which a legend fits into `width` inches."""
    for count in range(len(texts), 1, -1):
        # Matplotlib fills a legend one column after another.
        columns = np.array_split([len(text) for text in texts], count)
        characters = sum(column.max() for column in columns)
        if count * _LEGEND_HANDLE_WIDTH * _font_scale() + text_width(characters) <= width:
            return count
    return 1


def _add_axes(figure: Any, box: tuple[float, ...], **options: Any) -> Axes:
    axes: Axes = figure.add_axes(box, **options)
    # Ticks are made only when the figure is drawn, which may be outside the theme.
    axes.tick_params(labelsize=matplotlib.rcParams["font.size"])
    return axes


def _gap_label(gap: float) -> str:
    sign = {MIN_GAP: "\u2264", MAX_GAP: "\u2265"}.get(float(f"{gap:.3g}"), "")
    return f"{sign}{100 * gap:g}%"
