"""The interface between a model (waiting, or scheduling) and all that serves both.

An *action* is whatever an agent hands to an environment. A *decision* is the model's own checked
form of it: a wait, or a row that says which sources are picked.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from gymnasium import Space
from numpy.typing import NDArray

from aoi_gym.arrays import Array, Json, Policy
from aoi_gym.errors import InputError
from aoi_gym.numerics.pricing import Point
from aoi_gym.policies import DataPolicy

Values = Any
"""Plain Python values for one environment, or an array with a row for each of many."""


@dataclass(frozen=True)
class View:
    """The keywords that change how an environment shows its problem, and not the problem."""

    memory: int = 1
    tight_bounds: bool = False
    priorities: bool = False


class Motion(Protocol):
    """One environment as it runs, or many."""

    def observations(self) -> Array:
        """A fresh float32 array, with a row for each environment if there are many."""

    def step(self, decisions: Values, /) -> Json:
        """Moves on by one step, and returns its `outcome`."""


def outcome(penalty: Values, interval: Values, elapsed: Values, min_interval: float = 0) -> Json:
    """A step's `info`: q, the time between two sends, and the time between two choices."""
    cost = min_interval - interval if min_interval else 0.0 * interval
    return {"penalty": penalty, "interval": interval, "elapsed": elapsed, "cost": cost}


@dataclass(frozen=True)
class Path:
    """Consecutive steps of one environment. There is one more observation than decisions."""

    observations: Array
    decisions: Array
    info: Json

    @classmethod
    def of(cls, seen: Sequence[Array], decisions: Sequence[Any], infos: Sequence[Json]) -> "Path":
        info = {key: np.array([one[key] for one in infos]) for key in infos[0]}
        return cls(np.array(seen, dtype=float), np.array(decisions), info)

    @property
    def times(self) -> Array:
        """Of each observation."""
        return np.append(0.0, np.cumsum(self.info["elapsed"]))


class Steps(NamedTuple):
    """Observations and the decisions that followed, each pair with its share of the time."""

    observations: Array
    decisions: Array
    shares: Array

    @classmethod
    def along(cls, paths: Sequence[tuple[Array, Array]]) -> "Steps":
        """From the observations and the decisions of each path."""
        observations, decisions = (np.concatenate(part) for part in zip(*paths, strict=True))
        return cls(observations, decisions, np.full(len(decisions), 1 / len(decisions)))


@dataclass(frozen=True)
class Measured(Point):
    """A score that comes with the policy's long-run law of steps."""

    steps: Steps | None = None


@dataclass
class Optimum(ABC):
    """What solving a model gives."""

    best: Point  # with the price, and the relative error

    @property
    @abstractmethod
    def policy(self) -> DataPolicy: ...

    @abstractmethod
    def regrets(self, observations: Array, actions: Array, /) -> Array:
        """A(s, a) >= 0: how much worse each action is than the best one."""

    @abstractmethod
    def facts(self) -> Json:
        """The fields of a `Solution` that only this model fills."""

    def notes(self, steps: Steps) -> list[str]:
        """What a user should know of a policy that takes such steps."""
        return []


class Model(ABC):
    """How a problem moves, what any policy scores on it, and its optimum."""

    name: ClassVar[str]

    stateful: ClassVar[bool] = True
    """Whether a decision changes what follows. If so, a reset without a seed goes on."""

    flags: ClassVar[tuple[str, ...]] = ()
    """What a step's info says, true or false, besides its `outcome`."""

    tolerance: ClassVar[float] = 1e-4
    """The relative error of a score, past which it comes with a warning."""

    min_interval = 0.0
    """1 / f_max, or 0 with no rate cap."""

    has_memory: ClassVar[bool] = False
    """Whether an observation ends in the last few of some values, and may show more of them."""

    least_memory = 1
    """How many past values an observation must show."""

    can_integrate = True
    """Whether `score` and `tabulate` work. If not, a score takes a rollout."""

    settling_steps = 0
    """At least this many steps must pass before the start is forgotten."""

    # What an environment needs

    @abstractmethod
    def view(
        self, memory: int | None = None, tight_bounds: bool = False, priorities: bool = False
    ) -> View:
        """An environment's keywords, checked and with their defaults."""

    @abstractmethod
    def spaces(self, view: View) -> tuple[Space[Any], Space[Any]]:
        """Of one observation and of one action."""

    @abstractmethod
    def decide(self, actions: Any, count: int) -> Array:
        """The decisions of `count` environments. An action with no meaning is an `InputError`."""

    @abstractmethod
    def decide_one(self, action: Any) -> Values:
        """The same for one environment, whose step is quicker on plain Python values."""

    @abstractmethod
    def start(self, rng: np.random.Generator, count: int | None, memory: int) -> Motion:
        """`count` independent environments on arrays, or with None one on plain values."""

    @abstractmethod
    def frame(self, path: Path | None) -> NDArray[np.uint8]:
        """A picture of some recent steps."""

    def fixed_part(self, info: Json, decisions: Values) -> tuple[Values, Values] | None:
        """The part of a step's q and interval that no decision changes, if the step shows it."""
        return None

    # What a score needs

    @abstractmethod
    def solve(self) -> Optimum: ...

    def solve_by(self, method: str) -> Optimum:
        """By one of the paper's algorithms."""
        raise InputError(f"{method} is for the paper's link, not a {self.name} one; leave it out")

    @abstractmethod
    def score(self, policy: Policy) -> Point:
        """E[q] and E[interval] under a fixed function from observations to decisions."""

    @abstractmethod
    def tabulate(self, policy: Policy) -> DataPolicy:
        """Such a function's copy as data."""

    @abstractmethod
    def intervals(self, observations: Array, decisions: Array, /) -> Array:
        """Times whose long-run mean is that of the intervals, with as little noise as can be."""

    @abstractmethod
    def age_path(self, path: Path) -> tuple[Array, Array, float]:
        """Times, the ages at those, and the mean age just before a delivery."""

    @abstractmethod
    def examples(self, count: int, memory: int) -> Array:
        """At least `count` observations to try a policy on."""

    @abstractmethod
    def action_shapes(self) -> list[tuple[int, ...]]:
        """Those that `decide` understands."""

    @abstractmethod
    def memory_of(self, policy: DataPolicy) -> int:
        """The memory that a stored policy needs here. One of another problem is refused."""

    def as_policy(self, actions: Policy) -> Policy:
        """A function that gives actions, as one that gives decisions."""
        return lambda seen: self.decide(actions(seen), len(seen))

    def with_order(self, policy: Policy, memory: int) -> "tuple[Model, Policy] | None":
        """For a policy with a longer memory, a model and a policy that `score` can take."""
        return None

    def lengthened(self, decisions: Array, extra: float) -> Array:
        """The same decisions with an extra wait, which is how a rate cap is met."""
        return decisions

    def imitation(self, steps: Steps) -> Policy | None:
        """A simple policy that decides much as these steps did, if there is a quick way to one."""
        return None

    def why_regret_misleads(self) -> str | None:
        return None

    def roll_out(
        self, policy: Policy, steps: int, seed: int | None, memory: int, stateless: bool
    ) -> Path:
        """One path. The policy is called once a step, in order, unless it is `stateless`."""
        motion = self.start(np.random.default_rng(seed), None, memory)
        seen, decisions, infos = [motion.observations()], [], []
        for _ in range(steps):
            decisions.append(policy(seen[-1][None].astype(float))[0])
            infos.append(motion.step(decisions[-1].tolist()))
            seen.append(motion.observations())
        return Path.of(seen, decisions, infos)

    def blank_info(self) -> Json:
        """A reset's info has a step's keys, since libraries that store infos need the same ones."""
        return outcome(0.0, 0.0, 0.0) | dict.fromkeys(self.flags, False)
