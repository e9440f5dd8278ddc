"""The picture of the age over time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from aoi_gym.common import rendering
from aoi_gym.interfaces.trajectory import Trajectory
from aoi_gym.waiting.links.age_path import corners, lost

_BLUE, _GREEN, _RED, _SAND = "#0072B2", "#009E73", "#D55E00", "#FBE3B3"


def frame(
    path: Trajectory | None, state: tuple[str, ...], age_column: int, most_state: float
) -> NDArray[np.uint8]:
    figure = rendering.blank()
    if state and age_column != 0:  # a state that the age does not show gets a strip
        axes = figure.add_axes((0.1, 0.41, 0.87, 0.48), ylabel="age")
        strip = figure.add_axes((0.1, 0.16, 0.87, 0.2), sharex=axes, xlabel="time")
        axes.tick_params(labelbottom=False)
        _state(strip, path, state[0], most_state)
    else:
        axes = figure.add_axes((0.1, 0.16, 0.87, 0.73), xlabel="time", ylabel="age")
    if path:
        _age(axes, path, age_column)
    axes.set_ylim(bottom=0)
    return rendering.pixels(figure)


def _age(axes: Axes, path: Trajectory, age_column: int) -> None:
    seen, choices = path.observations[:, age_column], path.times
    times, ages = corners(path, age_column)
    arrived = path.observations[1:, -1][~lost(path)]
    foot = (times[-1], arrived[-1]) if len(times) else (0.0, seen[0])
    times, ages = np.append(times, [foot[0], choices[-1]]), np.append(ages, [foot[1], seen[-1]])
    axes.plot(times, ages, color=_BLUE, label="age")
    spans = list(zip(choices, path.decisions, strict=False))
    along_time = axes.get_xaxis_transform()
    axes.broken_barh(spans, (0, 1), transform=along_time, facecolor=_SAND, label="waiting")
    if "lost" in path.info:
        due = (path.decisions + path.observations[1:, -1])[lost(path)]
        places = choices[:-1][lost(path)] + due, seen[:-1][lost(path)] + due
        axes.plot(*places, "x", color=_RED, label="lost")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False)


def _state(strip: Axes, path: Trajectory | None, name: str, most_state: float) -> None:
    strip.set_ylabel(name)
    strip.yaxis.set_major_locator(MaxNLocator(2, integer=True))
    if path:
        strip.plot(path.times, path.observations[:, 0], ".-", color=_GREEN, drawstyle="steps-post")
    if most_state < np.inf:
        strip.set_ylim(-0.1 * most_state, 1.1 * most_state)
