"""The *look* of each agent, which is its colour, line style and marker in every picture."""

import zlib
from collections.abc import Iterable, Mapping
from typing import Any

from matplotlib.axes import Axes

from aoi_gym.agent_api import Json
from aoi_training.pictures.style import BLUE, GREEN, GREY, ORANGE, PINK, RED, SKY

Looks = Mapping[str, Json]
"""For each agent's label, the keywords of `Axes.plot` that give it a colour, line and marker."""

# Learners are coloured and references are grey. Agents that can share a picture also differ in
# their line or their marker, so that they can be told apart in print.
_BUILT_IN_LOOKS = {
    "ppo": (BLUE, "-", "o"),
    "a2c": (SKY, "-", "v"),
    "sac": (RED, "-", "s"),
    "td3": (ORANGE, "-", "^"),
    "ddpg": (PINK, "-", "P"),
    "apo": ("#332288", "-", ">"),
    "rvi-sac": ("#882255", "-", "<"),
    "dqn": ("#999933", "-", "h"),
    "index-dqn": ("#88419D", "-", "p"),
    "shared-ppo": (PINK, "-", "X"),
    "dqn-stock": ("#999933", "--", "h"),
    "structured": (GREEN, "-", "D"),
    "robbins-monro": ("#999933", "-.", "X"),
    "ppo-stock": (BLUE, "--", "o"),
    "sac-stock": (RED, "--", "s"),
    "zero-wait": (GREY, ":", "x"),
    "constant-wait": ("#444444", "--", "+"),
    "minimum-wait": ("#444444", "-.", "v"),
    "epsilon-wait": ("#AAAAAA", "-", "d"),
    "best-constant": ("#444444", ":", "<"),
    "best-threshold": ("#222222", "--", "^"),
    "whittle": ("#222222", "--", "^"),
    "lagrangian": ("#222222", "-.", "v"),
    "max-weight": ("#444444", ":", "<"),
    "max-age": (GREY, ":", "x"),
    "round-robin": ("#444444", "--", "+"),
    "randomised": ("#AAAAAA", "-", "d"),
    "myopic": (GREY, "-.", "s"),
    "oracle": ("#000000", "-", "_"),
}
# Users' agents get hollow markers, and colours that are far from those above.
_USER_COLOURS = ("#E4007C", "#6B3E0A", "#8F5BFF", "#C00000", "#1F3BFF", "#B000C8", "#1B3A4B")
_USER_MARKERS = ("o", "s", "^", "D", "v", "<", "p")
_USER_LINES = ("-", "--", "-.", (0, (4, 1, 1, 1, 1, 1)))
_PUBLISHED = " [published]"


def choose(labels: Iterable[str]) -> dict[str, Json]:
    """Choose a colour, a line style and a marker for each agent.

    A built-in agent has a fixed look. A user's agent gets its colour and marker from a hash of its
    label, so it keeps them from one picture to the next, unless another agent has taken them. Line
    styles are handed out in turn, so that a few agents differ even in black and white.
    """
    labels = sorted(set(labels))
    count, taken = len(_USER_COLOURS), set[int]()
    chosen: dict[str, Json] = {}
    for label in labels:
        built_in = _BUILT_IN_LOOKS.get(label.removesuffix(_PUBLISHED))
        # Beside "ppo [published]", which gets the fixed look, the user's own "ppo" needs another.
        if built_in and label + _PUBLISHED not in labels:
            chosen[label] = dict(zip(("color", "linestyle", "marker"), built_in, strict=True))
            continue
        # Once every colour is in use, the next round pairs the colours with other markers.
        round_number = len(taken) // count
        first = zlib.crc32(label.encode(errors="replace"))
        slots = (round_number * count + (first + offset) % count for offset in range(count))
        slot = next(slot for slot in slots if slot not in taken)
        chosen[label] = {
            "color": _USER_COLOURS[slot % count],
            "linestyle": _USER_LINES[len(taken) % len(_USER_LINES)],
            "marker": _USER_MARKERS[(slot + round_number) % count],
            "markerfacecolor": "white",
        }
        taken.add(slot)
    return chosen


def plot(axes: Axes, x: Any, y: Any, look: Json, **defaults: Any) -> None:
    """Draw a line with an agent's look, which takes precedence over the defaults."""
    axes.plot(x, y, **defaults | look)


def plot_markers(axes: Axes, x: Any, y: Any, look: Json, size: float = 5) -> None:
    """Draw an agent's markers, with no line between them."""
    plot(axes, x, y, look | {"linestyle": "none"}, markersize=size)
