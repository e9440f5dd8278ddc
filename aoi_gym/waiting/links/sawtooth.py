"""The picture of the age over time that `env.render` returns for a link."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from aoi_gym.common import rendering
from aoi_gym.interfaces.trajectory import Trajectory
from aoi_gym.waiting.links.age_path import lost_updates, sawtooth_corners

_BLUE, _GREEN, _RED, _SAND = "#0072B2", "#009E73", "#D55E00", "#FBE3B3"


def draw_frame(
    trajectory: Trajectory | None, state: tuple[str, ...], age_column: int, max_state: float
) -> NDArray[np.uint8]:
    """Draw the age as an RGB image. A state other than the age gets a strip of its own below."""
    figure = rendering.blank()
    if state and age_column != 0:
        axes = figure.add_axes((0.1, 0.41, 0.87, 0.48), ylabel="age")
        strip = figure.add_axes((0.1, 0.16, 0.87, 0.2), sharex=axes, xlabel="time")
        axes.tick_params(labelbottom=False)
        _draw_state(strip, trajectory, state[0], max_state)
    else:
        axes = figure.add_axes((0.1, 0.16, 0.87, 0.73), xlabel="time", ylabel="age")
    if trajectory:
        _draw_age(axes, trajectory, age_column)
    axes.set_ylim(bottom=0)
    return rendering.pixels(figure)


def _draw_age(axes: Axes, trajectory: Trajectory, age_column: int) -> None:
    """Draw the sawtooth, shade the waits, and mark where each lost update was due."""
    observed_ages = trajectory.observations[:, age_column]
    delays = trajectory.observations[1:, -1]
    decision_times = trajectory.times
    lost = lost_updates(trajectory)

    # The corners end at the last peak. The line goes on to the next foot, and then to the present.
    times, ages = sawtooth_corners(trajectory, age_column)
    foot_time, foot_age = (times[-1], delays[~lost][-1]) if len(times) else (0.0, observed_ages[0])
    times = np.append(times, [foot_time, decision_times[-1]])
    ages = np.append(ages, [foot_age, observed_ages[-1]])
    axes.plot(times, ages, color=_BLUE, label="age")

    waits = list(zip(decision_times[:-1], trajectory.decisions, strict=True))
    full_height = axes.get_xaxis_transform()
    axes.broken_barh(waits, (0, 1), transform=full_height, facecolor=_SAND, label="waiting")
    if "lost" in trajectory.info:
        until_due = (trajectory.decisions + delays)[lost]
        due_times = decision_times[:-1][lost] + until_due
        due_ages = observed_ages[:-1][lost] + until_due
        axes.plot(due_times, due_ages, "x", color=_RED, label="lost")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False)


def _draw_state(strip: Axes, trajectory: Trajectory | None, name: str, max_state: float) -> None:
    strip.set_ylabel(name)
    strip.yaxis.set_major_locator(MaxNLocator(2, integer=True))
    if trajectory:
        states = trajectory.observations[:, 0]
        strip.plot(trajectory.times, states, ".-", color=_GREEN, drawstyle="steps-post")
    if max_state < np.inf:
        strip.set_ylim(-0.1 * max_state, 1.1 * max_state)
