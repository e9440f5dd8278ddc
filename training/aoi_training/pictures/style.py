"""One look for every picture, and one colour for each agent."""

import io
import warnings
import zlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, FuncFormatter, LogLocator, MaxNLocator, NullLocator

from aoi_gym.agent_api import Json
from aoi_gym.experiment_api import printable
from aoi_training.ownership import SIGNATURE

# Okabe and Ito's colours, then Tol's, both made for colour-blind readers.
BLUE, ORANGE, GREEN, RED, PINK, SKY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
)
GREY, SAND = "#777777", "#DCCB9E"
_SPARE = ("#AA4499", "#117733", "#661100", "#44AA99", "#CC6677")
_SPARE_LINES = ("-", "--", "-.", ":")
_LOOKS = {
    "ppo": (BLUE, "-", "o"),
    "a2c": (SKY, "-", "v"),
    "sac": (RED, "-", "s"),
    "td3": (ORANGE, "-", "^"),
    "ddpg": (PINK, "-", "P"),
    "apo": ("#332288", "-", ">"),
    "rvi-sac": ("#882255", "-", "<"),
    "dqn": ("#999933", "-", "h"),
    "index-dqn": ("#88419D", "-", "p"),
    "dqn-stock": ("#999933", "--", "h"),
    "structured": (GREEN, "-", "D"),
    "robbins-monro": ("#999933", "-.", "X"),
    "ppo-stock": (BLUE, "--", "o"),
    "sac-stock": (RED, "--", "s"),
    "zero-wait": (GREY, ":", "x"),
    "constant-wait": (GREY, "--", "+"),
    "minimum-wait": ("#444444", "-.", "1"),
    "epsilon-wait": ("#AAAAAA", "-", "2"),
    "best-constant": ("#444444", ":", "3"),
    "best-threshold": ("#444444", "--", "4"),
    "whittle": ("#222222", "--", "4"),
    "max-weight": ("#444444", ":", "3"),
    "max-age": (GREY, ":", "x"),
    "round-robin": (GREY, "--", "+"),
    "randomised": ("#AAAAAA", "-", "2"),
    "myopic": (GREY, "-.", "|"),
    "oracle": ("#000000", "-", "_"),
}
QUARTILES = (0.25, 0.5, 0.75)
FLOOR = 1e-5
"""The smallest gap that is drawn; smaller ones lie on it."""

_METADATA: Json = {
    "png": {"Software": SIGNATURE},
    "svg": {"Date": None},
    "pdf": {"Creator": SIGNATURE, "CreationDate": None},
}
_THEME: Any = {
    "font.size": 9.5,
    "axes.titlesize": 10.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#EEEEEE",
    "legend.frameon": False,
    "lines.linewidth": 1.6,
    "text.parse_math": False,  # a name with dollar signs stays text
    "svg.hashsalt": "aoi-gym",
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
}


class _Picture(Figure):
    def _repr_png_(self) -> bytes:
        """So that a notebook shows it, with or without pyplot."""
        return render(self, "png")


def themed() -> Any:
    """A context, or a decorator, for whatever makes a figure."""
    return matplotlib.rc_context(_THEME)


def looks(labels: Iterable[str]) -> dict[str, Json]:
    """Line styles by agent. A user's agent gets one from its name, unless another has taken it."""
    styles, taken = {}, set[int]()
    for label in sorted(set(labels)):
        if label in _LOOKS:
            colour, line, marker = _LOOKS[label]
        else:
            slot = zlib.crc32(label.encode(errors="replace")) % len(_SPARE)
            order = [(slot + i) % len(_SPARE) + i // len(_SPARE) * len(_SPARE) for i in range(20)]
            slot = next((one for one in order if one not in taken), slot)
            taken.add(slot)
            colour, line, marker = _SPARE[slot % 5], _SPARE_LINES[slot // 5], "*"
        styles[label] = {"color": colour, "linestyle": line, "marker": marker}
    return styles


def text(name: str, width: int = 40) -> str:
    shown = printable(name)
    return shown if len(shown) <= width else f"{shown[: width - 13]}\u2026{shown[-12:]}"


def panels(
    count: int,
    columns: int,
    size: tuple[float, float],
    entries: Mapping[str, Any],
    title: str = "",
    indent: float = 0.0,
) -> tuple[Figure, list[Axes]]:
    """A grid of panels of a size in inches, above a legend of artists or line styles.

    The margins are fixed, since matplotlib's own layout takes longer than all the drawing.
    """
    columns = min(columns, count)
    rows, width = -(-count // columns), columns * size[0] + max(indent, 0)
    longest = max(map(len, entries), default=0)
    across = max(min(int(width / (0.75 + 0.075 * longest)), len(entries)), 1)
    below, above = 0.15 + 0.21 * -(-len(entries) // across), 0.35 * bool(title)
    height = rows * size[1] + below + above
    figure = _Picture(figsize=(width, height))
    figure.text(0.15 / width, 1 - 0.28 / height, title, fontsize=11.5, fontweight="bold")
    grid = []
    for row, column in (divmod(n, columns) for n in range(count)):
        left, bottom = (
            max(indent, 0) + column * size[0] + 0.85,
            below + (rows - 1 - row) * size[1] + 0.6,
        )
        box = (left / width, bottom / height, (size[0] - 1.05) / width, (size[1] - 0.95) / height)
        grid.append(figure.add_axes(box))
    handles = [
        Line2D([], [], markersize=4.5, **e) if isinstance(e, dict) else e for e in entries.values()
    ]
    if entries:
        figure.legend(handles, list(entries), loc="lower center", ncols=across, handlelength=2.8)
    return figure, grid


def strip_below(axes: Axes, label: str) -> Axes:
    """Gives the foot of a panel to a strip that shares its horizontal axis, but not its scale."""
    left, bottom, width, height = axes.get_position().bounds
    axes.set_position((left, bottom + 0.23 * height, width, 0.77 * height))
    axes.tick_params(labelbottom=False)
    strip = axes.figure.add_axes((left, bottom, width, 0.18 * height), sharex=axes)
    strip.set_yticks([])
    strip.set_ylabel(label, rotation=0, ha="right", va="center", fontsize=8.5)
    strip.grid(visible=False)
    return strip


def log_axis(
    axes: Axes, which: str, label: Callable[[float], str], ticks: tuple[float, ...] = (1,)
) -> None:
    getattr(axes, f"set_{which}scale")("log")
    axis: Axis = getattr(axes, f"{which}axis")
    axis.set_major_locator(LogLocator(subs=ticks, numticks=12))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: label(value)))


def gap_axis(axes: Axes, which: str = "y") -> None:
    log_axis(axes, which, lambda gap: f"{100 * gap:g}%")


def count_axis(axes: Axes) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 2.5, 5], integer=True))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))


def render(figure: Figure, kind: str) -> bytes:
    image = io.BytesIO()
    with themed(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure.savefig(image, format=kind, dpi=130, metadata=_METADATA[kind])
    return image.getvalue()
