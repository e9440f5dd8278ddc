"""The named tasks and suites, as data.

A *task* is a problem with a name, and a *suite* is a list of tasks. A released task never changes,
but may get a new version.
"""

import re

from aoi_gym.common.aliases import Json
from aoi_gym.common.errors import unknown_name_error


def _task(delay: str, penalty: str = "linear", max_rate: float | None = None) -> Json:
    """Return the keywords of a waiting problem."""
    return {"delay": delay, "penalty": penalty, "max_wait": 10.0, "max_rate": max_rate}


_CORE = {
    "TwoState": _task("two-state:rho=0.4"),
    "Alternating": _task("two-state:rho=-0.8"),
    "Periodic": _task("periodic:values=0/0/2/2"),
    "Exponential": _task("exponential:mean=1"),
    "LogNormal": _task("lognormal:sigma=1.5,eta=0.5"),
    "Quadratic": _task("lognormal:sigma=1,eta=0.5", "power:alpha=2"),
    "Stair": _task("lognormal:sigma=1.5,eta=0.5", "stair:alpha=1"),
    "RateCap": _task("lognormal:sigma=1.5,eta=0", max_rate=0.25),
}
_HARD = {
    "HeavyTail": _task("lognormal:sigma=1.5,eta=0.5", "power:alpha=2"),
    "Sticky": _task("lognormal:sigma=1.5,eta=0.95"),
    "Steep": _task("two-state:rho=0.4", "exp:alpha=1"),
    "StairCap": _task("two-state:rho=0.4", "stair:alpha=1", max_rate=0.45),
}
_HARVEST = {"harvest_rate": 0.25}
_STATEFUL = {
    "Battery": _task("two-state:rho=0.4") | {"battery": 4} | _HARVEST,
    "Reservoir": _task("two-state:rho=0.4") | {"battery": 64} | _HARVEST,
    "Harvest": _task("lognormal:sigma=1,eta=0.5", "power:alpha=2") | {"battery": 8} | _HARVEST,
    "Lossy": _task("lognormal:sigma=1.5") | {"loss": 0.7, "feedback": 0.2},
    "Fading": _task("fading:low=0.1,high=3,fast=16,slow=16"),
    "Flicker": _task("fading:low=0.1,high=10,fast=8,slow=0.25"),
}
_SOURCES: dict[str, Json] = {
    "Pair": {
        "sources": [{"weight": 13, "loss": 0.1}, {"penalty": "power:alpha=2", "loss": 0.5}],
        "max_age": 40,
    },
    "Trio": {
        "sources": [{"loss": 0.1}, {"weight": 4, "loss": 0.7}, {"weight": 25, "loss": 0.3}],
        "max_age": 60,
    },
    "Deadlines": {
        "sources": [
            {"penalty": f"deadline:limit={limit}", "loss": loss}
            for limit, loss in [(3, 0.05), (5, 0.1), (7, 0.2), (9, 0.1), (9, 0.3)]
        ],
        "max_age": 10,
    },
    "Arrivals": {
        "sources": [
            {"arrival": 0.9},
            {"arrival": 0.5, "weight": 8, "loss": 0.2},
            {"arrival": 0.25, "weight": 2},
        ],
        "max_age": 50,
    },
    "Thrift": {
        "sources": [
            {"cost": 20, "loss": 0.2},
            {"cost": 8, "loss": 0.4},
            {"cost": 40, "weight": 3, "loss": 0.1},
        ],
        "max_age": 30,
    },
}
_SIXTEEN = [{"weight": w, "loss": loss} for loss in (0.1, 0.3, 0.5, 0.7) for w in (1, 2, 4, 8)]
_CROWDS: dict[str, Json] = {
    "Crowd": {"sources": _SIXTEEN, "max_age": 200},
    "City": {"sources": _SIXTEEN * 4, "channels": 16, "max_age": 60},
}
_MARKOV: dict[str, Json] = {
    "Buffers": {
        "sources": [
            {"model": "buffered", "arrival": 0.25, "loss": 0.1, "penalty": "power:alpha=2"},
            {"model": "buffered", "arrival": 0.6, "loss": 0.3, "weight": 6, "cost": 10},
        ],
        "max_age": 30,
    },
    "Bursts": {
        "sources": [
            {
                "model": "markov-channel",
                "losses": [0.05, 0.9],
                "transitions": [[0.9, 0.1], [0.2, 0.8]],
            },
            {
                "model": "markov-channel",
                "losses": [0.2, 0.7],
                "transitions": [[0.7, 0.3], [0.3, 0.7]],
                "weight": 3,
            },
            {
                "model": "markov-channel",
                "losses": [0.1, 0.8],
                "transitions": [[0.95, 0.05], [0.05, 0.95]],
                "penalty": "power:alpha=1.5",
            },
        ],
        "max_age": 30,
    },
    "Harvesters": {
        "sources": [
            {
                "model": "harvesting",
                "battery": 4,
                "harvest": 0.3,
                "loss": 0.1,
                "penalty": "deadline:limit=4",
                "weight": 3,
            },
            {
                "model": "harvesting",
                "battery": 3,
                "harvest": 0.4,
                "loss": 0.2,
                "penalty": "deadline:limit=3",
                "weight": 1,
            },
            {
                "model": "harvesting",
                "battery": 6,
                "harvest": 0.25,
                "loss": 0.05,
                "penalty": "deadline:limit=6",
                "weight": 5,
            },
        ],
        "max_age": 8,
    },
    "Harq": {
        "sources": [
            {"model": "harq", "loss": 0.8, "decay": 0.3, "max_retries": 3},
            {"model": "harq", "loss": 0.5, "decay": 0.5, "max_retries": 3, "weight": 2},
        ],
        "max_age": 40,
    },
    "Incorrect": {
        "sources": [
            {"model": "aoii", "values": 8, "change": 0.3, "loss": 0.2},
            {"model": "aoii", "values": 16, "change": 0.2, "loss": 0.1, "penalty": "power:alpha=2"},
            {"model": "aoii", "values": 2, "change": 0.1, "loss": 0.4, "weight": 8, "cost": 3},
        ],
        "max_age": 40,
    },
    "Tracking": {
        "sources": [
            {
                "model": "random-walk",
                "move": 0.9,
                "penalty": "power:alpha=2",
                "loss": 0.1,
                "weight": 1,
                "cost": 2,
            },
            {
                "model": "random-walk",
                "move": 0.5,
                "penalty": "power:alpha=2",
                "loss": 0.4,
                "weight": 2,
                "cost": 2,
            },
            {
                "model": "random-walk",
                "move": 0.3,
                "penalty": "power:alpha=2",
                "loss": 0.2,
                "weight": 8,
                "cost": 2,
            },
            {
                "model": "random-walk",
                "move": 0.7,
                "penalty": "power:alpha=2",
                "loss": 0.3,
                "weight": 1,
                "cost": 2,
            },
        ],
        "max_age": 12,
    },
}
_MEDLEY: dict[str, Json] = {
    "Medley": {
        "sources": [
            {"count": 8, "model": "buffered", "arrival": 0.3, "loss": 0.2},
            {
                "count": 8,
                "model": "markov-channel",
                "losses": [0.05, 0.9],
                "transitions": [[0.9, 0.1], [0.2, 0.8]],
                "weight": 2,
            },
            {"count": 8, "model": "harvesting", "battery": 3, "harvest": 0.15, "loss": 0.1},
            {"count": 8, "model": "harq", "loss": 0.7, "decay": 0.3, "max_retries": 2},
            {"count": 8, "model": "aoii", "values": 8, "change": 0.2, "loss": 0.2, "weight": 4},
            {
                "count": 8,
                "model": "random-walk",
                "move": 0.8,
                "loss": 0.1,
                "penalty": "power:alpha=2",
                "weight": 2,
            },
        ],
        "max_age": 60,
        "channels": 8,
    },
}

TASKS = _CORE | _HARD | _STATEFUL | _SOURCES | _CROWDS | _MARKOV | _MEDLEY
"""The keywords of each task's problem."""

DISJOINT_SUITES = {
    "core": tuple(_CORE),
    "hard": tuple(_HARD),
    "stateful": tuple(_STATEFUL),
    "sources": tuple(_SOURCES),
    "crowds": tuple(_CROWDS),
    "markov": tuple(_MARKOV),
    "medley": tuple(_MEDLEY),
}
"""The suites that do not overlap. Each task is in exactly one of them."""

SUITES = DISJOINT_SUITES | {"all": (*_CORE, *_HARD)}
"""Every suite. A released suite never changes, so "all" still means all of the paper's model."""

ABILITIES = {
    "precision": ("TwoState", "Alternating", "Periodic", "Exponential"),
    "noise": ("LogNormal", "Quadratic", "Stair", "HeavyTail", "Sticky", "Harvest"),
    "a constraint": ("RateCap", "StairCap"),
    "credit over time": ("Battery", "Reservoir", "Harvest", "Lossy", "Fading", "Flicker"),
    "exploration": ("Steep", "Reservoir", "Flicker"),
    "sharing": ("Pair", "Trio", "Arrivals", "Thrift"),
    "a source's state": ("Buffers", "Bursts", "Harq", "Incorrect", "Tracking"),
    "planning": ("Deadlines", "Harvesters"),
    "scale": ("Crowd", "City", "Medley"),
}
"""The tasks that test each ability."""


def task_name(name: str) -> str:
    """Return a task's name as it is spelled here, from any letter case or an environment id."""
    bare = re.sub(r"^(aoi_gym:)?aoi_gym/|-v0$", "", name.strip())
    for known in TASKS:
        if known.lower() == bare.lower():
            return known
    raise unknown_name_error("task", name, TASKS)
