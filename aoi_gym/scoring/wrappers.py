"""What stands between a policy and the problem, and which wrappers a policy acts through."""

import gc
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np

from aoi_gym.common.aliases import Array
from aoi_gym.common.errors import InputError
from aoi_gym.envs.single import BaseEnv
from aoi_gym.interfaces.dynamics import EnvConfig
from aoi_gym.interfaces.policies import StoredPolicy
from aoi_gym.interfaces.problem import BaseProblem
from aoi_gym.problems.unwrapping import call_on_base_envs
from aoi_gym.scoring import calling
from aoi_gym.scoring.layers import METER, Layers, is_remote
from aoi_gym.scoring.maps import UNCHANGED, Experiment, Maps
from aoi_gym.scoring.models import model_of
from aoi_gym.scoring.randomness import seeded_global_generators
from aoi_gym.scoring.replica import Replica

_LEAST_SEEN = 30  # observations, below which a normaliser is a blank one


class Wrappers:
    """Those of one environment. They are only ever tried on copies, so nothing in them changes."""

    def __init__(self, env: Any, problem: BaseProblem, key: Any = "observation") -> None:
        """`key` is where the policy finds its observation, if those are TensorDicts."""
        self.layers, self._model, self._key = Layers(env), model_of(problem), key
        self._remote_names: list[str] = []
        self.bare = self.layers.base
        if is_remote(self.bare):
            try:
                answers = call_on_base_envs(self.bare, _look_within_worker)
            except InputError:  # an agent's training environments, which tell nothing
                answers = [(model_of(problem).env_config(), 0.0, [])]
            self.bare = BaseEnv(problem, *answers[0][:2])
            self._remote_names = next((names for *_, names in answers if names), [])

    @property
    def names(self) -> list[str]:
        return [*self.layers.names, *self._remote_names]

    @property
    def view(self) -> EnvConfig:
        return self.bare.config

    @property
    def has_blank_normaliser(self) -> bool:
        return any(getattr(one, "count", np.inf) < _LEAST_SEEN for one in self.layers.normalisers)

    @cached_property
    def may_change_something(self) -> bool:
        """False only if that is confirmed."""
        try:
            return self.maps() != UNCHANGED or bool(self.differences_between_lanes())
        except InputError:
            return True

    def maps(self, actions: Array | None = None) -> Maps | None:
        """None unless they are fixed functions, also under these `actions` of the policy."""
        if self._remote_names:
            raise InputError(
                f"{self._remote_names[0]} is in another process, where it cannot be copied; use a "
                f"DummyVecEnv or a SyncVectorEnv, or {METER}"
            )
        if self.layers.is_plain and self.layers.is_ours:
            return UNCHANGED
        if actions is None:
            return self._maps_under_random_actions
        with _trying():
            return self._experiment.maps(actions)

    def replica(self, endless: bool = False) -> Replica:
        if not self.layers.is_ours:
            raise InputError(
                f"the wrappers cannot be followed past {type(self.layers.foreign).__name__}; use "
                f"environments in this process, or {METER}"
            )
        return Replica(self.layers, self.bare, self._model, endless, self._key)

    @cached_property
    def outside(self) -> tuple[tuple[Any, Any], tuple[int, ...]]:
        """The declared spaces, as the policy meets them; and the shape of an action."""
        with _trying():
            replica = self._experiment.replica
            return replica.spaces, replica.random_actions(1).shape[1:]

    def differences_between_lanes(self) -> list[str]:
        """Leaves out those of a normaliser in each lane, which has seen other steps."""
        kinds = [] if self.layers.is_plain else self._experiment.differences_between_lanes()
        return [kind for kind in kinds if kind == "actions" or not self.layers.normalisers]

    @cached_property
    def _experiment(self) -> Experiment:
        return Experiment(self.replica, self._model)

    @cached_property
    def _maps_under_random_actions(self) -> Maps | None:
        with _trying():
            return self._experiment.maps()


@contextmanager
def _trying() -> Iterator[None]:
    with seeded_global_generators(0), warnings.catch_warnings(action="ignore"):
        try:
            yield
        except InputError:
            raise
        except Exception as error:  # the user's wrappers may fail in any way
            raise InputError(
                f"a copy of this environment fails ({type(error).__name__}: {error}); {METER}"
            ) from error


def _look_within_worker(base: Any) -> tuple[EnvConfig, float, list[str]]:
    """The view and the price of the innermost environment, and its wrappers if they matter."""
    wrappers = (one for one in gc.get_objects() if issubclass(type(one), gym.Wrapper))
    around = [one for one in wrappers if "env" in vars(one) and one.unwrapped is base]
    outermost = max(around, key=lambda one: len(Layers(one).chain), default=base)
    own = Wrappers(outermost, base.problem)
    matters = own.layers.normalisers or own.may_change_something
    return base.config, base.price, own.names if matters else []


def acted_through(
    policy: Any, given: Wrappers | None, problem: BaseProblem, through_wrappers: bool | None
) -> tuple[Wrappers | None, list[str]]:
    """Those that were given, its model's own, or none; and any warnings about that choice."""
    if through_wrappers is False or (isinstance(policy, StoredPolicy) and not through_wrappers):
        return None, []
    if not (calling.is_model(policy) or calling.is_module(policy) or through_wrappers):
        if not (given and given.may_change_something):
            return None, []
        return None, [
            "the policy is scored on raw observations and raw actions, without "
            f"{', '.join(given.names) or 'any wrappers'}; pass through_wrappers=True if it was "
            "made for the wrapped environment, or False if it was not"
        ]
    own, doubts = own_wrappers(policy, problem), []
    if own and not own.layers.is_ours:
        doubts.append(
            f"the model was trained on a {type(own.layers.foreign).__name__}, and is scored as if "
            "that showed the problem as it is; if not, give a function of raw observations"
        )
    elif own and not (through_wrappers and given) and own.may_change_something:
        # What was given may be only the inner part of the model's own, or a fresh copy of it.
        is_part = (
            given is None or not given.may_change_something or set(given.names) < set(own.names)
        )
        if is_part or (given and (given.has_blank_normaliser or given.bare is own.bare)):
            return own, []
    if given and given.has_blank_normaliser:
        doubts.append(
            "the environment's normaliser has seen next to nothing; load the one from training"
        )
    return given if given and given.may_change_something else None, doubts


def own_wrappers(policy: Any, problem: BaseProblem) -> Wrappers | None:
    trained_on = policy.get_env() if hasattr(type(policy), "get_env") else None
    return None if trained_on is None else Wrappers(trained_on, problem)
