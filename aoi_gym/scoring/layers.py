"""An environment taken apart into its layers, and copied with stand-ins at the bottom.

A layer is any object with a `reset` that holds the next one, so a library need not be known.
"""

import copy
import sys
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import gymnasium as gym

from aoi_gym.common.errors import InputError

METER = "run the policy yourself within aoi_gym.Meter"

# A copy leaves these out, since it must write no files, and they only watch. A subclass with a
# `step` or `reset` of its own is not one of them.
_WATCHERS = {
    "gymnasium": (
        *("OrderEnforcing", "PassiveEnvChecker"),
        *("RecordVideo", "HumanRendering", "RenderCollection"),
    ),
    "stable_baselines3": ("Monitor", "VecMonitor", "VecVideoRecorder"),
    "minari": ("DataCollector",),
}
_UPDATE_SWITCHES = ("training", "update_running_mean", "_update_running_mean")
_NEVER = 2**62  # steps


class Layers:
    """Every path from an environment down to one of ours."""

    def __init__(self, env: Any) -> None:
        self.env = env
        self._below: dict[int, list[Any]] = {}
        self._all: list[Any] = []
        self.foreign: Any = env  # the innermost layer that was found, if none is ours
        self.is_ours = self._explore(env)

    @cached_property
    def chain(self) -> list[Any]:
        """The first path, outermost first."""
        chain = [self.env]
        while self._below[id(chain[-1])]:
            chain.append(self._below[id(chain[-1])][0])
        return chain

    @property
    def base(self) -> Any:
        return self.chain[-1]

    @cached_property
    def names(self) -> list[str]:
        """Of the wrappers that are not known to pass everything on."""
        return [
            type(layer).__name__
            for layer in self.chain
            if not (_only_passes_on(layer) or layer is self.base) or hasattr(type(layer), "actions")
        ]

    @property
    def normalisers(self) -> list[Any]:
        """The running statistics of observations, which both libraries call the same."""
        wrappers = (layer for layer in self.chain if vars(layer).get("norm_obs", True))
        return [vars(layer)["obs_rms"] for layer in wrappers if "obs_rms" in vars(layer)]

    @property
    def is_plain(self) -> bool:
        """Whether there is nothing to find out by trying it."""
        bare = not hasattr(type(self.base), "actions")
        return bare and all(_only_passes_on(one) for one in self._all if self._below[id(one)])

    def copied(self, stand_in: Callable[[Any], Any], endless: bool) -> Any:
        """The same layers, with running statistics held still, around `stand_in(innermost)`."""
        twins: dict[int, Any] = {}
        wrappers = []
        for layer in self._all:  # inner ones first
            below = self._below[id(layer)]
            if not below:
                twins[id(layer)] = stand_in(layer)
            elif _is_watcher(layer):
                twins[id(layer)] = twins[id(below[0])]
            else:
                twins[id(layer)] = object.__new__(type(layer))
                wrappers.append(layer)
        for layer in wrappers:
            _fill(layer, twins)
        for layer in self._all if endless else ():
            for limit in vars(twins[id(layer)]).keys() & {
                "_max_episode_steps",
                "max_episode_steps",
            }:
                vars(twins[id(layer)])[limit] = _NEVER
        return twins[id(self.env)]

    def _explore(self, layer: Any) -> bool:
        """Whether the layer leads to an environment that a stand-in can replace."""
        if id(layer) in self._below:
            return False
        below = self._below[id(layer)] = []
        is_end = has_stand_in(layer) or is_remote(layer)
        if not is_end:
            self.foreign = layer if hasattr(type(layer), "step") else self.foreign
            below += [one for one in _holdings(layer) if self._explore(one)]
        if is_end or below:
            self._all.append(layer)
        return is_end or bool(below)


def has_stand_in(layer: Any) -> bool:
    return hasattr(type(layer), "clone_with_simulator")


def is_remote(layer: Any) -> bool:
    """Whether it is a Gymnasium or Stable-Baselines3 vector with its parts in other processes."""
    return "processes" in vars(layer)


def local_vector(remote: Any, envs: list[Any]) -> Any:
    """One of the same library, in this process."""
    makers = [lambda env=env: env for env in envs]
    if isinstance(remote, gym.vector.VectorEnv):
        return gym.vector.SyncVectorEnv(makers, autoreset_mode=remote.autoreset_mode)  # type: ignore
    return sys.modules["stable_baselines3.common.vec_env"].DummyVecEnv(makers)


def _holdings(layer: Any) -> Iterator[Any]:
    """What has a `reset`, among its attributes and in the lists and dictionaries there."""
    found = []
    for value in vars(layer).values():
        items = value.values() if isinstance(value, dict) else value
        for item in items if isinstance(value, dict | list | tuple) else [value]:
            if hasattr(type(item), "reset") and hasattr(item, "__dict__"):
                found.append(item)
    # A layer may keep a short cut to the bottom, but steps go through the wrappers.
    yield from sorted(found, key=has_stand_in)


def _library_class(layer: Any) -> tuple[str, str]:
    """The package and the name of the nearest class that has a say in how it steps."""
    methods = {"step", "step_async", "step_wait", "reset"}
    kind = next((one for one in type(layer).__mro__ if methods & vars(one).keys()), object)
    return kind.__module__.partition(".")[0], kind.__name__


def _is_watcher(layer: Any) -> bool:
    package, name = _library_class(layer)
    return name in _WATCHERS.get(package, ())


def _only_passes_on(layer: Any) -> bool:
    return _is_watcher(layer) or _library_class(layer) in {
        ("gymnasium", "TimeLimit"),
        ("gymnasium", "SyncVectorEnv"),
        ("stable_baselines3", "DummyVecEnv"),
    }


def _fill(layer: Any, twins: dict[int, Any]) -> None:
    """Attribute by attribute, since layers that forward unknown names confuse `deepcopy`."""
    state = vars(twins[id(layer)])
    for name, value in vars(layer).items():
        try:
            # Stable-Baselines3 lists the class's own attributes, which no one changes.
            state[name] = value if name == "class_attributes" else copy.deepcopy(value, twins)
        except Exception as error:  # whatever the user's wrapper holds
            raise InputError(
                f"the wrapper {type(layer).__name__} cannot be copied ({name}: {error}); {METER}"
            ) from None
        if name in _UPDATE_SWITCHES and isinstance(value, bool):
            state[name] = False
