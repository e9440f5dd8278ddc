"""The interface through which a policy is scored exactly.

A *decision rule* is a deterministic, stateless function from a batch of observations to a batch of
decisions. `aoi_gym.scoring` turns a user's policy into one where it can.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from aoi_gym.common.aliases import Array, Policy
from aoi_gym.interfaces.policies import StoredPolicy
from aoi_gym.numerics.pricing import PolicyValue


class OccupancyMeasure(NamedTuple):
    """Pairs of an observation and a decision, with the share of all steps that each pair takes."""

    observations: Array
    decisions: Array
    shares: Array

    @classmethod
    def from_rollouts(cls, rollouts: Sequence[tuple[Array, Array]]) -> Self:
        """Give an equal share to every step of some rollouts, each (observations, decisions)."""
        observations = np.concatenate([observations for observations, _ in rollouts])
        decisions = np.concatenate([decisions for _, decisions in rollouts])
        return cls(observations, decisions, np.full(len(decisions), 1 / len(decisions)))


@dataclass(frozen=True)
class ValueWithOccupancy(PolicyValue):
    """A policy's value, from an evaluator that also finds where the policy spends its time.

    Attributes:
        occupancy: The long-run share of each pair of an observation and a decision.
        recurrent_classes: For each set of states that the policy never leaves once it is there,
            the probability of ending in it and the average penalty within it.
    """

    occupancy: OccupancyMeasure | None = None
    recurrent_classes: tuple[tuple[float, float], ...] = ()


class Evaluator(ABC):
    """How the long-run average penalty of a decision rule is computed without simulating it."""

    can_integrate = True
    """Whether the problem is small enough for `score` and `tabulate`."""

    tolerance: ClassVar[float] = 1e-4
    """The relative error above which a score comes with a warning."""

    @abstractmethod
    def score(self, policy: Policy) -> PolicyValue:
        """Compute the long-run mean penalty and mean interval of a step under a decision rule."""

    def score_roughly(self, policy: Policy) -> PolicyValue:
        """Compute `score` to within 0.001%, for a learning curve, if that is quicker."""
        return self.score(policy)

    @abstractmethod
    def tabulate(self, policy: Policy) -> StoredPolicy:
        """Copy a decision rule into a policy that is plain data, and so can be saved."""

    @abstractmethod
    def expected_intervals(self, observations: Array, decisions: Array, /) -> Array:
        """Return a time for each step, with the intervals' long-run mean but less noise."""

    @abstractmethod
    def example_observations(self, count: int, memory: int) -> Array:
        """Return at least `count` valid observations, on which a policy can be tried."""

    @abstractmethod
    def action_shapes(self) -> list[tuple[int, ...]]:
        """List the shapes in which a policy may return one action."""

    @abstractmethod
    def as_decision_rule(self, policy: Policy) -> Policy:
        """Wrap a function that returns a batch of actions, so that it returns decisions."""

    @abstractmethod
    def required_memory(self, policy: StoredPolicy) -> int:
        """Return the `memory` that a stored policy needs, or refuse one of another problem."""
