"""The picture of the sources' ages over time."""

import numpy as np
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from aoi_gym.common import rendering
from aoi_gym.interfaces.trajectory import Trajectory
from aoi_gym.scheduling.plain.system import System

_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")


def frame(system: System, path: Trajectory | None) -> NDArray[np.uint8]:
    """A line for each of a few sources, with a cross where it was picked in vain; else a map."""
    figure = rendering.blank()
    axes = figure.add_axes((0.1, 0.16, 0.87, 0.73), xlabel="slot", ylabel="age")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    if path is None:
        return rendering.pixels(figure)
    ages = path.observations[:, : system.size].T
    if system.size > len(_COLOURS):
        figure.colorbar(axes.imshow(ages, aspect="auto", origin="lower", vmin=1), label="age")
        axes.set_ylabel("source")
        return rendering.pixels(figure)
    for source, (own, colour) in enumerate(zip(ages, _COLOURS, strict=False)):
        axes.plot(own, ".-", color=colour, label=f"source {source}")
        failed = np.flatnonzero(path.decisions[:, source] & (own[1:] > 1)) + 1
        axes.plot(failed, own[failed], "x", color=colour, markersize=8)
    axes.set_ylim(bottom=0)
    style = {"frameon": False, "fontsize": 8, "columnspacing": 1}
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=system.size, **style)
    return rendering.pixels(figure)
