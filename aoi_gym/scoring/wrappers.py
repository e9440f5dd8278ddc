"""What stands between a policy and the link: a user's wrappers, copied and held still."""

import copy
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np

from aoi_gym.arrays import Array
from aoi_gym.envs.core import EPISODE_STEPS, LinkEnv
from aoi_gym.errors import InputError

# These only watch. A copy leaves them out, so that it writes to none of the user's logs.
_RECORDERS = {
    *("Monitor", "VecMonitor", "RecordEpisodeStatistics", "DataCollector", "DictInfoToList"),
    *("RecordVideo", "VecVideoRecorder", "HumanRendering", "RenderCollection"),
    *("PassiveEnvChecker", "OrderEnforcing", "VecCheckNan"),
}
# These change neither observations nor actions.
_BYSTANDERS = {
    *_RECORDERS,
    *("TimeLimit", "Autoreset", "LearnedPrice", "NormalizeReward", "ClipReward", "TransformReward"),
}
_FRAME_STACKS = ("FrameStackObservation", "VecFrameStack")
# A subclass that keeps these classes' own `step` and `reset` only maps values one by one.
_MAPS = (
    gym.ObservationWrapper,
    gym.ActionWrapper,
    gym.vector.VectorObservationWrapper,
    gym.vector.VectorActionWrapper,
)


def _inner(env: Any) -> Any:
    """What a wrapper of either library wraps, or None for anything else."""
    if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        return env.env
    return vars(env).get("venv")


def _name(layer: Any) -> str:
    return type(layer).__name__


def _is_bystander(layer: Any) -> bool:
    if _name(layer) == "VecNormalize":
        return not layer.norm_obs
    plain = (
        gym.Wrapper,
        gym.RewardWrapper,
        gym.vector.VectorWrapper,
        gym.vector.VectorRewardWrapper,
    )
    return _name(layer) in _BYSTANDERS or _keeps_steps_of(layer, plain)


def _keeps_steps_of(layer: Any, bases: tuple[Any, ...]) -> bool:
    kind = type(layer)
    return any(kind.step is base.step and kind.reset is base.reset for base in bases)


def _is_map(layer: Any) -> bool:
    known = _name(layer) in ("VecNormalize", "NormalizeObservation", "Scaled", *_FRAME_STACKS)
    ours = type(layer).__module__.startswith(("gymnasium.", "stable_baselines3.", "aoi_agents."))
    return (known and ours) or _keeps_steps_of(layer, _MAPS)


@dataclass
class Stack:
    """An environment, taken apart. Of a vector of environments, the first speaks for all."""

    layers: list[Any] = field(default_factory=list)  # outermost first, with any vector among them
    base: Any = None
    remote: list[str] = field(default_factory=list)  # the wrappers in other processes

    @classmethod
    def of(cls, env: Any) -> "Stack":
        stack = cls()
        while True:
            if _inner(env) is not None:
                below = _inner(env)
            elif isinstance(vars(env).get("envs"), list):
                below = env.envs[0]
            elif hasattr(type(env), "as_wrapper"):  # a vector that does a wrapper's work itself
                below = env.as_wrapper()
            else:
                break
            stack.layers.append(env)
            env = below
        stack.base = env
        if hasattr(env, "processes"):
            (shown, *_) = env.call("__str__") if hasattr(env, "call") else env.env_method("__str__")
            stack.remote = [
                name for name in re.findall(r"<(\w+)", shown) if name not in _BYSTANDERS
            ]
            ours = ("UpdateOrWaitEnv", "TrainingEnv", "aoi_gym")
            stack.remote = [name for name in stack.remote if name not in ours]
        return stack

    @cached_property
    def changers(self) -> list[Any]:
        """The wrappers that may change observations or actions."""
        wrappers = (layer for layer in self.layers if _inner(layer) is not None)
        return [layer for layer in wrappers if not _is_bystander(layer)]

    @property
    def names(self) -> list[str]:
        return [*map(_name, self.changers), *self.remote]

    @property
    def count(self) -> int | None:
        """How many links it has, if it is a vector environment."""
        outer = [*self.layers, self.base][0]
        return None if outer is None or isinstance(outer, gym.Env) else outer.num_envs

    @property
    def is_ours(self) -> bool:
        """Whether the innermost environment is known to show the link as it is."""
        base = self.base
        return (
            isinstance(base, LinkEnv) or hasattr(base, "steps_left") or hasattr(base, "processes")
        )

    @property
    def has_blank_normaliser(self) -> bool:
        statistics = (vars(layer).get("obs_rms") for layer in self.changers)
        return any(getattr(one, "count", np.inf) < 30 for one in statistics)

    @property
    def depth(self) -> int:
        """How many of the link's observations go into one of the policy's."""
        stacks = (layer for layer in self.changers if _name(layer) in _FRAME_STACKS)
        return 1 + sum(_frames(layer) - 1 for layer in stacks)

    def as_maps(self) -> "Maps | None":
        """The wrappers as functions, unless one of them may depend on more than it is given."""
        self._require_local()
        if not all(map(_is_map, self.changers)):
            return None
        return Maps([_frozen_copy(layer, _inner(layer)) for layer in self.changers])

    def rebuilt(self, make_base: Callable[[], gym.Env[Any, Any]], count: int) -> Any:
        """A vector environment with copies of these wrappers. `count` is for a single one's."""
        self._require_local()
        episode = getattr(self.base, "max_episode_steps", EPISODE_STEPS)
        is_limited = any(_name(layer) == "TimeLimit" for layer in self.layers)

        def build(layers: list[Any]) -> Any:
            if not layers and hasattr(self.base, "num_envs"):
                return _vector_like(self.base, lambda: gym.wrappers.TimeLimit(make_base(), episode))
            if not layers:
                return make_base() if is_limited else gym.wrappers.TimeLimit(make_base(), episode)
            layer, *below = layers
            if _inner(layer) is None:
                return _vector_like(layer, lambda: build(below))
            return build(below) if _name(layer) in _RECORDERS else _frozen_copy(layer, build(below))

        if self.count:
            return build(self.layers)
        same_step = gym.vector.AutoresetMode.SAME_STEP
        return gym.vector.SyncVectorEnv(
            [lambda: build(self.layers)] * count, autoreset_mode=same_step
        )

    def _require_local(self) -> None:
        if self.remote:
            raise InputError(
                f"{self.remote[0]} is in another process, where it cannot be copied; use a "
                "DummyVecEnv or a SyncVectorEnv, or run the policy yourself within aoi_gym.Meter"
            )


@dataclass
class Maps:
    """Wrappers that are fixed functions, outermost first."""

    layers: list[Any]

    def observe(self, history: list[Array]) -> Array:
        """What the policy sees, from a batch of the link's observations at each recent step."""
        frames: list[Any] = [batch.astype(np.float32) for batch in history]
        for layer in reversed(self.layers):
            if _name(layer) in _FRAME_STACKS:
                join, size = np.concatenate if is_sb3(layer) else np.stack, _frames(layer)
                frames = [join(frames[i : i + size], 1) for i in range(len(frames) - size + 1)]
            elif _name(layer) == "VecNormalize":
                frames = [layer.normalize_obs(np.asarray(batch)) for batch in frames]
            else:
                frames = [_mapped(layer, "observation", batch) for batch in frames]
        return np.asarray(frames[-1])

    def act(self, actions: Array) -> Array:
        for layer in self.layers:
            actions = _mapped(layer, "action", actions)
        return np.asarray(actions, dtype=float)


def _mapped(layer: Any, method: str, batch: Any) -> Any:
    if hasattr(type(layer), method):
        return [getattr(layer, method)(copy.copy(row)) for row in batch]
    if not hasattr(type(layer), f"{method}s"):
        return batch
    # A vector wrapper takes exactly one row for each environment.
    count, size = len(batch), layer.num_envs
    padded = np.asarray(batch)[np.arange(-(-count // size) * size) % count]
    parts = np.split(padded, len(padded) // size)
    return np.concatenate([np.array(getattr(layer, f"{method}s")(part)) for part in parts])[:count]


def _frames(layer: Any) -> int:
    return layer.stacked_obs.n_stack if is_sb3(layer) else layer.stack_size


def is_sb3(env: Any) -> bool:
    return hasattr(type(env), "step_async") and hasattr(type(env), "env_method")


def _vector_like(original: Any, make: Callable[[], Any]) -> Any:
    makers = [make] * original.num_envs
    if is_sb3(original):
        return sys.modules["stable_baselines3.common.vec_env"].DummyVecEnv(makers)
    mode = original.metadata.get("autoreset_mode", gym.vector.AutoresetMode.NEXT_STEP)
    return gym.vector.SyncVectorEnv(makers, autoreset_mode=mode)


def _frozen_copy(layer: Any, inner: Any) -> Any:
    """A wrapper's copy around another environment, with any running statistics held still."""
    twin = object.__new__(type(layer))
    replaced = {id(layer): twin, id(_inner(layer)): inner, id(layer.unwrapped): inner.unwrapped}
    methods = vars(layer).get("class_attributes")  # SB3's list of the class's own
    replaced[id(methods)] = methods
    try:
        vars(twin).update(copy.deepcopy(vars(layer), replaced))
    except Exception as error:  # whatever the user's wrapper holds
        raise InputError(
            f"the wrapper {_name(layer)} cannot be copied ({error}); run the policy yourself "
            "within aoi_gym.Meter"
        ) from None
    for switch in ("training", "update_running_mean", "_update_running_mean"):
        if isinstance(vars(twin).get(switch), bool):
            vars(twin)[switch] = False
    return twin
