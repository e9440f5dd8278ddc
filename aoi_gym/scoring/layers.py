"""An environment taken apart into its layers, what is known of each, and copies of the stack.

A layer is any object with a `reset` that holds the next one, so its library need not be known.
What a layer does is known only from its exact class, and never from trying it.
"""

from collections.abc import Callable, Iterator
from enum import Enum, auto
from functools import cached_property
from typing import Any

import gymnasium as gym

from aoi_gym.common.errors import InputError
from aoi_gym.scoring.copying import copy_of

USE_A_METER = "run the policy yourself within aoi_gym.Meter"


def _classes(**names_by_package: str) -> set[tuple[str, str]]:
    """Return pairs of a package and a class's name, so that no library need be imported."""
    return {(key, name) for key, names in names_by_package.items() for name in names.split()}


# These only watch. A copy of the stack leaves them out, since it must not write any files.
_MONITORS = _classes(
    gymnasium="OrderEnforcing PassiveEnvChecker RecordVideo HumanRendering RenderCollection",
    stable_baselines3="Monitor VecMonitor VecVideoRecorder",
    minari="DataCollector",
)
PASS_THROUGH = _MONITORS | _classes(
    gymnasium="TimeLimit Autoreset SyncVectorEnv RecordEpisodeStatistics DictInfoToList "
    "NormalizeReward ClipReward TransformReward",
    stable_baselines3="DummyVecEnv VecCheckNan",
    aoi_gym="LearnedPrice BaseEnv UpdateOrWaitEnv SchedulingEnv "
    "BaseVectorEnv UpdateOrWaitVectorEnv SchedulingVectorEnv",
    aoi_agents="TrainingEnv",
)
_PURE = _classes(
    gymnasium="FlattenObservation ReshapeObservation RescaleObservation DtypeObservation "
    "DiscretizeObservation NormalizeObservation ClipAction RescaleAction DiscretizeAction",
    stable_baselines3="VecNormalize",
    aoi_agents="Scaled ScaledVecEnv BatchVecEnv",
)
_NORMALISER_SWITCHES = ("training", "update_running_mean", "_update_running_mean")


class LayerKind(Enum):
    """What is known about how a layer treats observations and actions."""

    PASS_THROUGH = auto()  # It changes neither.
    PURE = auto()  # A library's stateless methods map them, once any normaliser is frozen.
    OBSERVATION = auto()  # It runs the user's code, but only in its `observation` method.
    ACTION = auto()  # It runs the user's code, but only in its `action` method.
    UNKNOWN = auto()  # It may do anything in `step` and `reset`.


KNOWN_KINDS = {LayerKind.PASS_THROUGH, LayerKind.PURE}
_BASE_CLASSES: dict[Any, LayerKind] = {
    gym.ObservationWrapper: LayerKind.OBSERVATION,
    gym.vector.VectorObservationWrapper: LayerKind.OBSERVATION,
    gym.ActionWrapper: LayerKind.ACTION,
    gym.vector.VectorActionWrapper: LayerKind.ACTION,
}


def kind_of(layer: Any) -> LayerKind:
    """Classify a layer by its class. A subclass of a known class is not known."""
    methods = {"step", "step_async", "step_wait", "reset", "observation", "action"}
    if gives_masks(layer) or any(callable(vars(layer).get(name)) for name in methods):
        return LayerKind.UNKNOWN
    if _class_of(layer) in PASS_THROUGH:
        return LayerKind.PASS_THROUGH
    if _class_of(layer) in _PURE:
        return LayerKind.PURE
    step, reset = getattr(type(layer), "step", None), getattr(type(layer), "reset", None)
    for base, kind in _BASE_CLASSES.items():
        if isinstance(layer, base) and step is base.step and reset is base.reset:
            return kind
    return LayerKind.UNKNOWN


def gives_masks(layer: Any) -> bool:
    """Return whether a layer has the `action_masks` that sb3-contrib's MaskablePPO asks for."""
    return hasattr(type(layer), "action_masks") or "action_masks" in vars(layer)


def is_base(layer: Any) -> bool:
    """Return whether a layer is one of our environments, at the bottom of a stack."""
    return hasattr(type(layer), "clone_with_simulator")


def is_remote(layer: Any) -> bool:
    """Return whether a layer is a vector environment with its parts in other processes."""
    return "processes" in vars(layer)


class Layers:
    """The layers on every path from an environment down to one of ours.

    Attributes:
        env: The outermost layer.
        all: Every layer, with inner ones before those that hold them.
        reaches_base: Whether any path leads to one of our environments, or to other processes.
        innermost: The last layer that was found, which names the obstacle if none does.
    """

    def __init__(self, env: Any) -> None:
        self.env = self.innermost = env
        self.all: list[Any] = []
        self._inner: dict[int, list[Any]] = {}
        self.reaches_base = self._explore(env)

    @cached_property
    def chain(self) -> list[Any]:
        """The path through the first sub-environment, outermost layer first."""
        chain = [self.env]
        while inner := self._inner[id(chain[-1])]:
            chain.append(inner[0])
        return chain

    @cached_property
    def names(self) -> list[str]:
        """The classes of the layers that are not known to pass everything through."""
        layers = [*self.chain, *self.all]
        names = (type(one).__name__ for one in layers if kind_of(one) is not LayerKind.PASS_THROUGH)
        return list(dict.fromkeys(names))

    @cached_property
    def user_code(self) -> set[LayerKind]:
        """The kinds of the layers in the chain that run code of which nothing is known."""
        return {kind_of(layer) for layer in self.chain} - KNOWN_KINDS

    @property
    def normalisers(self) -> list[Any]:
        """The running statistics of observations, which both libraries keep under one name."""
        attributes = (vars(layer) for layer in self.chain)
        return [one["obs_rms"] for one in attributes if "obs_rms" in one and one.get("norm_obs", 1)]

    def copy(self, copy_base: Callable[[Any], Any], policy: Any = None) -> tuple[Any, Any]:
        """Copy the stack with its normalisers frozen, around `copy_base` of each innermost layer.

        A policy is copied in the same pass, so that whatever it shares with the wrappers, its copy
        shares with theirs. The result is the outermost layer's copy, and the policy's.
        """
        copies: dict[int, Any] = {}
        wrappers = []
        for layer in self.all:
            inner = self._inner[id(layer)]
            if not inner:
                copies[id(layer)] = copy_base(layer)
            elif _class_of(layer) in _MONITORS and kind_of(layer) is LayerKind.PASS_THROUGH:
                copies[id(layer)] = copies[id(inner[0])]
            else:
                copies[id(layer)] = object.__new__(type(layer))
                wrappers.append(layer)
        # Attributes are copied, not layers, since those that forward unknown names confuse copying.
        states = [_frozen_attributes(layer) for layer in wrappers]
        try:
            states, policy = copy_of((states, policy), copies)
        except Exception as error:  # The user's wrappers may hold anything.
            names = ", ".join(self.names)
            raise InputError(
                f"the wrappers {names} cannot be copied ({error}); {USE_A_METER}"
            ) from None
        for layer, state in zip(wrappers, states, strict=True):
            vars(copies[id(layer)]).update(state)
        return copies[id(self.env)], policy

    def _explore(self, layer: Any) -> bool:
        """Record a layer and those within it, and return whether they reach a base."""
        if id(layer) in self._inner:
            return False
        inner = self._inner[id(layer)] = []
        is_last = is_base(layer) or is_remote(layer)
        if not is_last:
            if hasattr(type(layer), "step"):
                self.innermost = layer
            inner += [one for one in _held_layers(layer) if self._explore(one)]
        if is_last or inner:
            self.all.append(layer)
        return is_last or bool(inner)


def _class_of(layer: Any) -> tuple[str, str]:
    return type(layer).__module__.partition(".")[0], type(layer).__name__


def _held_layers(layer: Any) -> Iterator[Any]:
    """Yield what has a `reset`, among a layer's attributes and its lists and dictionaries."""
    found = []
    for value in vars(layer).values():
        items = value.values() if isinstance(value, dict) else value
        for item in items if isinstance(value, dict | list | tuple) else [value]:
            if hasattr(type(item), "reset") and hasattr(item, "__dict__"):
                found.append(item)
    # A layer may keep a short cut to the base, but its steps go through the wrappers.
    yield from sorted(found, key=is_base)


def _frozen_attributes(layer: Any) -> dict[str, Any]:
    """Return a layer's attributes, set so that it neither updates statistics nor writes a log."""
    state = dict(vars(layer))
    for name in _NORMALISER_SWITCHES:
        if isinstance(state.get(name), bool):
            state[name] = False
    if "results_writer" in state:  # This is the file of Stable-Baselines3's Monitor.
        state["results_writer"] = None
    if "class_attributes" in state:  # Stable-Baselines3 looks only at the names.
        state["class_attributes"] = dict.fromkeys(state["class_attributes"])
    return state
