"""The picture of the age over time."""

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import NDArray

from aoi_gym.arrays import Array
from aoi_gym.envs.age import age_path


def frame(last: Array, waits: Array, following: Array) -> NDArray[np.uint8]:
    figure = Figure(figsize=(6.4, 3.2), dpi=100)
    axes = figure.add_axes((0.1, 0.16, 0.87, 0.73), xlabel="time", ylabel="age")
    if len(waits):
        times, ages = age_path(last, waits, following)
        axes.plot(times, ages, color="#0072B2", label="age")
        spans = list(zip(times[::2], waits, strict=True))
        along_time = axes.get_xaxis_transform()
        axes.broken_barh(spans, (0, 1), transform=along_time, facecolor="#FBE3B3", label="waiting")
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    axes.set_ylim(bottom=0)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3].copy()
