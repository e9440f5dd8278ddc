"""Agents by name: our presets, the reference policies, and the user's own `module:function`."""

import importlib
import inspect
import os
import pkgutil
import sys
import tomllib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from importlib.resources import files
from typing import Any

from aoi_agents import reference
from aoi_agents.learner import Learner
from aoi_gym import InputError, Problem
from aoi_gym.arrays import Json
from aoi_gym.errors import brief, lookup, unknown

REFERENCE = "reference"
"""The track of a policy that reads the delay law and takes no steps."""


@dataclass(frozen=True)
class Recipe:
    """An agent with its settings. `source` is a function, or names a `Learner` to import."""

    name: str
    source: str | Callable[..., Any]
    about: str = ""
    track: str = "blind"  # unless the user picks another
    preset: Json = field(default_factory=dict)
    overrides: Json = field(default_factory=dict)
    stateful: Json = field(default_factory=dict)  # what changes where a wait matters later
    space: Json = field(default_factory=dict)  # that `tune` searches by default
    variant: str = ""  # "stateful" once those are made

    def on(self, problem: Problem) -> "Recipe":
        """With the preset for this problem's kind of link."""
        if not (self.stateful and problem.link.stateful):
            return self
        return replace(self, preset=self.preset | self.stateful, variant="stateful")

    @property
    def settings(self) -> Json:
        return self.preset | self.overrides

    def learner(self) -> type[Learner] | None:
        """Imported only now, as it may bring torch."""
        return pkgutil.resolve_name(self.source) if isinstance(self.source, str) else None

    def accepts(self) -> set[str]:
        """The settings to override: for a function, its parameters that have a default."""
        if isinstance(self.source, str):
            return pkgutil.resolve_name(self.source).accepts(self.preset)
        parameters = inspect.signature(self.source).parameters
        return {key for key, one in parameters.items() if one.default is not one.empty}


def _built_in() -> dict[str, Recipe]:
    presets = tomllib.loads((files("aoi_agents") / "presets.toml").read_text("utf-8"))
    recipes = {}
    for name, entry in presets["agents"].items():
        parts = [*(presets["common"][part] for part in entry.get("common", [])), entry["settings"]]
        preset = {key: value for part in parts for key, value in part.items()}
        track = entry.get("track", "blind")
        space = {key: values for key, values in presets["space"].items() if key in preset}
        recipes[name] = Recipe(
            name,
            entry["learner"],
            entry["about"],
            track,
            preset,
            stateful=entry.get("stateful", {}),
            space=entry.get("space", space),
        )
    for name, function in reference.POLICIES.items():
        recipes[name] = Recipe(name, function, (function.__doc__ or "").rstrip("."), REFERENCE)
    return recipes


AGENTS = _built_in()


def find(agent: Any, name: str | None = None) -> Recipe:
    """The recipe of a name, a `module:function` or a function, perhaps under a name of its own."""
    if isinstance(agent, str) and ":" not in agent:
        recipe = lookup("agent", agent.strip().lower(), AGENTS)
        return replace(recipe, name=name or recipe.name)
    function = _imported(agent) if isinstance(agent, str) else agent
    try:
        inspect.signature(function).bind("env", "steps", "seed")
    except (TypeError, ValueError):
        raise InputError(
            f"the agent {brief(agent)} must be a function (env, steps, seed)"
        ) from None
    own = agent if isinstance(agent, str) else getattr(agent, "__name__", type(agent).__name__)
    return Recipe(name or own, function)


def _imported(path: str) -> Any:
    module, _, attribute = path.strip().rpartition(":")
    module = module.removesuffix(".py").removeprefix("./").replace("/", ".")
    if os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())
    try:
        found = importlib.import_module(module)
    except Exception as error:  # the user's module may raise anything
        raise InputError(
            f"cannot import {brief(module)} from this folder: {type(error).__name__}: {error}"
        ) from None
    if not hasattr(found, attribute):
        functions = [key for key, value in vars(found).items() if inspect.isfunction(value)]
        raise unknown(f"function of {module}", attribute, functions)
    return getattr(found, attribute)


def with_settings(recipes: Sequence[Recipe], settings: Json) -> list[Recipe]:
    """Gives each setting to the agents that take it, or with a key like `ppo.gamma` to one."""
    if not settings:
        return list(recipes)
    accepted = {recipe.name: recipe.accepts() for recipe in recipes}
    overrides: dict[str, Json] = {name: {} for name in accepted}
    for full_key, value in settings.items():
        only, _, key = full_key.rpartition(".")
        offered = {only: lookup("agent", only, accepted)} if only else accepted
        takers = [name for name, keys in offered.items() if key in keys]
        if not takers:
            raise unknown("setting", key, sorted(set().union(*offered.values())))
        for name in takers:
            overrides[name][key] = value
    return [replace(recipe, overrides=overrides[recipe.name]) for recipe in recipes]
