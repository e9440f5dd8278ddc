"""The panel of a link's delays and losses over time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from aoi_gym.agent_api import Array
from aoi_training.pictures import style

_STRETCHES, _LOSS_STRETCHES = 400, 60


def draw(axes: Axes, places: Array, delays: Array, xlabel: str, ylabel: str) -> None:
    """NaN is a loss. A long log is drawn as each stretch's range and median, so no stall hides."""
    strip, arrived = style.strip_below(axes, "lost"), ~np.isnan(delays)
    axes.set_ylabel(ylabel)
    strip.set_xlabel(xlabel)
    if not arrived.any():
        return
    stretch = np.unique(_stretch_of(places, _STRETCHES)[arrived], return_index=True)[1]
    parts = np.split(delays[arrived], stretch[1:])
    low, middle, high = np.array([np.quantile(part, [0, 0.5, 1]) for part in parts]).T
    at = places[arrived][stretch]
    axes.vlines(at, low, high, color=style.GREY, alpha=0.55, linewidth=0.9)
    axes.plot(at, middle, color="#333333", linewidth=0.8, marker="." if len(at) < 60 else "")
    if high.max() > 100 * low.min() > 0:
        style.log_axis(axes, "y", "{:g}".format)
    else:
        axes.set_ylim(0, 1.1 * high.max() or 1)

    stretch = _stretch_of(places, _LOSS_STRETCHES)
    sent, lost = (np.bincount(stretch, own, _LOSS_STRETCHES) for own in (None, ~arrived))
    shares = lost / sent.clip(1)
    edges = np.linspace(places[0], places[-1], _LOSS_STRETCHES + 1)
    strip.stairs(shares, edges, fill=True, color=style.RED)
    strip.set_ylim(0, 1.1 * shares.max() or 1)
    if shares.any():
        strip.set_yticks([shares.max()])
        strip.yaxis.set_major_formatter(PercentFormatter(1, decimals=int(shares.max() < 0.05)))
    else:
        strip.text(0.5, 0.4, "none", transform=strip.transAxes, ha="center", color=style.GREY)


def _stretch_of(places: Array, count: int) -> np.ndarray:
    shares = (places - places[0]) / (np.ptp(places) or 1)
    return np.minimum(shares * count, count - 1).astype(int)
