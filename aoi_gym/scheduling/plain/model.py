"""The scheduling model for problems in which every source is plain."""

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import NDArray

from aoi_gym.common.aliases import Array, Policy
from aoi_gym.common.errors import InputError
from aoi_gym.interfaces.dynamics import Simulator
from aoi_gym.interfaces.policies import StoredPolicy
from aoi_gym.interfaces.solver import Optimum
from aoi_gym.interfaces.trajectory import Trajectory
from aoi_gym.scheduling.model import TABULATED_AT_ONCE, SchedulingModel
from aoi_gym.scheduling.plain import optimum
from aoi_gym.scheduling.plain.policies import AgePolicy, TabularPolicy
from aoi_gym.scheduling.plain.simulators import BatchSimulator, SingleSimulator
from aoi_gym.scheduling.plain.system import PlainSystem
from aoi_gym.scheduling.policies import SchedulingPolicy


class PlainModel(SchedulingModel):
    """The dynamics, the evaluator and the solver of a problem of plain sources.

    An observation holds the ages, and then the readiness flags if any source is not always ready.
    """

    system: PlainSystem

    def __init__(self, system: PlainSystem) -> None:
        super().__init__(system, system.action_layout)
        self.can_solve = system.is_small or system.channels >= system.size
        self.can_integrate = system.is_small
        self.burn_in = 2 * system.max_age  # A starved source takes half of this to reach max_age.

    def observation_space(self) -> Box:
        ones = np.ones((1, self.system.size), dtype=np.intp)
        (low,) = self.system.observations(ones, ready=ones < 0)
        (high,) = self.system.observations(self.system.max_age * ones, ready=ones > 0)
        return Box(low, high)

    def start(self, rng: np.random.Generator, count: int | None, memory: int) -> Simulator:
        if count is None:
            return SingleSimulator(self.system, rng)
        return BatchSimulator(self.system, rng, count)

    def render(self, trajectory: Trajectory | None) -> NDArray[np.uint8]:
        """Draw the ages, with a cross where a source was picked but delivered nothing."""
        from aoi_gym.scheduling.age_chart import frame  # Importing Matplotlib is slow.

        if trajectory is None:
            return frame("age")
        ages = trajectory.observations[:, : self.system.size]
        return frame("age", ages, (trajectory.decisions > 0) & (ages[1:] > 1))

    def age_path(self, trajectory: Trajectory) -> tuple[Array, Array, float]:
        ages = trajectory.observations[:, : self.system.size]
        peaks = ages[:-1][ages[1:] == 1]
        return trajectory.times, ages, float(peaks.mean()) if len(peaks) else np.nan

    def solve(self) -> Optimum:
        return optimum.solve(self.system)

    def tabulate(self, policy: Policy) -> StoredPolicy:
        system, senders = self.system, []
        for ready in system.patterns[0]:
            for start in range(0, system.joint_size, TABULATED_AT_ONCE):
                stop = min(start + TABULATED_AT_ONCE, system.joint_size)
                ages = system.ages_at(np.arange(start, stop))
                observations = system.observations(ages, np.broadcast_to(ready, ages.shape))
                senders.append(policy(observations) @ 2 ** np.arange(system.size))
        return TabularPolicy.of(
            np.concatenate(senders), system.size, system.channels, system.max_age, system.sporadic
        )

    def require_same_states(self, policy: SchedulingPolicy) -> None:
        if not isinstance(policy, AgePolicy):
            raise InputError("this policy is for Markov sources, but the problem's are all plain")
