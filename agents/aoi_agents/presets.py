"""The reader of `presets.toml`, whose opening comment describes its layout.

A *preset* is an agent's default settings for one kind of problem. The *released* values are the
frozen defaults beneath it, which also apply to a stored run that is older than one of its settings.
"""

import tomllib
from importlib.resources import files

from aoi_gym.agent_api import Json

TABLES = tomllib.loads((files("aoi_agents") / "presets.toml").read_text("utf-8"))


def released_values(*groups: str) -> Json:
    """Merge some of the `released` groups, whose values never change."""
    return _merge([TABLES["released"][name] for name in groups])


def presets_of(agent: Json) -> dict[str, Json]:
    """Build each preset of an agent from its entry in the `agents` table."""
    presets = {}
    for name, layers in _layers_of(agent).items():
        parts = []
        for layer in layers:
            parts += [TABLES["common"][group] for group in layer.get("common", [])]
            parts.append(layer.get("settings", {}))
        presets[name] = _merge(parts)
    return {name: released | presets[name] for name, released in released_of(agent).items()}


def released_of(agent: Json) -> dict[str, Json]:
    """Collect the released values that underlie each preset of an agent."""
    return {
        name: _merge([released_values(*layer.get("released", [])) for layer in layers])
        for name, layers in _layers_of(agent).items()
    }


def _layers_of(agent: Json) -> dict[str, list[Json]]:
    """List the tables that make up each preset, with later ones overriding earlier ones."""
    layers = {}
    if "settings" in agent:
        layers[""] = [agent]
        layers["stateful"] = [agent, agent.get("stateful", {})]
    if "scheduling" in agent:
        layers["scheduling"] = [agent["scheduling"]]
        layers["markov"] = [agent["scheduling"], agent.get("markov", {})]
    return layers


def _merge(parts: list[Json]) -> Json:
    return {key: value for part in parts for key, value in part.items()}
