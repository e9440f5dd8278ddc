"""The scheduling model's side of `Model`."""

import operator
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete, Space
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from aoi_gym.common.aliases import Array, Policy
from aoi_gym.common.errors import InputError
from aoi_gym.interfaces.dynamics import Dynamics, EnvConfig, Simulator
from aoi_gym.interfaces.evaluator import Evaluator, ValueWithOccupancy
from aoi_gym.interfaces.policies import StoredPolicy
from aoi_gym.interfaces.solver import Optimum, Solver
from aoi_gym.interfaces.trajectory import Trajectory
from aoi_gym.scheduling import chain
from aoi_gym.scheduling.actions import picks_of
from aoi_gym.scheduling.plain import optimum, states
from aoi_gym.scheduling.plain.policies import SchedulingPolicy, TabularPolicy
from aoi_gym.scheduling.plain.simulators import BatchSimulator, SingleSimulator
from aoi_gym.scheduling.plain.system import System

_TABULATED = 50_000  # places at a time
_EXAMPLE_SLOTS = 60


class SchedulingModel(Dynamics, Evaluator, Solver):
    name, tolerance = "scheduling", 1e-6

    def __init__(self, system: System) -> None:
        self.system, self._size = system, system.size
        self.can_integrate = states.is_small(system)
        self.burn_in = 2 * system.max_age  # a starved source takes half of that to show

    def env_config(
        self, memory: int | None = None, tight_bounds: bool = False, priorities: bool = False
    ) -> EnvConfig:
        if memory not in (None, 1):
            raise InputError("memory is for the waiting model; the ages are a scheduler's state")
        return EnvConfig(priorities=bool(priorities) or self.system.channels > 1)

    def spaces(self, view: EnvConfig) -> tuple[Space[Any], Space[Any]]:
        system, ones = self.system, np.ones((1, self._size), dtype=np.intp)
        (low,), (high,) = (
            system.observations(ones, ones < 0),
            system.observations(system.max_age * ones, ones > 0),
        )
        actions = Box(-1, 1, (self._size,)) if view.priorities else Discrete(self._size + 1)
        return Box(low, high), actions

    def decide(self, actions: Any, count: int) -> Array:
        picks: Any = picks_of(actions, count, self._size, self.system.channels)
        return picks

    def decide_one(self, action: Any) -> list[bool]:
        try:
            choice = operator.index(action)
        except TypeError:
            choice = -1
        if not 0 <= choice <= self._size:
            return self.decide(action, 1)[0].tolist()
        picks = [False] * self._size
        if choice < self._size:
            picks[choice] = True
        return picks

    def action_shapes(self) -> list[tuple[int, ...]]:
        ratings = [(self._size + 1,)] if self.system.channels == 1 else []
        return [(), (self._size,), *ratings]

    def as_decision_rule(self, policy: Policy) -> Policy:
        return lambda observations: self.decide(policy(observations), len(observations))

    def start(self, rng: np.random.Generator, count: int | None, memory: int) -> Simulator:
        return (
            SingleSimulator(self.system, rng)
            if count is None
            else BatchSimulator(self.system, rng, count)
        )

    def render(self, path: Trajectory | None) -> NDArray[np.uint8]:
        from aoi_gym.scheduling.age_chart import frame  # which loads matplotlib

        return frame(self.system, path)

    def solve(self) -> Optimum:
        return optimum.solve(self.system)

    def score(self, policy: Policy) -> ValueWithOccupancy:
        with threadpool_limits(1, "blas"):  # many small products, on which threads only fight
            return chain.score(self.system, policy)

    def tabulate(self, policy: Policy) -> StoredPolicy:
        system, senders = self.system, []
        count = system.max_age**self._size
        for ready in states.patterns(system)[0]:
            for start in range(0, count, _TABULATED):
                ages = states.ages_at(system, np.arange(start, min(start + _TABULATED, count)))
                seen = system.observations(ages, np.broadcast_to(ready, ages.shape))
                senders.append(policy(seen) @ 2 ** np.arange(self._size))
        shape = self._size, system.channels, system.max_age, system.sporadic
        return TabularPolicy.of(np.concatenate(senders), *shape)

    def expected_intervals(self, observations: Array, decisions: Array) -> Array:
        return np.ones(len(decisions))

    def age_path(self, path: Trajectory) -> tuple[Array, Array, float]:
        ages = path.observations[:, : self._size]
        peaks = ages[:-1][ages[1:] == 1]
        return path.times, ages, float(peaks.mean()) if len(peaks) else np.nan

    def example_observations(self, count: int, memory: int) -> Array:
        """What systems show at random times, each of which favours some sources at random."""
        rng = np.random.default_rng(0)
        motion, seen = self.start(rng, count, memory), []
        favour = rng.normal(size=(count, self._size))
        slots = _EXAMPLE_SLOTS if self.can_integrate else _EXAMPLE_SLOTS // 10
        for rows in np.array_split(np.arange(count), slots):
            motion.step(self.decide(favour + rng.normal(size=favour.shape), count))
            seen.append(motion.observations()[rows])
        return np.concatenate(seen, dtype=float)

    def required_memory(self, policy: StoredPolicy) -> int:
        if not isinstance(policy, SchedulingPolicy):
            raise InputError("this policy chooses waits, but the problem schedules sources")
        if (policy.size, policy.channels) != (self._size, self.system.channels):
            raise InputError(
                f"the policy is for {policy.size} sources on {policy.channels} channel(s), but the "
                f"problem has {self._size} on {self.system.channels}"
            )
        return 1
