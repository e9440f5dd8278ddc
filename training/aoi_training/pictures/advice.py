"""The picture of a trace: its delays, the waits fitted to them, and the backtest."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from aoi_gym import Advice, Trace
from aoi_gym.arrays import Array, Json
from aoi_training.pictures import style
from aoi_training.results import summary

_ADVISED: Json = {"color": style.BLUE, "linewidth": 2.4}
_REJECTED: Json = {"color": style.RED, "linestyle": "--"}


@style.themed()
def picture(name: str, trace: Trace, advice: Advice) -> Figure:
    unit = f" ({trace.unit})" if trace.unit else ""
    verdict = "too short for advice" if advice.too_short else advice.recommendation
    verdict += "" if advice.conclusive or advice.too_short else " for now; the log is inconclusive"
    key: Json = {"advised wait": _ADVISED}
    if advice.fitted and advice.fitted is not advice.policy and advice.fitted.waits.any():
        key["fitted wait, not advised"] = _REJECTED
    count, title = 1 if advice.too_short else 3, f"{style.text(name, 30)}: {verdict}"
    size = (7.0, 3.4) if advice.too_short else (4.0, 3.4)
    figure, axes = style.panels(count, 3, size, {} if advice.too_short else key, title)
    _delays(axes[0], trace.delays)
    axes[0].set(title="The log", xlabel="sample", ylabel=f"delay{unit}")
    if not advice.too_short:
        strip = style.strip_below(axes[1], "share of\nprobes")
        _waits(axes[1], strip, trace.delays, advice)
        axes[1].set(title="The policy", ylabel=f"wait{unit}")
        strip.set_xlabel(f"last delay{unit}")
        _folds(axes[2], advice.fold_gains)
        axes[2].set(title="The backtest", xlabel="fold, in order of time")
        axes[2].set_ylabel(f"gain over {advice.baseline}")
    return figure


def _delays(axes: Axes, delays: Array) -> None:
    """A long log is drawn as each stretch's range and median, so that no stall goes unseen."""
    stretches = np.array_split(delays, min(len(delays), 400))
    places = np.cumsum([len(stretch) for stretch in stretches])
    low, middle, high = np.array([np.quantile(stretch, [0, 0.5, 1]) for stretch in stretches]).T
    axes.fill_between(places, low, high, color=style.GREY, alpha=0.45, linewidth=0.4)
    axes.plot(
        places, middle, color="#333333", linewidth=0.8, marker="." if len(delays) < 60 else ""
    )
    if delays.max() > 30 * delays.min() > 0:
        style.log_axis(axes, "y", "{:g}".format)
    else:
        axes.set_ylim(0, 1.1 * delays.max())
    style.count_axis(axes)


def _waits(axes: Axes, strip: Axes, delays: Array, advice: Advice) -> None:
    assert advice.fitted
    waiting = delays[advice.fitted(delays[:, None]) > 0].max(initial=0)
    end = min(max(float(np.quantile(delays, 0.98)), 1.3 * waiting), delays.max()) or delays.max()
    counts, edges = np.histogram(delays, 40, (0, end))
    strip.stairs(counts, edges, fill=True, color=style.SAND)
    grid = np.linspace(0, end, 400)[:, None]
    if advice.fitted is not advice.policy:
        axes.plot(grid, advice.fitted(grid), **_REJECTED)
    axes.plot(grid, advice.policy(grid), **_ADVISED)
    top = max(advice.fitted(grid).max(), advice.policy(grid).max()) or end
    axes.set(xlim=(0, end), ylim=(-0.04 * top, 1.1 * top))


def _folds(axes: Axes, gains: tuple[float, ...]) -> None:
    heights = np.clip(gains, -1, 1)  # a loss can be any size; its label gives it
    colours = [style.BLUE if gain > 0 else style.RED for gain in gains]
    bars = axes.bar(np.arange(1, len(gains) + 1), heights, color=colours)
    axes.bar_label(bars, [summary.percent(gain) for gain in gains], padding=2, fontsize=8.5)
    axes.axhline(0, color="black", linewidth=0.8)
    margin = 0.15 * max(float(np.ptp(np.append(heights, 0))), 0.05)
    axes.set_ylim(min(heights.min(), 0) - margin, max(heights.max(), 0) + margin)
    axes.yaxis.set_major_formatter(FuncFormatter(lambda gain, _: f"{100 * gain:z.3g}%"))
    axes.grid(axis="x", visible=False)
