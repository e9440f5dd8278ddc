"""The link: what an agent sees, how a step moves, and what any policy and any wait costs.

Environments, scores, stored policies and pictures know only this interface.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from aoi_gym.arrays import Array, Json, Policy
from aoi_gym.errors import InputError, number
from aoi_gym.numerics.knots import refined
from aoi_gym.numerics.pricing import Point
from aoi_gym.numerics.quadrature import features
from aoi_gym.penalties import Penalty
from aoi_gym.waiting.delays.process import DelayProcess
from aoi_gym.waiting.links.motion import Motion
from aoi_gym.waiting.links.path import Path
from aoi_gym.waiting.policies import DataPolicy, Grid, Lookup, Table, water_filling

_MOST_KNOTS, _MOST_CELLS = 10_000, 250_000  # of a policy's copy


@dataclass
class Optimum(ABC):
    """What solving a link gives."""

    best: Point  # with the price, and the relative error
    zero_wait_penalty: float

    @property
    @abstractmethod
    def policy(self) -> DataPolicy: ...

    @abstractmethod
    def action_values(self, observations: Array, waits: Array) -> Array:
        """E[q] - price * interval + E[the next state's relative value], less any term of state."""

    def verdict(self) -> tuple[bool, str]:
        """Whether zero-wait is optimal, and why."""
        if self.zero_wait_penalty <= self.best.ratio * (1 + max(self.best.error, 1e-12)):
            return True, "the solver finds no wait that gains more than its numerical error"
        gain = 100 - 100 * self.best.ratio / self.zero_wait_penalty
        return False, f"the solver finds waits that lower the penalty by {gain:.3g}%"

    def regrets(self, observations: Array, waits: Array) -> Array:
        """A(s, z) >= 0: how much worse each wait is than the best one."""
        regrets = np.zeros(len(waits))
        for start in range(0, len(waits), 2048):
            rows = np.arange(start, min(start + 2048, len(waits)))
            best = self.policy(observations[rows])
            differ = best != waits[rows]
            if differ.any():
                seen, rows = observations[rows[differ]], rows[differ]
                with np.errstate(over="ignore", invalid="ignore"):
                    own = self.action_values(seen, waits[rows])
                    regrets[rows] = own - self.action_values(seen, best[differ])
        return np.nan_to_num(regrets, nan=np.inf, posinf=np.inf).clip(0)


class Link(ABC):
    """One source and one receiver. An observation is the link's state, then the last delays."""

    name: ClassVar[str]

    keywords: ClassVar[tuple[str, ...]] = ()
    """Of `Problem`. Any of them asks for this kind of link, whose constructor takes them."""

    state: ClassVar[tuple[str, ...]] = ()
    """The name of the observation's first column, if it is not a delay."""

    stateful: ClassVar[bool] = True
    """Whether a wait changes what follows. If so, a reset without a seed goes on."""

    flags: ClassVar[tuple[str, ...]] = ()
    """What a step's info says, true or false, besides its `outcome`."""

    tolerance: ClassVar[float] = 1e-4
    """The relative error of a score, past which it comes with a warning."""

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
        number("the mean delay", self.mean_delay or pace, least=1e-30, most=1e30)
        if max_wait is None:
            max_wait = float(f"{10 * (self.mean_delay or pace):.12g}")
        self.max_wait = number("max_wait", max_wait, above=0, most=1e35)
        self.min_interval = 0.0  # 1 / f_max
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

    @abstractmethod
    def start(self, rng: np.random.Generator, count: int | None, memory: int) -> Motion:
        """`count` independent links on arrays, or with None one link on plain floats."""

    @abstractmethod
    def score(self, policy: Policy) -> Point:
        """E[q] and E[interval] under a fixed function of the observation."""

    @abstractmethod
    def solve(self) -> Optimum: ...

    @abstractmethod
    def step_costs(self, observations: Array, waits: Array, price: float) -> Array:
        """One step's E[q] - price * interval, less any term that is free of the wait."""

    def intervals(self, observations: Array, waits: Array) -> Array:
        """Times whose long-run mean is that of the intervals, with as little noise as can be."""
        return self.mean_delay + waits

    def roll_out(
        self, policy: Policy, steps: int, seed: int | None, memory: int, stateless: bool
    ) -> Path:
        """One link's path. The policy is called once a step, in order, unless it is `stateless`."""
        motion = self.start(np.random.default_rng(seed), None, memory)
        seen, waits, infos = [motion.observations()], [], []
        for _ in range(steps):
            waits.append(policy(seen[-1][None].astype(float)).item())
            infos.append(motion.step(waits[-1]))
            seen.append(motion.observations())
        return Path.of(seen, waits, infos)

    def solve_by(self, method: str) -> Optimum:
        """By one of the paper's algorithms."""
        raise InputError(f"{method} is for the paper's model, not a {self.name} link; leave it out")

    def with_memory(self, memory: int) -> "Link | None":
        """The same link with `memory` delays in each state, if it can score such policies."""
        return None

    def levels(self) -> Array:
        """Values of the state that cover where policies differ, if there is a state."""
        raise NotImplementedError

    def fill_to(self, level: float) -> DataPolicy:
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

    @property
    def examples(self) -> Array:
        """Observations to try a policy on: every one, if there are few."""
        seen = self.delay.states()[0]
        if not self.delay.discrete:
            seen = self.delay.quantiles(np.linspace(-3.5, 3.5, 64))[:, None]
        if self.state:
            seen = self._at_levels(self.levels(), seen)
        return seen[np.random.default_rng(0).permutation(len(seen))[:4096]]

    def features(self, policy: Policy) -> Array:
        """The normal scores of the delays at which a policy of the delay alone is rough."""
        if self.delay.discrete:
            return np.zeros(0)
        return features(lambda x: policy(self.delay.quantiles(x)[:, None]), 1e-5 * self.scale)

    def tabulate(self, policy: Policy, tolerance: float = 1e-6, search: bool = True) -> DataPolicy:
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
