"""The interface through which a problem is solved."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from aoi_gym.common.aliases import Array, Json
from aoi_gym.interfaces.evaluator import OccupancyMeasure
from aoi_gym.interfaces.policies import StoredPolicy
from aoi_gym.numerics.pricing import PolicyValue

_progress_listener: ContextVar[Callable[[str], None] | None] = ContextVar("progress", default=None)


@contextmanager
def watching_progress(listener: Callable[[str], None]) -> Iterator[None]:
    """Within this context, solvers call `listener` with a line of text as their work advances.

    The calls can come thousands of times a second, so the listener chooses which ones to show.
    """
    token = _progress_listener.set(listener)
    try:
        yield
    finally:
        _progress_listener.reset(token)


def report_progress(message: str) -> None:
    """Tell the listener of `watching_progress`, if there is one, what a solver is doing."""
    if listener := _progress_listener.get():
        listener(message)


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

    def why_regret_misleads(self) -> str | None:
        """Return a warning if a rollout's mean regret may be far from the policy's true gap."""
        return None


class Solver(ABC):
    """How a problem's optimum is computed."""

    can_solve = True
    """Whether the problem is small enough for `solve` to look for the exact optimum."""

    @abstractmethod
    def solve(self) -> Optimum:
        """Compute the optimum, or a lower bound if the problem is too large for that."""
