"""The panel of delays and losses over time, which the pictures of `trace` and `trial` share."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from aoi_gym.agent_api import Array
from aoi_training.pictures import style

_DELAY_BINS, _LOSS_BINS = 400, 60


def draw(axes: Axes, positions: Array, delays: Array, xlabel: str, ylabel: str) -> None:
    """Plot delays at their `positions` on the x-axis, above a strip with the share of losses.

    A delay of NaN is a loss. Probes are grouped into narrow bins, and each bin is drawn as its
    median and its full range, so that a single stall stays visible in a long log.
    """
    strip, arrived = style.strip_below(axes, "lost"), ~np.isnan(delays)
    axes.set_ylabel(ylabel)
    strip.set_xlabel(xlabel)
    if not arrived.any():
        return
    _, bin_starts = np.unique(_bin_of(positions, _DELAY_BINS)[arrived], return_index=True)
    parts = np.split(delays[arrived], bin_starts[1:])
    low, middle, high = np.array([np.quantile(part, [0, 0.5, 1]) for part in parts]).T
    bin_positions = positions[arrived][bin_starts]
    axes.vlines(bin_positions, low, high, color=style.GREY, alpha=0.55, linewidth=0.9)
    axes.plot(
        bin_positions,
        middle,
        color="#333333",
        linewidth=0.8,
        marker="." if len(bin_positions) < 60 else "",
    )
    if high.max() > 100 * low.min() > 0:
        style.log_axis(axes, "y", "{:g}".format)
    else:
        axes.set_ylim(0, 1.1 * high.max() or 1)

    loss_bins = _bin_of(positions, _LOSS_BINS)
    sent = np.bincount(loss_bins, minlength=_LOSS_BINS)
    lost = np.bincount(loss_bins, weights=~arrived, minlength=_LOSS_BINS)
    shares = lost / sent.clip(1)
    # A bin without probes takes the lower share of its neighbours, so an outage has no holes.
    filled = np.flatnonzero(sent)
    after = filled.searchsorted(np.arange(_LOSS_BINS)).clip(max=len(filled) - 1)
    neighbours = np.minimum(shares[filled[after]], shares[filled[(after - 1).clip(0)]])
    shares = np.where(sent > 0, shares, neighbours)
    edges = np.linspace(positions[0], positions[-1], _LOSS_BINS + 1)
    strip.stairs(shares, edges, fill=True, color=style.RED)
    strip.set_ylim(0, 1.1 * shares.max() or 1)
    if shares.any():
        strip.set_yticks([shares.max()])
        strip.yaxis.set_major_formatter(PercentFormatter(1, decimals=int(shares.max() < 0.05)))
    else:
        strip.text(0.5, 0.4, "none", transform=strip.transAxes, ha="center", color=style.GREY)


def _bin_of(positions: Array, count: int) -> np.ndarray:
    """Return which of `count` equal bins each of the sorted positions falls in."""
    shares = (positions - positions[0]) / (np.ptp(positions) or 1)
    return np.minimum(shares * count, count - 1).astype(int)
