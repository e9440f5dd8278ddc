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

from aoi_agents.kinds import kind_of
from aoi_agents.learner import Learner
from aoi_agents.references.table import NO_OPTIMUM, REFERENCES, oracle
from aoi_gym import InputError, Problem, Scheduling
from aoi_gym.agent_api import (
    BaseProblem,
    Json,
    cached_solution,
    look_up,
    short_repr,
    unknown_name_error,
)

REFERENCE = "reference"
"""The track of a policy that reads the problem's law and takes no steps."""

_BY_KIND = "by kind"
_ONLY_WAITS = "it chooses the waits of one source"


@dataclass(frozen=True)
class AgentSpec:
    """An agent with its settings. `source` is a function, or names a `Learner` to import."""

    name: str
    source: str | Callable[..., Any]
    about: str = ""
    track: str = "blind"  # unless the user picks another
    preset: Json = field(default_factory=dict)
    overrides: Json = field(default_factory=dict)
    presets: dict[str, Json] | None = None  # for each kind of problem that it fits; None for all
    space: Json = field(default_factory=dict)  # that `tune` searches by default
    variant: str = ""  # which of those `preset` is
    kind: str = "paper"  # of the problem

    def on(self, problem: BaseProblem) -> "AgentSpec":
        """With the preset for this kind of problem."""
        name, variant = problem.dynamics.name, kind_of(problem.dynamics.name).preset
        preset = (self.presets or {}).get(variant, self.preset)
        is_own = preset != (self.presets or {}).get("", preset)
        return replace(self, preset=preset, variant=variant if is_own else "", kind=name)

    def why_unfit(self, problem: BaseProblem) -> str | None:
        """None if the agent can run on the problem."""
        kind = kind_of(problem.dynamics.name)
        if self.presets is not None and kind.preset not in self.presets:
            return "it schedules several sources" if "" not in self.presets else _ONLY_WAITS
        if self.source == _BY_KIND and kind.structured is None:
            return "it cannot estimate this kind of link"
        if self.on(problem).preset.get("algorithm") == "DQN" and problem.spec["channels"] > 1:
            return "it takes one discrete action, which cannot fill several channels"
        if self.source is oracle and not cached_solution(problem).exact:
            return NO_OPTIMUM
        return None

    @property
    def settings(self) -> Json:
        return self.preset | self.overrides

    def learner(self) -> type[Learner] | None:
        """Imported only now, as it may bring torch."""
        if self.source == _BY_KIND:
            return kind_of(self.kind).structured
        return pkgutil.resolve_name(self.source) if isinstance(self.source, str) else None

    def accepts(self) -> set[str]:
        """The settings to override: for a function, its parameters that have a default."""
        if learner := self.learner():
            return learner.accepts(self.preset)
        assert callable(self.source)
        parameters = inspect.signature(self.source).parameters
        return {key for key, one in parameters.items() if one.default is not one.empty}


def _built_in() -> dict[str, AgentSpec]:
    tables = tomllib.loads((files("aoi_agents") / "presets.toml").read_text("utf-8"))

    def merged(entry: Json) -> Json:
        parts = [tables["common"][name] for name in entry.get("common", [])]
        return {key: v for part in [*parts, entry.get("settings", {})] for key, v in part.items()}

    recipes = {}
    for name, entry in tables["agents"].items():
        presets = {}
        if "settings" in entry:
            presets[""] = merged(entry)
            presets["stateful"] = presets[""] | merged(entry.get("stateful", {}))
        if "scheduling" in entry:
            presets["scheduling"] = merged(entry["scheduling"])
        first = next(iter(presets.values()))
        space = {key: values for key, values in tables["space"].items() if key in first}
        recipes[name] = AgentSpec(
            name,
            entry["learner"],
            entry["about"],
            entry.get("track", "blind"),
            first,
            presets=presets,
            space=entry.get("space", space),
        )
    fits = {Problem: ["", "stateful"], Scheduling: ["scheduling"]}
    for name, (function, model) in REFERENCES.items():
        presets = {kind: {} for one in fits if issubclass(one, model) for kind in fits[one]}
        about = (function.__doc__ or "").rstrip(".")
        recipes[name] = AgentSpec(name, function, about, REFERENCE, presets=presets)
    return recipes


AGENTS = _built_in()


def find(agent: Any, name: str | None = None) -> AgentSpec:
    """The recipe of a name, a `module:function` or a function, perhaps under a name of its own."""
    if isinstance(agent, str) and ":" not in agent:
        recipe = look_up("agent", agent.strip().lower(), AGENTS)
        return replace(recipe, name=name or recipe.name)
    function = _imported(agent) if isinstance(agent, str) else agent
    try:
        inspect.signature(function).bind("env", "steps", "seed")
    except (TypeError, ValueError):
        raise InputError(
            f"the agent {short_repr(agent)} must be a function (env, steps, seed)"
        ) from None
    own = agent if isinstance(agent, str) else getattr(agent, "__name__", type(agent).__name__)
    return AgentSpec(name or own, function)


def _imported(path: str) -> Any:
    module, _, attribute = path.strip().rpartition(":")
    module = module.removesuffix(".py").removeprefix("./").replace("/", ".")
    if os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())
    try:
        found = importlib.import_module(module)
    except Exception as error:  # the user's module may raise anything
        raise InputError(
            f"cannot import {short_repr(module)} from this folder: {type(error).__name__}: {error}"
        ) from None
    if not hasattr(found, attribute):
        functions = [key for key, value in vars(found).items() if inspect.isfunction(value)]
        raise unknown_name_error(f"function of {module}", attribute, functions)
    return getattr(found, attribute)


def with_settings(recipes: Sequence[AgentSpec], settings: Json) -> list[AgentSpec]:
    """Gives each setting to the agents that take it, or with a key like `ppo.gamma` to one."""
    if not settings:
        return list(recipes)
    accepted: dict[str, set[str]] = {recipe.name: set() for recipe in recipes}
    for recipe in recipes:  # an agent comes once for each preset that it will use
        accepted[recipe.name] |= recipe.accepts()
    overrides: dict[str, Json] = {name: {} for name in accepted}
    for full_key, value in settings.items():
        only, _, key = full_key.rpartition(".")
        offered = {only: look_up("agent", only, accepted)} if only else accepted
        takers = [name for name, keys in offered.items() if key in keys]
        if not takers:
            raise unknown_name_error("setting", key, sorted(set().union(*offered.values())))
        for name in takers:
            overrides[name][key] = value
    return [
        replace(one, overrides={k: v for k, v in overrides[one.name].items() if k in one.accepts()})
        for one in recipes
    ]
