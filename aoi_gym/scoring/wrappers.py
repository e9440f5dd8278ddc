"""The wrappers between a policy and its problem, and copies of them that can be run.

A policy is scored through the wrappers that it was trained with, but the user's own environment
must not be disturbed. So its *layers* (the wrappers and the innermost environment, see `layers.py`)
are copied. In the copy, the innermost simulator is a `Recorder`, which logs every step that reaches
the problem. A `Replica` steps such a copy in the same way whatever its library.

`Scaled` and `ScaledVecEnv` are the rescaling wrappers of `aoi_agents`. Their *units* are the
constants by which they rescale, as JSON text, and a model stores those that it was trained in.
"""

from functools import cached_property
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from aoi_gym.common.errors import InputError
from aoi_gym.envs.shared import EPISODE_STEPS
from aoi_gym.envs.single import BaseEnv
from aoi_gym.interfaces.dynamics import EnvConfig
from aoi_gym.interfaces.problem import BaseProblem
from aoi_gym.scoring import workers
from aoi_gym.scoring.layers import USE_A_METER, Layers, is_remote
from aoi_gym.scoring.replica import Recorder, Replica

_MIN_OBSERVATIONS = 30  # A normaliser, such as `VecNormalize`, that has seen fewer is untrained.


class StackCopy(NamedTuple):
    """A copy of some wrappers, the recorders beneath it, and a policy that was copied with it."""

    env: Any
    recorders: list[Recorder]
    policy: Any


class Wrappers:
    """The layers of one environment. Only copies of them are ever run.

    Args:
        env: The environment, of any library.
        problem: The problem to simulate beneath the copies.
        key: Where the policy finds its observation, if the environment steps on TensorDicts.

    Attributes:
        units: The units to give the copies of `Scaled` and `ScaledVecEnv`, if not their own.
    """

    def __init__(self, env: Any, problem: BaseProblem, key: Any = "observation") -> None:
        self.env, self.problem, self.key = env, problem, key
        self.units: str | None = None

    @classmethod
    def bare(cls, problem: BaseProblem, config: EnvConfig, episode_steps: int | None) -> "Wrappers":
        """Return the problem's own environment within a time limit, by default the usual one."""
        env = BaseEnv(problem, config, price=0.0)
        return cls(gym.wrappers.TimeLimit(env, episode_steps or EPISODE_STEPS), problem)

    @cached_property
    def layers(self) -> Layers:
        """The layers, with those in other processes copied into this one."""
        layers = Layers(self.env)
        if not is_remote(layers.chain[-1]):
            return layers
        env, _ = layers.copy(lambda remote: workers.local_copy(remote, self.problem))
        return Layers(env)

    @property
    def names(self) -> list[str]:
        """The classes of the layers that may change observations or actions."""
        return self.layers.names

    @property
    def config(self) -> EnvConfig:
        """The keywords of the innermost environment."""
        self._require_base()
        return self.layers.chain[-1].config

    @property
    def has_blank_normaliser(self) -> bool:
        """Whether a normaliser has seen so few observations that it cannot be the trained one."""
        counts = (getattr(statistics, "count", np.inf) for statistics in self.layers.normalisers)
        return any(count < _MIN_OBSERVATIONS for count in counts)

    @property
    def episode_steps(self) -> int | None:
        """The shortest time limit among the layers, if there is one."""
        names = ("_max_episode_steps", "max_episode_steps")
        limits = (vars(layer).get(name) for layer in self.layers.chain for name in names)
        return min((limit for limit in limits if limit and limit > 0), default=None)

    @property
    def padding(self) -> int:
        """For how many steps after a reset the frame stacks still hold some padding."""
        attributes = [vars(layer) for layer in self.layers.chain]
        sizes = [one.get("stack_size", 1) for one in attributes]  # This is Gymnasium's name.
        sizes += [getattr(one.get("stacked_obs"), "n_stack", 1) for one in attributes]
        padding = sum(sizes) - len(sizes)
        return padding if padding < (self.episode_steps or np.inf) else 0

    def copy(self, policy: Any = None) -> StackCopy:
        """Copy the layers, with a new `Recorder` as the simulator of each innermost environment.

        The policy is copied with them, so that any reference it has to a layer leads to the copy.
        """
        self._require_base()
        recorders: list[Recorder] = []

        def copy_base(base: Any) -> Any:
            recorders.append(Recorder(self.problem.dynamics))
            return base.clone_with_simulator(recorders[-1].start)

        env, policy = self.layers.copy(copy_base, policy)
        if self.units:
            for layer in filter(has_units, Layers(env).all):
                layer.units = self.units
        return StackCopy(env, recorders, policy)

    def replica(self, policy: Any = None) -> tuple[Replica, Any]:
        """Return a copy of the stack that has been reset, and the policy's copy."""
        self._require_same_observations()
        stack = self.copy(policy)
        try:
            return Replica(stack.env, stack.recorders, self.key), stack.policy
        except InputError:
            raise
        except Exception as error:  # The user's wrappers may fail in any way.
            cause = f"{type(error).__name__}: {error}"
            raise InputError(
                f"a copy of this environment fails ({cause}); {USE_A_METER}"
            ) from error

    def _require_same_observations(self) -> None:
        """Refuse a model's training environment if it was made for a problem of another size."""
        needed, _ = self.problem.dynamics.spaces(self.config)
        base = self.layers.chain[-1]
        base = vars(base).get("env", base)  # A `ScaledVecEnv` has the raw spaces only within it.
        own = getattr(base, "single_observation_space", base.observation_space)
        if own.shape != needed.shape:
            raise InputError(
                "the policy was trained on a problem whose observations have the shape "
                f"{own.shape}, but this problem's have the shape {needed.shape}"
            )

    def _require_base(self) -> None:
        if not self.layers.reaches_base:
            raise InputError(
                f"the wrappers cannot be followed past {type(self.layers.innermost).__name__}; use "
                f"environments in this process, or {USE_A_METER}"
            )


def has_units(layer: Any) -> bool:
    """Return whether a layer is `Scaled` or `ScaledVecEnv`, which this package cannot import."""
    return hasattr(type(layer), "with_units")


def training_wrappers(model: Any, problem: BaseProblem) -> Wrappers | None:
    """Return the wrappers of the environment that a Stable-Baselines3 model holds, if any."""
    env = model.get_env() if hasattr(type(model), "get_env") else None
    return None if env is None else Wrappers(env, problem)


def is_part_of(given: Wrappers, training: Wrappers) -> bool:
    """Return whether the given wrappers lack something that a model's training wrappers have.

    They do if they are only some of those wrappers, or if they have an untrained normaliser.
    """
    is_inner = any(layer is given.env for layer in training.layers.all)
    return is_inner or set(given.names) < set(training.names) or given.has_blank_normaliser
