"""How the curves of a study look.

A study's curves often coincide, and are often printed in grey. So each agent gets a marker, a line
style and a colour that no other has, and the markers are hollow so that none hides another. An
agent keeps its usual look, from `aoi_training.pictures.style`, as far as that allows.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from matplotlib.colors import to_rgb

from aoi_gym.agent_api import Json
from aoi_training.pictures import agent_looks, style
from aoi_training.studies.curves import BOUND, OPTIMUM

# The optimum is a broad line behind the others, so that an agent that reaches it stays visible.
_BROAD: Json = {"color": style.SAND, "linewidth": 4.5, "zorder": 1.5}
BEST_LOOKS = {
    OPTIMUM: _BROAD | {"solid_capstyle": "round"},
    BOUND: _BROAD | {"linestyle": (0, (0.6, 0.5))},
}
BROKEN_CAP: Json = {
    "color": "black",
    "linestyle": "none",
    "marker": "o",
    "markerfacecolor": "none",
    "markeredgewidth": 0.5,
    "markersize": 10,
}

_BLACK = "#222222"
_CHOICES: dict[str, Sequence[Any]] = {
    "color": [style.RED, style.BLUE, style.GREEN, style.PINK, _BLACK, style.ORANGE, style.SKY],
    "marker": "os^Dvx+*pP<>hX",
    "linestyle": [
        "-",
        "--",
        ":",
        "-.",
        (0, (3, 1.2, 1, 1.2, 1, 1.2)),
        (0, (3, 4)),
        (0, (1, 3.5)),
        (0, (8, 1.5, 2.5, 1.5)),
    ],
}
_COMMON = {"linewidth": 1.1, "markersize": 5, "markeredgewidth": 0.9, "markerfacecolor": "none"}


def looks_of(agents: list[str]) -> dict[str, Json]:
    """Return the keywords of `Axes.plot` for each agent, and for the optimum and the bound."""
    usual = agent_looks.choose(agents)
    chosen = {agent: dict(_COMMON) for agent in agents}
    for feature, choices in _CHOICES.items():
        uses: Counter[Any] = Counter()
        unassigned = []
        for agent, look in usual.items():
            if uses[look[feature]] or (feature == "color" and _is_grey(look[feature])):
                unassigned.append(agent)
            else:
                chosen[agent][feature] = look[feature]
                uses[look[feature]] += 1
        for agent in unassigned:
            chosen[agent][feature] = least_used = min(choices, key=uses.__getitem__)
            uses[least_used] += 1
    return chosen | BEST_LOOKS


def _is_grey(colour: str) -> bool:
    """Return whether this is a reference policy's usual grey, which a study does not use."""
    return colour != _BLACK and len(set(to_rgb(colour))) == 1
