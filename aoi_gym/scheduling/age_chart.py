"""The picture that a scheduling environment renders: each source's age over the last few slots."""

import numpy as np
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from aoi_gym.common import rendering
from aoi_gym.common.aliases import Array, Mask

_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")


def frame(label: str, values: Array | None = None, marked: Mask | None = None) -> NDArray[np.uint8]:
    """Draw a line for each source, or a heat map if there are too many sources for that.

    Args:
        label: What the values are, such as "age".
        values: A row for each slot and a column for each source. With None the axes are empty.
        marked: Which values get a cross on their line. It has no row for the first slot.
    """
    figure = rendering.blank()
    axes = figure.add_axes((0.1, 0.16, 0.87, 0.73), xlabel="slot")
    axes.set_ylabel(label, parse_math=False)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    if values is None or marked is None:
        return rendering.pixels(figure)

    size = values.shape[1]
    if size > len(_COLOURS):
        image = axes.imshow(values.T, aspect="auto", origin="lower", vmin=min(values.min(), 1))
        figure.colorbar(image).set_label(label, parse_math=False)
        axes.set_ylabel("source")
        return rendering.pixels(figure)

    for source, colour in enumerate(_COLOURS[:size]):
        axes.plot(values[:, source], ".-", color=colour, label=f"source {source}")
        slots = np.flatnonzero(marked[:, source]) + 1
        axes.plot(slots, values[slots, source], "x", color=colour, markersize=8)
    if values.min() >= 0:
        axes.set_ylim(bottom=0)
    style = {"frameon": False, "fontsize": 8, "columnspacing": 1}
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=size, **style)
    return rendering.pixels(figure)
