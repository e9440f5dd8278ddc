"""The waiting model's side of `Model`: what all kinds of link share."""

import math
from abc import abstractmethod
from typing import Any, ClassVar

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
from aoi_gym.numerics.knots import refined
from aoi_gym.numerics.quadrature import features
from aoi_gym.penalties import Penalty
from aoi_gym.waiting.delays.process import DelayProcess
from aoi_gym.waiting.links.age_path import corners
from aoi_gym.waiting.links.delay_stream import LARGEST
from aoi_gym.waiting.links.imitation import imitate
from aoi_gym.waiting.policies import Grid, Lookup, Table, WaitPolicy, water_filling

_MOST_KNOTS, _MOST_CELLS = 10_000, 250_000  # of a policy's copy


class Link(Dynamics, Evaluator, Solver):
    """One source and one receiver. An observation is the link's state, then the last delays."""

    min_interval = 0.0
    """1 / f_max, or 0 with no rate cap."""

    keywords: ClassVar[tuple[str, ...]] = ()
    """Of `Problem`. Any of them asks for this kind of link, whose constructor takes them."""

    state: ClassVar[tuple[str, ...]] = ()
    """The name of the observation's first column, if it is not a delay."""

    age_column: ClassVar[int] = -1
    """Where the observation shows the receiver's age."""

    most_state = np.inf
    """The state's largest value. If there is one, the state is a whole number."""

    def __init__(
        self, delay: DelayProcess, penalty: Penalty, max_wait: float | None, pace: float = 0.0
    ) -> None:
        """`pace` is the time that the link adds to a step, typically, apart from the delay."""
        self.delay, self.penalty, self.mean_delay = delay, penalty, delay.mean
        self.scale = self.mean_delay + pace  # a typical interval
        if self.scale == 0:
            raise InputError(
                f"{delay}: the delays are always zero, but their mean must be positive"
            )
        check_number("the mean delay", self.mean_delay or pace, at_least=1e-30, at_most=1e30)
        if max_wait is None:
            max_wait = float(f"{10 * (self.mean_delay or pace):.12g}")
        self.max_wait = check_number("max_wait", max_wait, above=0, at_most=1e35)
        self.min_memory = delay.order
        with np.errstate(all="ignore"):
            _check_penalty(penalty, delay, self.scale)
            self.rule = delay.rule(penalty)

    @classmethod
    def is_asked_for(cls, delay: DelayProcess, options: Json) -> bool:
        return any(keyword in options for keyword in cls.keywords)

    @property
    def options(self) -> Json:
        """The values of `keywords`, as JSON."""
        return {}

    def env_config(
        self, memory: int | None = None, tight_bounds: bool = False, priorities: bool = False
    ) -> EnvConfig:
        order = self.min_memory
        memory = order if memory is None else check_integer("memory", memory, at_most=10_000)
        if memory < order:
            raise InputError(
                f"with memory={memory} the observation cannot tell the states of {self.delay} "
                f"apart; use memory={order} or more"
            )
        return EnvConfig(memory, bool(tight_bounds))

    def spaces(self, view: EnvConfig) -> tuple[Space[Any], Space[Any]]:
        state, delay = (0.0, min(self.most_state, LARGEST)), (0.0, LARGEST)
        if view.tight_bounds:
            state, delay = self.state_bounds(), (self.delay.lowest, self.delay.highest)
        low, high = np.array([state] * len(self.state) + [delay] * view.memory, np.float32).T
        return Box(low * (low < high), high), Box(0, np.float32(self.max_wait), (1,))

    def state_bounds(self) -> tuple[float, float]:
        return 0.0, self.most_state

    def decide(self, actions: Any, count: int) -> Array:
        waits = np.array(actions, dtype=float).ravel()
        if waits.size != count:
            raise InputError(f"expected {count} wait(s), but the action holds {waits.size}")
        if waits.min() >= 0 and waits.max() <= self.max_wait:  # usual, and never so with a NaN
            return waits
        if not np.isfinite(waits).all():
            raise InputError("an action is NaN or infinite; a wait must be a finite number")
        return waits.clip(0, self.max_wait)

    def decide_one(self, action: Any) -> float:
        try:
            wait = action.item()
        except (AttributeError, ValueError):
            wait = math.nan
        return float(wait) if 0 <= wait <= self.max_wait else self.decide(action, 1).item()

    def action_shapes(self) -> list[tuple[int, ...]]:
        return [(1,)]

    def as_decision_rule(self, actions: Policy) -> Policy:
        def waits(seen: Array) -> Array:
            # Integrals reach delays that would overflow a float32 network.
            answers = actions(np.minimum(seen, 1e12 * self.scale))
            answers = np.asarray(answers, float).reshape(len(seen))
            if np.isnan(answers).any():
                raise InputError(f"the policy returned NaN for {seen[np.isnan(answers)][0]}")
            return answers.clip(0, self.max_wait)

        return waits

    def render(self, path: Trajectory | None) -> NDArray[np.uint8]:
        from aoi_gym.waiting.sawtooth import frame  # which loads matplotlib

        return frame(path, self.state, self.age_column, self.most_state)

    def age_path(self, path: Trajectory) -> tuple[Array, Array, float]:
        times, ages = corners(path, self.age_column)
        return times, ages, float(ages[1::2].mean()) if len(ages) else math.nan

    @abstractmethod
    def step_costs(self, observations: Array, waits: Array, price: float) -> Array:
        """One step's E[q] - price * interval, less any term that is free of the wait."""

    def expected_intervals(self, observations: Array, waits: Array) -> Array:
        return self.mean_delay + waits

    def lengthened(self, decisions: Array, extra: float) -> Array:
        return np.minimum(decisions + extra, self.max_wait)

    def imitation(self, steps: OccupancyMeasure) -> Policy | None:
        return imitate(steps.observations, steps.decisions, self.state)

    def why_regret_misleads(self) -> str | None:
        if not self.delay.hides_state:
            return None
        return (
            f"under {self.delay} a capped delay hides a correlated state, so this gap is right "
            "only for a policy that draws nothing about the next delay from older ones"
        )

    def required_memory(self, policy: StoredPolicy) -> int:
        if not isinstance(policy, WaitPolicy):
            raise InputError("this policy schedules sources, but the problem asks for waits")
        if policy.state and tuple(policy.state) != self.state:
            raise InputError(f"the policy reads a link's {policy.state[0]}, which this link lacks")
        return max(policy.memory, self.min_memory)

    def with_order(self, policy: Policy, memory: int) -> "tuple[Link, Policy] | None":
        if longer := self.with_memory(memory):
            return longer, policy
        first, older = len(self.state), memory - self.min_memory

        def forgetful(seen: Array) -> Array:
            return policy(np.insert(seen, [first] * older, seen[:, [first]], axis=1))

        visited = self.example_observations(20_000, memory)
        recent = np.delete(visited, first + np.arange(older), axis=1)
        same = np.allclose(policy(visited), forgetful(recent), rtol=1e-6, atol=0)
        return (self, forgetful) if same else None

    def with_memory(self, memory: int) -> "Link | None":
        """The same link with `memory` delays in each state, if it can score such policies."""
        return None

    def levels(self) -> Array:
        """Values of the state that cover where policies differ, if there is a state."""
        raise NotImplementedError

    def fill_to(self, level: float) -> WaitPolicy:
        """Water-filling (eq. 21): wait until the age is `level`, or for the longest allowed."""
        table = water_filling(level, self.max_wait)
        if self.age_column == -1:
            return table
        return Grid(table.delays, np.zeros(1), table.waits[:, None], self.state)

    def typical(self) -> Array:
        """For pictures, some observations at each level: shape (levels, k, columns)."""
        states, probabilities = self.delay.states()
        rows = np.cumsum(probabilities).searchsorted(np.arange(0.5, 12) / 12)
        return self._at_levels(self.levels(), states[rows]).reshape(len(self.levels()), 12, -1)

    def example_observations(self, count: int, memory: int) -> Array:
        """Every observation, if there are few. With a longer memory, those under random waits."""
        rng = np.random.default_rng(0)
        if memory > self.min_memory:
            motion = self.start(rng, count, memory)
            for _ in range(4):
                motion.step(rng.exponential(self.scale, count).clip(0, self.max_wait))
            return motion.observations().astype(float)
        seen = self.delay.states()[0]
        if not self.delay.discrete:
            seen = self.delay.quantiles(np.linspace(-3.5, 3.5, 64))[:, None]
        if self.state:
            seen = self._at_levels(self.levels(), seen)
        rows = rng.permutation(len(seen))[:4096]
        return seen[np.resize(rows, max(count, len(rows)))]

    def features(self, policy: Policy) -> Array:
        """The normal scores of the delays at which a policy of the delay alone is rough."""
        if self.delay.discrete:
            return np.zeros(0)
        return features(lambda x: policy(self.delay.quantiles(x)[:, None]), 1e-5 * self.scale)

    def tabulate(self, policy: Policy, tolerance: float = 1e-6, search: bool = True) -> WaitPolicy:
        """A policy's copy as data: exact on finite states, else within `tolerance * scale`.

        A policy that is known to have no narrow features needs no `search` for them.
        """
        states, _ = self.delay.states()
        levels = self.levels() if self.state else np.zeros(1)
        if self.delay.order > 1:
            seen = self._at_levels(levels, states) if self.state else states
            return Lookup(seen, policy(seen), self.state)

        def waits(levels: Array, delays: Array) -> Array:
            seen = self._at_levels(levels, delays[:, None]) if self.state else delays[:, None]
            return policy(seen).reshape(len(levels), len(delays))

        delays = np.unique(states if self.delay.discrete else np.append(states, 0.0))
        if self.state and self.most_state == np.inf:
            levels = np.append(levels, levels[-1] * 1.1 ** np.arange(1, 70))
            some = delays[:: len(delays) // 16 + 1]
            levels, _ = refined(lambda at: waits(at, some), levels, self.scale, tolerance, 500)
        if self.delay.discrete:
            table = waits(levels, delays)
        else:
            if search:
                cuts = self.features(lambda seen: waits(levels, seen[:, 0]).mean(axis=0))
                delays = np.union1d(delays, self.delay.quantiles(cuts))
            most = min(_MOST_KNOTS, _MOST_CELLS // len(levels))
            delays, table = refined(
                lambda at: waits(levels, at).T, delays, self.scale, tolerance, most
            )
            table = table.T
        return Grid(levels, delays, table, self.state) if self.state else Table(delays, table[0])

    @staticmethod
    def _at_levels(levels: Array, delays: Array) -> Array:
        return np.column_stack([levels.repeat(len(delays)), np.tile(delays, (len(levels), 1))])


def no_wait(observations: Any) -> Array:
    return np.zeros(len(observations))


def _check_penalty(penalty: Penalty, delay: DelayProcess, scale: float) -> None:
    rates = penalty.rate(scale * np.geomspace(1e-3, 1e3, 400))
    if (rates < -1e-15).any() or (np.diff(rates) < -1e-12 * rates[1:] - 1e-15).any():
        raise InputError(f"the penalty {penalty} must be non-negative and non-decreasing")
    if delay.discrete and not penalty.area(2 * delay.states()[0].max()) < 1e300:
        raise InputError(f"{penalty} overflows under {delay}; lower alpha or change the time unit")
