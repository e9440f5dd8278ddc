"""What is to be scored: a policy, the wrappers that it acts through, and the problem beneath."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from aoi_gym.arrays import Array, Policy
from aoi_gym.envs import core
from aoi_gym.envs.reaching import ask_links
from aoi_gym.errors import InputError, brief
from aoi_gym.scoring import calling
from aoi_gym.scoring.calling import PolicyLike
from aoi_gym.scoring.wrappers import Stack
from aoi_gym.tasks import ProblemLike, as_problem
from aoi_gym.waiting.links.link import Link
from aoi_gym.waiting.policies import DataPolicy
from aoi_gym.waiting.problem import Problem

_PROBES = 1031  # a prime, so that no other length in a policy's answer can pass for this one


@dataclass(frozen=True)
class Subject:
    problem: Problem
    policy: Any
    memory: int  # of the environment beneath the wrappers
    stack: Stack

    @classmethod
    def of(
        cls,
        source: ProblemLike,
        policy: PolicyLike,
        through_wrappers: bool | None = None,
        memory: int | None = None,
    ) -> "Subject":
        problem = as_problem(source)
        if not (callable(policy) or calling.is_model(policy)):
            raise InputError(
                f"a policy is a function from observations to waits, not {brief(policy)}"
            )
        is_env = not isinstance(source, Problem | str)
        if is_env and memory is None:
            memory = ask_links(source, "describe_link")[0][1]
        stack = _wrappers_of(policy, Stack.of(source) if is_env else Stack(), through_wrappers)
        named, shown = problem.link.state, getattr(policy, "observation_space", None)
        if isinstance(policy, DataPolicy) and not stack.changers:
            if policy.state and tuple(policy.state) != named:
                raise InputError(
                    f"the policy reads a link's {policy.state[0]}, which {problem} lacks"
                )
            memory = max(policy.memory, problem.delay.order)
        elif stack.changers:
            memory = getattr(stack.base, "memory", memory)
        elif calling.is_model(policy) and isinstance(shown, spaces.Box) and len(shown.shape) == 1:
            memory = max(shown.shape[0] - len(named), problem.delay.order)
        subject = cls(problem, policy, core.checked_memory(problem, memory), stack)
        if calling.is_model(policy):
            subject._require_own_spaces()
        return subject

    @classmethod
    def of_agent(cls, problem: Problem, answer: PolicyLike | tuple[PolicyLike, Any]) -> "Subject":
        """An agent gives its policy, or that and the wrapped environment which it acts on."""
        if not (isinstance(answer, tuple) and len(answer) == 2):
            return cls.of(problem, answer)
        policy, env = answer
        if not (hasattr(env, "step") and (callable(policy) or calling.is_model(policy))):
            raise InputError(f"an agent returns a policy, or (policy, env), not {brief(answer)}")
        return cls(problem, policy, problem.delay.order, Stack.of(env))

    @cached_property
    def outer_spaces(self) -> tuple[Any, Any]:
        """Of one observation and one action, as the policy meets them."""
        if not self.stack.changers:
            return core.spaces(self.problem, self.memory)
        outer = self.stack.changers[0]
        prefix = "single_" if hasattr(type(outer), "single_action_space") else ""
        found = (
            getattr(outer, f"{prefix}observation_space"),
            getattr(outer, f"{prefix}action_space"),
        )
        if any(space.shape is None for space in found):
            raise InputError(
                "observations and actions must be arrays to be scored here; run the policy "
                "yourself within aoi_gym.Meter"
            )
        return found

    @cached_property
    def fixed(self) -> tuple[Policy, int] | None:
        """Waits as a fixed function of the link's observations, and the memory that it takes."""
        maps, link = self.stack.as_maps(), self.problem.link
        if isinstance(self.policy, DataPolicy) and not self.stack.changers:
            return self.as_waits(self.policy), self.memory
        depth = self.stack.depth
        if maps is None or (depth > 1 and link.state):  # older states are no part of any state
            return None
        memory = self.memory + depth - 1

        def observe(seen: Array) -> Array:
            if not maps.layers:
                return seen
            width = seen.shape[1] - depth + 1
            return maps.observe([seen[:, start : start + width] for start in range(depth)])

        probe = _probe(link, memory)
        policy, shape = calling.private_copy(self.policy), self.outer_spaces[1].shape
        actions = calling.fixed_way(policy, observe(probe), shape)
        if actions is None:
            return None
        waits = self.as_waits(lambda seen: maps.act(actions(observe(seen))))
        return (waits, memory) if not maps.layers or calling.is_fixed(waits, probe) else None

    @cached_property
    def integrable(self) -> tuple[Link, Policy] | None:
        """A link and a policy of its own observations that come to the same, if there are such."""
        if self.fixed is None:
            return None
        (waits, memory), link = self.fixed, self.problem.link
        older = memory - link.delay.order
        if not older:
            return link, waits
        if longer := link.with_memory(memory):
            return longer, waits

        def forgetful(seen: Array) -> Array:
            first = len(link.state)
            return waits(np.insert(seen, [first] * older, seen[:, [first]], axis=1))

        visited = _visited(link, memory, 20_000)
        recent = np.delete(visited, len(link.state) + np.arange(older), axis=1)
        same = np.allclose(waits(visited), forgetful(recent), rtol=1e-6, atol=0)
        return (link, forgetful) if same else None

    def as_waits(self, actions: Callable[[Array], Array]) -> Policy:
        """Clipped as the environment clips."""
        link = self.problem.link

        def waits(seen: Array) -> Array:
            # Integrals reach delays that would overflow a float32 network.
            answer = np.asarray(actions(np.minimum(seen, 1e12 * link.scale)), float).reshape(
                len(seen)
            )
            if np.isnan(answer).any():
                raise InputError(f"the policy returned NaN for {seen[np.isnan(answer)][0]}")
            return answer.clip(0, link.max_wait)

        return waits

    def _require_own_spaces(self) -> None:
        """A loaded model has no environment, but its spaces show whether wrappers are missing."""
        model, name = self.policy, type(self.policy).__name__
        mend = "pass the environment that it was trained on, with its wrappers' statistics"
        for kind, here in zip(("observation", "action"), self.outer_spaces, strict=True):
            own = getattr(model, f"{kind}_space", None)
            if isinstance(own, spaces.Space) and not _fits(own, here, kind):
                raise InputError(f"the {name} has the {kind} space {own}, not {here}; {mend}")
        # Stable-Baselines3 keeps the last observation from before VecNormalize, and from after.
        raw, seen = (getattr(model, key, None) for key in ("_last_original_obs", "_last_obs"))
        layers = [*self.stack.layers, *_own_stack(model).layers]
        if raw is not None and not any(type(one).__name__ == "VecNormalize" for one in layers):
            if not self.stack.changers and np.min(np.asarray(seen)) < 0:
                raise InputError(f"the {name} was trained behind VecNormalize; {mend}")
            if hasattr(model, "rollout_buffer"):
                _warn(f"the {name} had VecNormalize; unless only for rewards, {mend}")


def _fits(own: Any, here: Any, kind: str) -> bool:
    if type(own) is not type(here) or own.shape != here.shape:
        return False
    if not isinstance(own, spaces.Box):
        return bool(own == here)
    # A model may be tried on a problem with another max_wait, or shown delays with no bounds.
    return np.array_equal(own.low, here.low) or (kind == "action" and np.isinf(here.low).all())


def _wrappers_of(policy: Any, given: Stack, through_wrappers: bool | None) -> Stack:
    """The wrappers that a policy acts through: those that were given, its model's own, or none."""
    if through_wrappers is False or (isinstance(policy, DataPolicy) and not through_wrappers):
        return Stack()
    if not (calling.is_model(policy) or calling.is_module(policy) or through_wrappers):
        if given.names:
            _warn(
                f"the policy is scored on raw delays and raw waits, without "
                f"{', '.join(given.names)}; pass through_wrappers=True if it was made for the "
                "wrapped environment, or False if it was not"
            )
        return Stack()
    own = _own_stack(policy)
    if own.base is not None and not own.is_ours:
        _warn(
            f"the model was trained on a {type(own.base).__name__}, and is scored as if that "
            "showed the link as it is; if not, give a function from raw observations to waits"
        )
    # What was given may be only the inner part of the model's own, or a fresh copy of it.
    is_part = set(given.names) < set(own.names) or given.has_blank_normaliser
    is_insisted_on = through_wrappers and given.base is not None
    stack = (
        own if own.names and (is_part or given.base is own.base) and not is_insisted_on else given
    )
    if stack.has_blank_normaliser and stack is given:
        _warn("the environment's normaliser has seen next to nothing; load the one from training")
    return stack


def _own_stack(policy: Any) -> Stack:
    trained_on = policy.get_env() if hasattr(policy, "get_env") else None
    return Stack() if trained_on is None else Stack.of(trained_on)


def _probe(link: Link, memory: int) -> Array:
    """Observations on which to find out how a policy behaves."""
    examples = link.examples
    if memory > link.delay.order:
        return _visited(link, memory, _PROBES)
    return examples[np.arange(max(len(examples), _PROBES)) % len(examples)]


def _visited(link: Link, memory: int, count: int) -> Array:
    """What links show under random waits."""
    rng = np.random.default_rng(0)
    motion = link.start(rng, count, memory)
    for _ in range(4):
        motion.step(rng.exponential(link.scale, count).clip(0, link.max_wait))
    return motion.observations().astype(float)


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=5)
