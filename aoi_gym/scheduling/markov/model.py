"""The scheduling model for problems that have at least one Markov source."""

from functools import cached_property

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import NDArray

from aoi_gym.common.aliases import Array, Json, Policy
from aoi_gym.common.errors import InputError
from aoi_gym.interfaces.dynamics import Simulator
from aoi_gym.interfaces.policies import StoredPolicy
from aoi_gym.interfaces.solver import Optimum
from aoi_gym.interfaces.trajectory import Trajectory
from aoi_gym.scheduling.markov import optimum
from aoi_gym.scheduling.markov.policies import JointTablePolicy, MarkovPolicy
from aoi_gym.scheduling.markov.simulators import BatchSimulator, Sampler, SingleSimulator
from aoi_gym.scheduling.markov.system import MarkovSystem
from aoi_gym.scheduling.model import TABULATED_AT_ONCE, SchedulingModel, one_blas_thread
from aoi_gym.scheduling.policies import SchedulingPolicy


class MarkovModel(SchedulingModel):
    """The dynamics, the evaluator and the solver of a problem with Markov sources.

    An observation holds each source's state, and `info["penalties"]` holds each source's penalty.
    """

    system: MarkovSystem

    def __init__(self, system: MarkovSystem) -> None:
        super().__init__(system, system.action_layout)
        self.can_solve = system.is_small or system.channels >= system.size
        self.can_integrate = system.can_integrate
        self.burn_in = 2 * system.depth  # Half of this lets a starved source reach any state.

    @cached_property
    def _sampler(self) -> Sampler:
        return Sampler(self.system)

    def observation_space(self) -> Box:
        return Box(*self.system.state_space.bounds())

    def empty_info(self) -> Json:
        return super().empty_info() | {"penalties": np.zeros(self.system.size)}

    def start(self, rng: np.random.Generator, count: int | None, memory: int) -> Simulator:
        if count is None:
            return SingleSimulator(self._sampler, rng)
        return BatchSimulator(self._sampler, rng, count)

    def render(self, trajectory: Trajectory | None) -> NDArray[np.uint8]:
        """Draw each source's age, or else its first component, with a cross after each send."""
        from aoi_gym.scheduling.age_chart import frame  # Importing Matplotlib is slow.

        system = self.system
        all_names = [kind.structure.names for kind in system.kinds]
        drawn = dict.fromkeys("age" if "age" in names else names[0] for names in all_names)
        label = " or ".join(drawn) + " (\N{MULTIPLICATION SIGN} after a send)"
        if trajectory is None:
            return frame(label)
        ages = system.columns_named("age")
        columns = np.where(ages < 0, system.state_space.first_columns, ages)
        sends = self.action_layout.source_actions(trajectory.decisions > 0) > 0
        return frame(label, trajectory.observations[:, columns], sends)

    def age_path(self, trajectory: Trajectory) -> tuple[Array, Array, float]:
        """Return the components named "age", with NaN for a source that has none.

        The peak age is NaN too, since a `step` function does not say what was delivered.
        """
        columns = self.system.columns_named("age")
        ages = np.where(columns < 0, np.nan, trajectory.observations[:, columns])
        return trajectory.times, ages, np.nan

    def solve(self) -> Optimum:
        with one_blas_thread():
            return optimum.solve(self.system)

    def tabulate(self, policy: Policy) -> StoredPolicy:
        system, codes = self.system, []
        for start in range(0, system.joint_size, TABULATED_AT_ONCE):
            states = np.arange(start, min(start + TABULATED_AT_ONCE, system.joint_size))
            picks = policy(system.state_space.observations(system.source_states(states)))
            actions = self.action_layout.source_actions(np.asarray(picks, dtype=bool))
            codes.append(np.ravel_multi_index(tuple(actions.T), system.actions))
        return JointTablePolicy.of(
            system.state_space, system.actions, system.channels, np.concatenate(codes)
        )

    def require_same_states(self, policy: SchedulingPolicy) -> None:
        if not isinstance(policy, MarkovPolicy):
            raise InputError("this policy is for plain sources, but the problem has Markov sources")
        own, its = self.system.state_space.first_columns, policy.state_space.first_columns
        if (own != its).any() or (policy.actions != self.system.actions).any():
            raise InputError("the policy's sources have other states or actions than the problem's")
