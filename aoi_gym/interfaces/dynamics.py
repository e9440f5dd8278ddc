"""The interface through which an environment simulates a problem.

An *action* is whatever an agent passes to `env.step`. A *decision* is the checked and normalised
form of it that a simulator takes: a wait between 0 and `max_wait`, or a row that says which sources
are served.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np
from gymnasium import Space
from numpy.typing import NDArray

from aoi_gym.common.aliases import Array, Json, Policy, ScalarOrArray
from aoi_gym.interfaces.trajectory import Trajectory


@dataclass(frozen=True)
class EnvConfig:
    """The keywords that change an environment's spaces, but not the problem behind them.

    Attributes:
        memory: How many past delays an observation holds. It is 1 for a scheduling problem.
        tight_bounds: Whether the observation space has the true bounds of the delays.
        priorities: Whether a scheduling action is a row of priorities, and not a discrete choice.
    """

    memory: int = 1
    tight_bounds: bool = False
    priorities: bool = False


class Simulator(Protocol):
    """The changing state of one running environment, or of a batch of independent ones."""

    def observations(self) -> Array:
        """Return the current observation as a new float32 array, with rows for a batch."""

    def step(self, decisions: ScalarOrArray, /) -> Json:
        """Advance by one step, and return the dictionary that `step_info` describes."""

    def reseed(self, rng: np.random.Generator, /) -> None:
        """Keep the current state, and draw all later randomness from `rng`.

        This draws nothing itself. Any random numbers that were drawn ahead are discarded.
        """


SimulatorFactory = Callable[[np.random.Generator, int | None, int], Simulator]
"""A function with the signature of `Dynamics.start`."""


def step_info(
    penalty: ScalarOrArray, interval: ScalarOrArray, elapsed: ScalarOrArray, min_interval: float = 0
) -> Json:
    """Build the `info` dictionary of a step.

    Args:
        penalty: The age penalty that accrued during the step, which the paper calls q.
        interval: The time between two sends, which the paper calls Y + Z.
        elapsed: The time between this decision and the next.
        min_interval: The shortest mean interval that a rate cap allows, or 0 with no cap.

    Returns:
        These values, and a "cost" whose long-run mean is positive if the rate cap is broken.
    """
    cost = min_interval - interval if min_interval else 0.0 * interval
    return {"penalty": penalty, "interval": interval, "elapsed": elapsed, "cost": cost}


class Dynamics(ABC):
    """How a problem is simulated: its spaces, its start, and its steps."""

    name: ClassVar[str]
    """The kind of problem, such as "paper", "battery" or "scheduling"."""

    is_stateful: ClassVar[bool] = True
    """Whether a decision changes later states. If so, a reset without a seed keeps the state."""

    burn_in = 0
    """A lower bound on the steps that it takes to forget the start state, or 0 if none is known."""

    @abstractmethod
    def env_config(
        self, memory: int | None = None, tight_bounds: bool = False, priorities: bool = False
    ) -> EnvConfig:
        """Check an environment's keywords, and fill in their defaults for this problem."""

    @abstractmethod
    def spaces(self, config: EnvConfig) -> tuple[Space[Any], Space[Any]]:
        """Return the observation space and the action space of a single environment."""

    @abstractmethod
    def start(self, rng: np.random.Generator, count: int | None, memory: int) -> Simulator:
        """Start a batch of `count` environments, or a single one if `count` is None.

        A batch steps on NumPy arrays. A single environment steps on plain Python values, which is
        several times faster than a batch of one.
        """

    @abstractmethod
    def decide(self, actions: Any, count: int) -> Array:
        """Convert `count` actions into decisions, and raise `InputError` if one is invalid."""

    @abstractmethod
    def decide_one(self, action: Any) -> ScalarOrArray:
        """Convert one action into the plain Python value that a single simulator takes."""

    @abstractmethod
    def render(self, trajectory: Trajectory | None) -> NDArray[np.uint8]:
        """Draw some recent steps as an RGB image, or empty axes if there are none yet."""

    @abstractmethod
    def age_path(self, trajectory: Trajectory) -> tuple[Array, Array, float]:
        """Return some times, the ages at those times, and the mean age just before a delivery."""

    def empty_info(self) -> Json:
        """Return the `info` of a reset, which has a step's keys since some libraries need that."""
        return step_info(0.0, 0.0, 0.0)

    def roll_out(
        self, policy: Policy, steps: int, seed: int | None, memory: int, stateless: bool
    ) -> Trajectory:
        """Run a function from observations to decisions for some steps.

        The function is called once a step, in order. If `stateless` says that it remembers nothing
        between calls, a subclass may ask it about many steps in one call.
        """
        simulator = self.start(np.random.default_rng(seed), None, memory)
        observations, decisions, infos = [simulator.observations()], [], []
        for _ in range(steps):
            batch_of_one = observations[-1][None].astype(float)
            decision = policy(batch_of_one)[0]
            decisions.append(decision)
            infos.append(simulator.step(decision.tolist()))
            observations.append(simulator.observations())
        return Trajectory.from_steps(observations, decisions, infos)
