"""The delay process interface: sample paths, and stationary and conditional expectations."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy import special

from aoi_gym.common import specs
from aoi_gym.common.aliases import Array, Json
from aoi_gym.common.checks import check_non_negative
from aoi_gym.common.errors import InputError
from aoi_gym.penalties import Linear, Penalty
from aoi_gym.waiting.delays.rule import ConditionalExpectation, QuadratureRule
from aoi_gym.waiting.delays.sums import Sums, transition_matrix

T = TypeVar("T")

_MOST_DRIFT = 1e-5  # the probability that one step may move, in a law that is called stationary


class _Derived(cached_property[T]):
    """Worked out on each use, since a user may change their process. A subclass may assign it."""

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        return self if instance is None else self.func(instance)


class DelayProcess(ABC):
    """A stationary Markov chain of delays.

    A subclass gives `states` and `successors`, as exact sums or as quadrature nodes and weights,
    and inherits the rest. It overrides `start` and `advance` if it has a better way to sample.
    """

    order = 1
    """How many past delays the next one depends on."""

    discrete = True
    """Whether a policy matters at `states` alone."""

    hides_state = False
    """Whether older delays tell more about the next one than the last `order` do."""

    @abstractmethod
    def states(self) -> tuple[Array, Array]:
        """The stationary law: observations, shape (n, order), and their probabilities."""

    @abstractmethod
    def successors(self, observations: Array) -> tuple[Array, Array]:
        """The next delay's values and probabilities, each of shape (n, m) or, if shared, (m,)."""

    def start(self, rng: np.random.Generator, paths: int) -> Any:
        """The hidden state of independent paths, drawn from the stationary law."""
        observations, probabilities = self.states()
        return observations[rng.choice(len(observations), paths, p=probabilities)]

    def advance(self, state: Any, rng: np.random.Generator, steps: int) -> tuple[Array, Any]:
        """The paths' next delays, shape (steps, paths), and their hidden state after that."""
        delays = rng.random((steps, len(state)))
        for row in delays:
            values, probabilities = self._full_successors(state)
            chosen = (np.cumsum(probabilities, axis=1)[:, :-1] <= row[:, None]).sum(axis=1)
            row[:] = values[np.arange(len(row)), chosen]
            state = np.column_stack([state[:, 1:], row])
        return delays, state

    def sample(self, steps: int, seed: int | None = None) -> Array:
        """One stationary path."""
        rng = np.random.default_rng(seed)
        return self.advance(self.start(rng, 1), rng, steps)[0][:, 0]

    def quantiles(self, scores: Array) -> Array:
        """The stationary delay at each standard normal score."""
        observations, probabilities = self.states()
        longest_first = np.argsort(-observations[:, -1])
        place = np.cumsum(probabilities[longest_first]).searchsorted(special.ndtr(-scores))
        return observations[longest_first[place.clip(max=len(probabilities) - 1)], -1]

    def rule(self, penalty: Penalty) -> QuadratureRule:
        return Sums(self, penalty, *self.states())

    @_Derived
    def mean(self) -> float:
        observations, probabilities = self.states()
        return float(probabilities @ observations[:, -1])

    @property
    def lowest(self) -> float:
        """The infimum of the delays."""
        return float(self.states()[0].min())

    @property
    def highest(self) -> float:
        """The supremum of the delays, or infinity where it is not known."""
        return float(self.states()[0].max()) if self.discrete else np.inf

    @_Derived
    def independent(self) -> bool:
        """Whether the delays are known to be i.i.d."""
        values, probabilities = self._full_successors(self.states()[0])
        same = np.allclose(probabilities, probabilities[0], rtol=1e-12, atol=0)
        return bool(same and (values == values[0]).all())

    @_Derived
    def correlation(self) -> float:
        """Of one delay with the next. NaN if the variance is zero or infinite."""

        def moments(given: ConditionalExpectation) -> Array:
            last = given.observations[:, -1]
            return np.stack([last * given.mean_rate(0 * last), given.mean_area(0 * last)])

        try:
            rule = self.rule(Linear())
        except InputError:
            return np.nan
        (product, half_square), _ = rule.average(moments, 1e-9, 10_000)
        variance = 2 * half_square - self.mean**2
        if variance <= 1e-11 * self.mean**2:
            return np.nan
        return 0.0 if self.independent else float((product - self.mean**2) / variance)

    @property
    def spec(self) -> Json:
        """The JSON form, which the registry sets on what it builds."""
        return self.__dict__.get("_spec") or specs.of_code(self)

    @spec.setter
    def spec(self, spec: Json) -> None:
        self._spec = spec

    def check(self) -> None:
        """Raises `InputError` unless `states` and `successors` make a stationary law."""
        observations, probabilities = self.states()
        if check_non_negative("delays", observations).shape != (len(probabilities), self.order):
            raise InputError(f"{self}: states() must give observations of shape (n, {self.order})")
        values, chances = self._full_successors(observations)
        check_non_negative("delays", values)
        totals = np.append(
            check_non_negative("probabilities", chances).sum(axis=1), probabilities.sum()
        )
        if not np.allclose(totals, 1, rtol=0, atol=1e-8):
            raise InputError(f"{self}: probabilities must sum to 1")
        after = probabilities @ (values * chances).sum(axis=1)
        if abs(after - self.mean) > 1e-6 * self.mean:
            raise InputError(
                f"{self} is not stationary: the mean delay is {self.mean:g} in states() "
                f"and {after:g} one step later"
            )
        # Quadrature nodes only stand for a law, so a step need not keep their own weights.
        if self.discrete:
            self._check_every_state(observations, probabilities)

    def _check_every_state(self, observations: Array, probabilities: Array) -> None:
        steps = transition_matrix(observations, *self.successors(observations), exact=True)
        after = steps[0] if len(steps) == 1 else probabilities @ steps
        state = np.argmax(abs(after - probabilities))
        if abs(after - probabilities).sum() > _MOST_DRIFT:
            raise InputError(
                f"{self} is not stationary: the state {observations[state]} has probability "
                f"{probabilities[state]:.6g} in states() and {after[state]:.6g} one step later; "
                "aoi_gym.Chain works out the stationary law for you"
            )

    def _full_successors(self, observations: Array) -> tuple[Array, Array]:
        values, probabilities = self.successors(observations)
        shape = (len(observations), np.shape(values)[-1])
        return np.broadcast_to(values, shape), np.broadcast_to(probabilities, shape)

    def __str__(self) -> str:
        return specs.show(self.spec)
