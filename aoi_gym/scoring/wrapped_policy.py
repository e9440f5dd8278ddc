"""What is to be scored: a policy, the wrappers that it acts through, and the problem beneath."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from operator import attrgetter
from typing import Any

import gymnasium as gym
import numpy as np

from aoi_gym.common.aliases import Array, Policy
from aoi_gym.common.errors import InputError, short_repr, warn
from aoi_gym.envs.shared import EPISODE_STEPS
from aoi_gym.envs.single import BaseEnv
from aoi_gym.interfaces.dynamics import EnvConfig
from aoi_gym.interfaces.policies import StoredPolicy
from aoi_gym.interfaces.problem import BaseProblem
from aoi_gym.problems.resolving import ProblemLike, resolve_problem
from aoi_gym.problems.unwrapping import call_on_base_envs
from aoi_gym.scoring import calling, diagnostics
from aoi_gym.scoring.answers import Shapes
from aoi_gym.scoring.calling import PolicyLike
from aoi_gym.scoring.maps import UNCHANGED, History, Maps
from aoi_gym.scoring.models import Model, model_of
from aoi_gym.scoring.randomness import seeded_global_generators
from aoi_gym.scoring.replica import Replica
from aoi_gym.scoring.wrappers import Wrappers, acted_through, own_wrappers
from aoi_gym.waiting.links.link import Link

_PROBES = 1031  # a prime, so that no other length in a policy's answer can pass for this one
_CHECKED_ACTIONS = 64


@dataclass
class WrappedPolicy:
    problem: BaseProblem
    policy: Any
    view: EnvConfig  # of the environment beneath the wrappers
    wrappers: Wrappers | None = None  # None if the policy meets that environment itself
    notes: list[str] = field(default_factory=list)  # each was also a warning

    @classmethod
    def of(
        cls,
        source: ProblemLike,
        policy: PolicyLike,
        through_wrappers: bool | None = None,
        memory: int | None = None,
    ) -> "WrappedPolicy":
        problem = resolve_problem(source)
        if isinstance(source, BaseProblem | str):
            return cls._checked(
                problem, policy, None, model_of(problem).env_config(memory), through_wrappers
            )
        env = source[0] if isinstance(source, list | tuple) else source
        view = call_on_base_envs(env, attrgetter("config"))[0]
        if memory is not None:
            view = replace(view, memory=model_of(problem).env_config(memory).memory)
        return cls._checked(problem, policy, env, view, through_wrappers)

    @classmethod
    def of_agent(cls, problem: BaseProblem, answer: Any) -> "WrappedPolicy":
        """An agent gives its policy, or that and the wrapped environment which it acts on."""
        if not (isinstance(answer, tuple) and len(answer) == 2):
            return cls.of(problem, answer)
        policy, env = answer
        if not hasattr(env, "step"):
            raise InputError(
                f"an agent returns a policy, or (policy, env), not {short_repr(answer)}"
            )
        return cls._checked(problem, policy, env, model_of(problem).env_config(), True)

    @classmethod
    def _checked(
        cls,
        problem: BaseProblem,
        policy: Any,
        env: Any,
        view: EnvConfig,
        through_wrappers: bool | None,
    ) -> "WrappedPolicy":
        if not (callable(policy) or calling.is_model(policy)):
            raise calling.cannot_call(policy)
        keys = getattr(policy, "in_keys", None) if calling.is_module(policy) else None
        is_used = env is not None and through_wrappers is not False
        given = Wrappers(env, problem, *(keys or [])[:1]) if is_used else None
        wrappers, doubts = acted_through(policy, given, problem, through_wrappers)
        if wrappers and wrappers.maps() and (kinds := wrappers.differences_between_lanes()):
            doubts.append(
                f"the sub-environments' wrappers treat {' and '.join(kinds)} differently, and "
                "those of the first are scored; pass the sub-environment that you mean"
            )
        if wrappers:
            view = wrappers.view
        elif isinstance(policy, StoredPolicy):
            view = replace(view, memory=model_of(problem).required_memory(policy))
        elif calling.is_model(policy):
            view = _view_of_model(policy, model_of(problem), view)
        wrapped = cls(problem, policy, view, wrappers)
        if calling.is_model(policy):
            diagnostics.require_same_spaces(policy, wrapped.spaces)
            stacks = filter(None, (given, own_wrappers(policy, problem)))
            if not any(
                hasattr(type(one), "normalize_obs") for s in stacks for one in s.layers.chain
            ):
                doubts += diagnostics.missing_normaliser(policy, wrappers is not None)
        wrapped.warn(doubts)
        return wrapped

    @property
    def is_data(self) -> bool:
        return isinstance(self.policy, StoredPolicy) and not self.wrappers

    @property
    def width(self) -> int:
        """The number of values in a raw observation."""
        (width,) = model_of(self.problem).spaces(self.view)[0].shape or (1,)
        return width

    @cached_property
    def spaces(self) -> tuple[Any, Any]:
        """Of one observation and one action, as the policy meets them."""
        return (
            self.wrappers.outside[0] if self.wrappers else model_of(self.problem).spaces(self.view)
        )

    @cached_property
    def action_shapes(self) -> Shapes:
        own = model_of(self.problem).action_shapes()
        if self.wrappers is None:
            return own
        shape = self.wrappers.outside[1]
        return [shape, *own] if shape in own else [shape]

    def replica(self) -> Replica:
        if self.wrappers:
            return self.wrappers.replica()
        env = gym.wrappers.TimeLimit(BaseEnv(self.problem, self.view, 0.0), EPISODE_STEPS)
        return Wrappers(env, self.problem).replica()

    @cached_property
    def acting_part(self) -> Any:
        """The policy, or the part of it that gives actions. Its state is ours to disturb."""
        with seeded_global_generators(0):
            if self.wrappers:
                seen = np.repeat(self.replica().observations[:1], 25, axis=0)
            else:
                seen = model_of(self.problem).example_observations(25, self.view.memory)
            part, doubts = calling.acting_part(self.policy, seen, self.action_shapes)
        self.warn(doubts)
        return calling.private_copy(part)

    @cached_property
    def fixed(self) -> tuple[Policy, int] | None:
        """Decisions as a fixed function of raw observations, and the memory that it takes."""
        model = model_of(self.problem)
        if self.is_data:
            return model.as_decision_rule(self.policy), self.view.memory
        maps = self.wrappers.maps() if self.wrappers else UNCHANGED
        bare_space = model.spaces(self.view)[0]
        # Only a longer memory of delays is a state that a model knows.
        shows_only_delays = isinstance(model, Link) and bare_space.shape == (self.view.memory,)
        if maps is None or (maps.depth > 1 and not shows_only_delays):
            return None
        memory = self.view.memory + maps.depth - 1
        probe = model.example_observations(_PROBES, memory)
        seen = maps.observe(_history(probe, maps))
        own = calling.private_copy(self.acting_part)
        actions = calling.fixed_function(own, seen, self.action_shapes)
        if actions is None:
            return None
        if self.wrappers and (maps := self.wrappers.maps(actions(seen[:_CHECKED_ACTIONS]))) is None:
            return None
        if self.wrappers and maps.depth == 1:
            observe = maps.observe
            self.warn(diagnostics.collapsed_columns(lambda raw: observe([raw]), probe, bare_space))

        def wait_for(output: float) -> float:
            constant = partial(_through, maps, lambda rows: np.full((len(rows), 1), output))
            return float(model.as_decision_rule(constant)(probe[:1])[0])

        if isinstance(model, Link):  # and so its actions are waits
            self.warn(diagnostics.unscaled_actions(actions, seen, wait_for))
        return model.as_decision_rule(partial(_through, maps, actions)), memory

    @cached_property
    def integrable(self) -> tuple[Model, Policy] | None:
        """A model and a policy of its own observations that come to the same, if there are such."""
        model = model_of(self.problem)
        if not model.can_integrate or self.fixed is None:
            return None
        policy, memory = self.fixed
        if isinstance(model, Link) and memory != model.min_memory:
            return model.with_order(policy, memory)
        return model, policy

    def warn(self, notes: list[str]) -> None:
        for note in notes:
            self.notes.append(note)
            warn(note)


def _history(observations: Array, maps: Maps) -> History:
    """Observations with a longer memory, as the raw ones of consecutive steps."""
    width = observations.shape[1] - maps.depth + 1
    return [observations[:, start : start + width] for start in range(maps.depth)]


def _through(maps: Maps, actions: calling.Actions, observations: Array) -> Array:
    history = _history(observations, maps)
    return maps.act(history, actions(maps.observe(history)))


def _view_of_model(policy: Any, model: Model, view: EnvConfig) -> EnvConfig:
    """The one whose spaces are the model's own, if there is one."""
    shown, acted = (getattr(policy, f"{kind}_space", None) for kind in ("observation", "action"))
    if not isinstance(shown, gym.spaces.Box) or len(shown.shape) != 1:
        return view
    usual: Any = model.spaces(model.env_config())[0]
    extra = max(shown.shape[0] - usual.shape[0], 0) if isinstance(model, Link) else 0
    is_tight = bool((shown.low > 0).any())
    return model.env_config(
        model.env_config().memory + extra, is_tight, isinstance(acted, gym.spaces.Box)
    )
