"""Agents by name: the built-in learners, the reference policies, and a user's `module:function`."""

import importlib
import inspect
import os
import pkgutil
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from aoi_agents.families import FAMILIES, describe_families, describe_problem, families_of
from aoi_agents.learner import Learner
from aoi_agents.presets import TABLES, presets_of, released_of
from aoi_agents.references.table import REFERENCES
from aoi_agents.training_env import TrainingEnv
from aoi_gym import InputError
from aoi_gym.agent_api import (
    BaseProblem,
    Json,
    look_up,
    short_repr,
    unknown_name_error,
)

REFERENCE = "reference"
"""The track of a policy that is computed from the true model, and takes no steps."""


@dataclass(frozen=True)
class AgentSpec:
    """An agent and its settings.

    Attributes:
        name: The name under which its runs are stored.
        source: A function, or the "module:class" of a `Learner`.
        about: A line that describes it.
        track: The track that it runs on, unless the user picks another. On "blind" the price in the
            reward is learned, and on "priced" the solver supplies it. See also `REFERENCE`.
        preset: Its settings before the user's changes.
        overrides: The settings that the user gave.
        space: The ranges of settings that `tune` searches by default.
        variant: The name of `preset`. It is "" if that equals the agent's first preset.
        built_in_name: Its key in `AGENTS`, even if the user renames it, or "" for a user's agent.
    """

    name: str
    source: str | Callable[..., Any]
    about: str = ""
    track: str = "blind"
    preset: Json = field(default_factory=dict)
    overrides: Json = field(default_factory=dict)
    space: Json = field(default_factory=dict)
    variant: str = ""
    built_in_name: str = ""

    @property
    def settings(self) -> Json:
        """The preset with the user's changes."""
        return self.preset | self.overrides

    def why_unfit(self, problem: BaseProblem) -> str | None:
        """Say why the agent is left out of a problem, or return None if it can run there."""
        return None

    def on(self, problem: BaseProblem) -> "AgentSpec":
        """Return the agent as it runs on a problem."""
        return self

    def learner(self) -> type[Learner] | None:
        """Import the agent's class, which may load torch. A function has none."""
        return pkgutil.resolve_name(self.source) if isinstance(self.source, str) else None

    def build_learner(self, env: TrainingEnv, steps: int, seed: int) -> Learner:
        """Construct the learner, with released values for any keys that a stored preset lacks."""
        learner_class = self.learner()
        assert learner_class is not None
        settings = with_released_values(self.built_in_name, self.variant, self.settings)
        return learner_class(env, steps, seed, settings, self.overrides)

    def accepts(self) -> set[str]:
        """Return the settings that a user may give. A function's are those with a default."""
        if learner_class := self.learner():
            return learner_class.accepts(self.preset)
        assert callable(self.source)
        parameters = inspect.signature(self.source).parameters
        return {key for key, one in parameters.items() if one.default is not one.empty}


@dataclass(frozen=True, kw_only=True)
class ReferenceSpec(AgentSpec):
    """A reference policy, whose `source` is a function from a problem to a policy."""

    def why_unfit(self, problem: BaseProblem) -> str | None:
        return REFERENCES[self.built_in_name].why_unfit(problem)


@dataclass(frozen=True, kw_only=True)
class LearnerSpec(AgentSpec):
    """A learner of `presets.toml`.

    Attributes:
        learners: The "module:class" of its learner for each family of problems that it fits.
        presets: Its presets by name, of which `on` selects one.
        released: The frozen defaults that underlie each preset, which `presets.py` explains.
        needs_one_channel: Whether it can take only a discrete action.
    """

    learners: dict[str, str]
    presets: dict[str, Json]
    released: dict[str, Json]
    needs_one_channel: bool

    def why_unfit(self, problem: BaseProblem) -> str | None:
        if self._family_for(problem) is None:
            actual = describe_problem(families_of(problem))
            return f"it is for {describe_families(self.learners)}, and not for {actual}"
        if self.needs_one_channel and problem.spec["channels"] > 1:
            return "it takes one discrete action, which cannot fill several channels"
        return None

    def on(self, problem: BaseProblem) -> "LearnerSpec":
        """Select the learner and the preset for a problem, if the agent fits it."""
        family = self._family_for(problem)
        if family is None:
            return self
        name = FAMILIES[family].preset
        preset = self.presets[name]
        variant = name if preset != next(iter(self.presets.values())) else ""
        return replace(self, source=self.learners[family], preset=preset, variant=variant)

    def _family_for(self, problem: BaseProblem) -> str | None:
        return next((name for name in families_of(problem) if name in self.learners), None)


def _learner_spec(name: str, entry: Json) -> LearnerSpec:
    """Build an agent from its entry in `presets.toml`."""
    learners: Json = entry.get("learners") or dict.fromkeys(entry["fits"], entry["learner"])
    presets = presets_of(entry)
    first_preset = next(iter(presets.values()))
    space = {key: values for key, values in TABLES["space"].items() if key in first_preset}
    return LearnerSpec(
        name=name,
        built_in_name=name,
        source=next(iter(learners.values())),
        about=entry["about"],
        track=entry.get("track", "blind"),
        preset=first_preset,
        space=entry.get("space", space),
        learners=learners,
        presets=presets,
        released=released_of(entry),
        needs_one_channel=entry.get("needs_one_channel", False),
    )


def _reference_spec(name: str) -> ReferenceSpec:
    function = REFERENCES[name].policy
    summary = (inspect.getdoc(function) or "").partition("\n")[0].rstrip(".")
    return ReferenceSpec(name, function, summary, REFERENCE, built_in_name=name)


AGENTS: dict[str, AgentSpec] = {
    **{name: _learner_spec(name, entry) for name, entry in TABLES["agents"].items()},
    **{name: _reference_spec(name) for name in REFERENCES},
}


def with_released_values(agent: str, variant: str, settings: Json) -> Json:
    """Complete the stored settings of a run with the released values of the keys that they lack."""
    spec = AGENTS.get(agent)
    if not isinstance(spec, LearnerSpec):
        return settings
    first = next(iter(spec.released.values()))  # The first preset is stored without its name.
    return spec.released.get(variant, first) | settings


def find(agent: Any, name: str | None = None) -> AgentSpec:
    """Look up a built-in agent's name, a "module:function" or a function, and perhaps rename it."""
    if isinstance(agent, str) and ":" not in agent:
        spec = look_up("agent", agent.strip().lower(), AGENTS)
        return replace(spec, name=name or spec.name)
    function = _import_function(agent) if isinstance(agent, str) else agent
    try:
        inspect.signature(function).bind("env", "steps", "seed")
    except (TypeError, ValueError):
        raise InputError(
            f"the agent {short_repr(agent)} must be a function (env, steps, seed)"
        ) from None
    if not isinstance(agent, str):
        agent = getattr(agent, "__name__", type(agent).__name__)
    return AgentSpec(name or agent, function)


def _import_function(path: str) -> Any:
    """Import a "module:function" or a "folder/file.py:function" from the current folder."""
    module_name, _, attribute = path.strip().rpartition(":")
    module_name = module_name.removesuffix(".py").removeprefix("./").replace("/", ".")
    if os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())
    try:
        module = importlib.import_module(module_name)
    except Exception as error:  # The user's module may raise anything.
        raise InputError(
            f"cannot import {short_repr(module_name)} from this folder: "
            f"{type(error).__name__}: {error}"
        ) from None
    if not hasattr(module, attribute):
        functions = [key for key, value in vars(module).items() if inspect.isfunction(value)]
        raise unknown_name_error(f"function of {module_name}", attribute, functions)
    return getattr(module, attribute)


def with_settings(specs: Sequence[AgentSpec], settings: Json) -> list[AgentSpec]:
    """Give each setting to the agents that accept it, or with a key like "ppo.gamma" to one.

    An agent appears in `specs` once for each problem, since its presets accept different keys.
    """
    if not settings:
        return list(specs)
    accepted: dict[str, set[str]] = {spec.name: set() for spec in specs}
    for spec in specs:
        accepted[spec.name] |= spec.accepts()

    overrides: dict[str, Json] = {name: {} for name in accepted}
    for full_key, value in settings.items():
        agent, _, key = full_key.rpartition(".")
        candidates = {agent: look_up("agent", agent, accepted)} if agent else accepted
        receivers = [name for name, keys in candidates.items() if key in keys]
        if not receivers:
            raise unknown_name_error("setting", key, sorted(set().union(*candidates.values())))
        for name in receivers:
            overrides[name][key] = value

    def with_overrides(spec: AgentSpec) -> AgentSpec:
        keys = spec.accepts()
        given = {key: value for key, value in overrides[spec.name].items() if key in keys}
        return replace(spec, overrides=given)

    return [with_overrides(spec) for spec in specs]
