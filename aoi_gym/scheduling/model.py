"""The dynamics, the evaluator and the solver of a scheduling problem."""

from abc import abstractmethod
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete, Space
from threadpoolctl import threadpool_limits

from aoi_gym.common.aliases import Array, Policy
from aoi_gym.common.errors import InputError
from aoi_gym.interfaces.dynamics import Dynamics, EnvConfig
from aoi_gym.interfaces.evaluator import Evaluator, ValueWithOccupancy
from aoi_gym.interfaces.policies import StoredPolicy
from aoi_gym.interfaces.solver import Solver
from aoi_gym.numerics.pricing import PolicyValue
from aoi_gym.scheduling import chain
from aoi_gym.scheduling.actions import ActionLayout
from aoi_gym.scheduling.policies import SchedulingPolicy

TABULATED_AT_ONCE = 50_000
"""How many states a policy is asked about in one call when it is copied into a table."""

_EXAMPLE_SLOTS = 60  # Examples come from this many slots, or a tenth of them in a large problem.


def one_blas_thread() -> AbstractContextManager[object]:
    """Return a context without BLAS threads, which only slow down many small matrix products."""
    return threadpool_limits(1, "blas")


class SchedulingModel(Dynamics, Evaluator, Solver):
    """Everything about a scheduling problem that does not depend on its kind of sources.

    `PlainModel` and `MarkovModel` add the simulators, the solver and the stored policies.

    Attributes:
        system: The sources, in the form that the simulators and the solver work on.
        action_layout: The sources' sending actions, and the number of channels.
    """

    name = "scheduling"
    tolerance = 1e-6

    def __init__(self, system: chain.JointStates, action_layout: ActionLayout) -> None:
        self.system = system
        self.action_layout = action_layout

    @abstractmethod
    def observation_space(self) -> Box:
        """Return the space of one environment's observations."""

    @abstractmethod
    def require_same_states(self, policy: SchedulingPolicy) -> None:
        """Refuse a stored policy whose sources have other states or actions than this problem's."""

    def env_config(
        self, memory: int | None = None, tight_bounds: bool = False, priorities: bool = False
    ) -> EnvConfig:
        if memory not in (None, 1):
            raise InputError("memory is for the waiting model; a scheduler sees the whole state")
        return EnvConfig(priorities=bool(priorities) or self.action_layout.channels > 1)

    def spaces(self, config: EnvConfig) -> tuple[Space[Any], Space[Any]]:
        width = self.action_layout.width
        actions = Box(-1, 1, (width,)) if config.priorities else Discrete(width + 1)
        return self.observation_space(), actions

    def decide(self, actions: Any, count: int) -> Any:
        return self.action_layout.decide(actions, count)

    def decide_one(self, action: Any) -> list[bool]:
        return self.action_layout.decide_one(action)

    def action_shapes(self) -> list[tuple[int, ...]]:
        width = self.action_layout.width
        action_values = [(width + 1,)] if self.action_layout.channels == 1 else []
        return [(), (width,), *action_values]

    def as_decision_rule(self, policy: Policy) -> Policy:
        return lambda observations: self.decide(policy(observations), len(observations))

    def score(self, policy: Policy) -> ValueWithOccupancy:
        with one_blas_thread():
            return chain.score(self.system, policy)

    def score_roughly(self, policy: Policy) -> PolicyValue:
        with one_blas_thread():
            return chain.score_roughly(self.system, policy)

    def expected_intervals(self, observations: Array, decisions: Array) -> Array:
        return np.ones(len(decisions))

    def example_observations(self, count: int, memory: int) -> Array:
        """Simulate `count` environments, and observe each of them at one of several times.

        Each environment favours some sources at random, so that the others grow old.
        """
        rng = np.random.default_rng(0)
        simulator = self.start(rng, count, memory)
        favour = rng.normal(size=(count, self.action_layout.width))
        slots = _EXAMPLE_SLOTS if self.can_integrate else _EXAMPLE_SLOTS // 10
        examples = []
        for rows in np.array_split(np.arange(count), slots):
            simulator.step(self.decide(favour + rng.normal(size=favour.shape), count))
            examples.append(simulator.observations()[rows])
        return np.concatenate(examples, dtype=float)

    def required_memory(self, policy: StoredPolicy) -> int:
        layout = self.action_layout
        if not isinstance(policy, SchedulingPolicy):
            raise InputError("this policy chooses waits, but the problem schedules sources")
        if (policy.size, policy.channels) != (layout.size, layout.channels):
            raise InputError(
                f"the policy is for {policy.size} sources on {policy.channels} channel(s), but the "
                f"problem has {layout.size} on {layout.channels}"
            )
        self.require_same_states(policy)
        return 1
