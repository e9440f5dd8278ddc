"""The interface through which a problem is solved."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from aoi_gym.common.aliases import Array, Json
from aoi_gym.interfaces.evaluator import OccupancyMeasure
from aoi_gym.interfaces.policies import StoredPolicy
from aoi_gym.numerics.pricing import PolicyValue


@dataclass
class Optimum(ABC):
    """A solver's result. Users see it through the `Solution` that `aoi_gym.solve` returns.

    Attributes:
        best: The optimal policy's value, with the optimal price and the relative error.
    """

    best: PolicyValue

    @property
    @abstractmethod
    def policy(self) -> StoredPolicy:
        """The optimal policy, or a good heuristic if the solver found only a lower bound."""

    @abstractmethod
    def regrets(self, observations: Array, actions: Array, /) -> Array:
        """Return Q(s, a) - min Q(s, .) for each step: how far its action is from the best."""

    @abstractmethod
    def solution_fields(self) -> Json:
        """Return the fields of a `Solution` that do not follow from `best`."""

    def notes(self, occupancy: OccupancyMeasure) -> list[str]:
        """Return any warnings about a policy that has this occupancy measure."""
        return []


class Solver(ABC):
    """How a problem's optimum is computed."""

    @abstractmethod
    def solve(self) -> Optimum:
        """Compute the optimum, or a lower bound if the problem is too large for that."""
