"""The base class of all links, which simulates, scores and solves a waiting problem.

A step is one update. The source observes the delay Y of its last update, waits for a time Z between
0 and `max_wait`, and sends the next update, whose delay is Y'. The receiver's age is penalised at
the rate g(age), and G is the integral of g from 0. The penalty that accrues in one step is q.

`Link` is an interface for contributors. It is not public, and may change between releases.
"""

import copy
import math
from abc import abstractmethod
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from gymnasium.spaces import Box, Space
from numpy.typing import NDArray

from aoi_gym.common.aliases import Array, Json, Policy
from aoi_gym.common.checks import check_integer, check_number
from aoi_gym.common.errors import InputError
from aoi_gym.interfaces.dynamics import Dynamics, EnvConfig
from aoi_gym.interfaces.evaluator import Evaluator, OccupancyMeasure
from aoi_gym.interfaces.policies import StoredPolicy
from aoi_gym.interfaces.solver import Solver
from aoi_gym.interfaces.trajectory import Trajectory
from aoi_gym.penalties import Penalty
from aoi_gym.waiting.delays.process import DelayProcess
from aoi_gym.waiting.links.age_path import sawtooth_corners
from aoi_gym.waiting.links.delay_stream import FLOAT32_MAX
from aoi_gym.waiting.links.imitation import imitate
from aoi_gym.waiting.links.observations import covering_observations, typical_observations
from aoi_gym.waiting.links.tabulation import Tabulator
from aoi_gym.waiting.policies import Grid, WaitPolicy, water_filling

_MAX_MEMORY = 10_000
# Integrals reach delays that would overflow a float32 network, so a policy is never shown a value
# above this many typical intervals.
_MAX_SHOWN_INTERVALS = 1e12


class Link(Dynamics, Evaluator, Solver):
    """The path from one source to one receiver.

    An observation holds the link's state, if it has one, and then the last delays with the newest
    last. A decision is a wait. A subclass must define `start`, `score`, `step_costs` and `solve`.

    Args:
        delay: The process that gives the delays.
        penalty: The penalty g of the age.
        max_wait: The longest wait M. The default is ten mean delays.
        overhead: The typical time that the link adds to each step, apart from the delay and the
            wait. It takes the place of the mean delay in that default if the delays are all zero.

    Attributes:
        scale: A typical time between two sends, which sets the scale of grids and tolerances.
        min_memory: The number of past delays on which the next delay depends.
        rule: The quadrature rule that integrates the penalty over the delays.
    """

    min_interval = 0.0
    """The shortest mean interval that the rate cap allows (1 / f_max), or 0 with no cap."""

    keywords: ClassVar[tuple[str, ...]] = ()
    """The keywords of `Problem` that select this kind of link, and that its constructor takes."""

    state: ClassVar[tuple[str, ...]] = ()
    """The name of the link's state, such as ("charge",). It is empty if the link has no state."""

    age_column: ClassVar[int] = -1
    """The column of the observation that holds the receiver's age. Usually it is the last delay."""

    max_state = np.inf
    """The largest value of the state. If it is finite, the state is a whole number."""

    def __init__(
        self, delay: DelayProcess, penalty: Penalty, max_wait: float | None, overhead: float = 0.0
    ) -> None:
        self.delay = delay
        self.penalty = penalty
        self.mean_delay = delay.mean
        self.min_memory = delay.order
        self.scale = self.mean_delay + overhead
        if self.scale == 0:
            raise InputError(
                f"{delay}: the delays are always zero, but their mean must be positive"
            )
        # These limits keep all times well within the range of a float32 observation or action.
        time_unit = self.mean_delay or overhead
        check_number("the mean delay", time_unit, at_least=1e-30, at_most=1e30)
        if max_wait is None:
            max_wait = float(f"{10 * time_unit:.12g}")  # This turns 9.999999999999998 into 10.
        self.max_wait = check_number("max_wait", max_wait, above=0, at_most=1e35)
        with np.errstate(all="ignore"):
            _check_penalty(penalty, delay, self.scale)
            self.rule = delay.rule(penalty)

    @classmethod
    def is_selected_by(cls, delay: DelayProcess, options: Json) -> bool:
        """Return whether a problem with these delays and keywords has this kind of link."""
        return any(keyword in options for keyword in cls.keywords)

    @property
    def options(self) -> Json:
        """The value of each of the `keywords`, as JSON."""
        return {}

    # The link's state, if it has one.

    def levels(self) -> Array:
        """Return a grid of the state's values, over the range in which policies differ."""
        raise NotImplementedError

    def state_bounds(self) -> tuple[float, float]:
        """Return the smallest and the largest value that the state can take."""
        return 0.0, self.max_state

    def observations_for_pictures(self) -> Array:
        """Return observations for a picture, in an array of shape (levels, delays, columns)."""
        return typical_observations(self.delay, self.levels())

    # The methods of `Dynamics`.

    def env_config(
        self, memory: int | None = None, tight_bounds: bool = False, priorities: bool = False
    ) -> EnvConfig:
        if memory is None:
            memory = self.min_memory
        else:
            memory = check_integer("memory", memory, at_most=_MAX_MEMORY)
        if memory < self.min_memory:
            raise InputError(
                f"with memory={memory} the observation cannot tell the states of {self.delay} "
                f"apart; use memory={self.min_memory} or more"
            )
        return EnvConfig(memory, bool(tight_bounds))

    def spaces(self, config: EnvConfig) -> tuple[Space[Any], Space[Any]]:
        if config.tight_bounds:
            state_bounds = self.state_bounds()
            delay_bounds = (self.delay.lowest, self.delay.highest)
        else:  # Gymnasium's checker wants finite bounds.
            state_bounds = (0.0, min(self.max_state, FLOAT32_MAX))
            delay_bounds = (0.0, FLOAT32_MAX)
        bounds = [state_bounds] * len(self.state) + [delay_bounds] * config.memory
        low, high = np.array(bounds, np.float32).T
        low = np.where(low < high, low, 0)  # The checker also objects to equal bounds.
        return Box(low, high), Box(0, np.float32(self.max_wait), (1,))

    def decide(self, actions: Any, count: int) -> Array:
        waits = np.array(actions, dtype=float).ravel()
        if waits.size != count:
            raise InputError(f"expected {count} wait(s), but the action holds {waits.size}")
        if waits.min() >= 0 and waits.max() <= self.max_wait:  # This is false if one is NaN.
            return waits
        if not np.isfinite(waits).all():
            raise InputError("an action is NaN or infinite; a wait must be a finite number")
        return waits.clip(0, self.max_wait)

    def decide_one(self, action: Any) -> float:
        # The usual action is an array of one valid wait. Anything else takes the slower path.
        try:
            wait = action.item()
        except (AttributeError, ValueError):
            wait = math.nan
        return float(wait) if 0 <= wait <= self.max_wait else self.decide(action, 1).item()

    def render(self, trajectory: Trajectory | None) -> NDArray[np.uint8]:
        from aoi_gym.waiting.links.sawtooth import draw_frame  # This loads matplotlib.

        return draw_frame(trajectory, self.state, self.age_column, self.max_state)

    def age_path(self, trajectory: Trajectory) -> tuple[Array, Array, float]:
        times, ages = sawtooth_corners(trajectory, self.age_column)
        peak_ages = ages[1::2]
        return times, ages, float(peak_ages.mean()) if len(peak_ages) else math.nan

    # The methods of `Evaluator`.

    def action_shapes(self) -> list[tuple[int, ...]]:
        return [(1,)]

    def as_decision_rule(self, policy: Policy) -> Policy:
        def decision_rule(observations: Array) -> Array:
            actions = policy(np.minimum(observations, _MAX_SHOWN_INTERVALS * self.scale))
            waits = np.asarray(actions, float).reshape(len(observations))
            if np.isnan(waits).any():
                raise InputError(f"the policy returned NaN for {observations[np.isnan(waits)][0]}")
            return waits.clip(0, self.max_wait)

        return decision_rule

    def expected_intervals(self, observations: Array, waits: Array) -> Array:
        return self.mean_delay + waits

    def required_memory(self, policy: StoredPolicy) -> int:
        if not isinstance(policy, WaitPolicy):
            raise InputError("this policy schedules sources, but the problem asks for waits")
        if policy.state and tuple(policy.state) != self.state:
            raise InputError(f"the policy reads a link's {policy.state[0]}, which this link lacks")
        return max(policy.memory, self.min_memory)

    def example_observations(self, count: int, memory: int) -> Array:
        """Return observations that cover the states, or with extra memory, simulated ones."""
        rng = np.random.default_rng(0)
        if memory <= self.min_memory:
            levels = self.levels() if self.state else None
            return covering_observations(self.delay, levels, count, rng)
        simulator = self.start(rng, count, memory)
        for _ in range(4):  # A few random waits move the link's state away from its start.
            simulator.step(rng.exponential(self.scale, count).clip(0, self.max_wait))
        return simulator.observations().astype(float)

    def tabulate(self, policy: Policy, tolerance: float = 1e-6, search: bool = True) -> WaitPolicy:
        """Copy a decision rule into a table. `Tabulator` describes the other arguments."""
        tabulator = Tabulator(policy, self.delay, self.scale, tolerance, search)
        if not self.state:
            return tabulator.over_delays()
        is_continuous = self.max_state == np.inf
        return tabulator.over_state_and_delays(self.state, self.levels(), is_continuous)

    # What scoring and the reference policies need from a link, beyond those interfaces.

    @abstractmethod
    def step_costs(self, observations: Array, waits: Array, price: float) -> Array:
        """Return each step's E[q] - price * E[interval], up to a term that no wait changes."""

    def mean_peak_age(self, policy: Policy, interval: float) -> float:
        """Return the mean age just before a delivery, for a policy with this mean interval.

        That age is the time between the sends of two delivered updates, plus the second's delay.
        """
        return interval + self.mean_delay

    def water_filling_policy(self, level: float) -> WaitPolicy:
        """Return the water-filling policy (eq. 21), which waits until the age reaches `level`."""
        table = water_filling(level, self.max_wait)
        if self.age_column == -1:
            return table
        # The age is the link's state, so the table's entries become the rows of a grid.
        return Grid(table.delays, np.zeros(1), table.waits[:, None], self.state)

    def lengthen_waits(self, decisions: Array, extra: float) -> Array:
        """Add the same time to each wait, without going past `max_wait`."""
        return np.minimum(decisions + extra, self.max_wait)

    def imitation(self, occupancy: OccupancyMeasure) -> Policy | None:
        """Fit a small table to some recorded steps. Unlike their policy, it has an exact score."""
        return imitate(occupancy.observations, occupancy.decisions, self.state)

    def why_regret_misleads(self) -> str | None:
        """Return a warning if the observation is not the whole state, which regrets assume."""
        if not self.delay.hides_state:
            return None
        return (
            f"under {self.delay} a capped delay hides a correlated state, so this gap is right "
            "only for a policy that draws nothing about the next delay from older ones"
        )

    def with_max_wait(self, max_wait: float) -> Self:
        """Return the same link with another limit on the waits, sharing its quadrature rules."""
        link = copy.copy(self)
        link.max_wait = max_wait
        for name in vars(self):
            if isinstance(getattr(type(self), name, None), cached_property):
                delattr(link, name)  # A cached value may depend on the old limit.
        return link

    def with_memory(self, memory: int) -> "Link | None":
        """Return the same link with `memory` delays in its state, or None if that is too large.

        Such a link can score exactly a policy that reads more delays than `min_memory`.
        """
        return None

    def _require_finite(self, zero_wait_cost: float) -> None:
        """Refuse to solve a problem in which even zero-wait's mean penalty overflows."""
        if not math.isfinite(zero_wait_cost):
            raise InputError(f"{self.penalty} overflows under {self.delay}; lower alpha")


def no_wait(observations: Any) -> Array:
    """The zero-wait policy, which sends each update as soon as it can."""
    return np.zeros(len(observations))


def _check_penalty(penalty: Penalty, delay: DelayProcess, scale: float) -> None:
    """Refuse a penalty that overflows, or that is seen to break the paper's assumptions on g."""
    rates = penalty.rate(scale * np.geomspace(1e-3, 1e3, 400))
    is_negative = (rates < -1e-15).any()  # Both tests allow for rounding.
    decreases = (np.diff(rates) < -1e-12 * rates[1:] - 1e-15).any()
    if is_negative or decreases:
        raise InputError(f"the penalty {penalty} must be non-negative and non-decreasing")
    if delay.discrete and not penalty.area(2 * delay.states()[0].max()) < 1e300:
        raise InputError(f"{penalty} overflows under {delay}; lower alpha or change the time unit")
