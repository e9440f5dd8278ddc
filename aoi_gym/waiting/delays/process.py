"""The interface of a delay process, which can be sampled and can compute expectations."""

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
from aoi_gym.waiting.delays.sums import FiniteRule, transition_matrix

T = TypeVar("T")

_MAX_DRIFT = 1e-5  # One step may move this much probability in a "stationary" distribution.


class _AssignableProperty(cached_property[T]):
    """A property that a subclass may overwrite by assignment, as in `self.mean = 2`.

    It is never cached, because a user may change a process after using it.
    """

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        return self if instance is None else self.func(instance)


class DelayProcess(ABC):
    """The base class of delay processes, each of which is a stationary Markov chain of delays.

    To define your own, override two methods:

    - `states` gives the stationary distribution of the last delay.
    - `successors` gives the distribution of the next delay, given the last one.

    Sampling, solving and scoring then work with no more code. If the next delay depends on the last
    k delays, also set `order = k`. If you have a transition matrix, `Chain` is simpler.

    For continuous delays, let the two methods return quadrature nodes and weights, set
    `discrete = False`, and override `start` and `advance` to sample the true distribution. The
    solver's error estimate does not include the error of your nodes.

    Example:
        A delay is 1 or 9. Congestion starts one time in ten, and ends one time in two.

        >>> class Congestion(aoi_gym.DelayProcess):
        ...     def states(self):
        ...         return np.array([[1.0], [9.0]]), np.array([5 / 6, 1 / 6])
        ...
        ...     def successors(self, observations):
        ...         slow = np.where(observations[:, -1] > 5, 0.5, 0.1)
        ...         return np.array([1.0, 9.0]), np.column_stack([1 - slow, slow])
        >>> round(Congestion().correlation, 3)
        0.4
        >>> aoi_gym.solve(aoi_gym.Problem(Congestion())).zero_wait_optimal
        False
    """

    order = 1
    """The number of past delays on which the next one depends."""

    discrete = True
    """Whether `states` lists every observation that can occur."""

    hides_state = False
    """Whether older delays tell more about the next one than the last `order` delays do."""

    has_breaks = False
    """Whether a continuous distribution is known to have gaps, or sudden changes of density."""

    @abstractmethod
    def states(self) -> tuple[Array, Array]:
        """Give the stationary distribution. A subclass must override this.

        Returns:
            The possible observations, with shape (n, order) and the newest delay last, and the
            probability of each, with shape (n,).
        """

    @abstractmethod
    def successors(self, observations: Array) -> tuple[Array, Array]:
        """Give the distribution of the next delay. A subclass must override this.

        Args:
            observations: The last delays, with shape (n, order). They may be rounded to float32.

        Returns:
            The m values that the next delay can take, and their probabilities. Each array has shape
            (n, m), or shape (m,) if it is the same for all observations.
        """

    def start(self, rng: np.random.Generator, paths: int) -> Any:
        """Start independent sample paths from the stationary distribution.

        Args:
            rng: The source of randomness.
            paths: How many paths to start.

        Returns:
            The state of the paths, in any form that `advance` takes. By default it is an
            observation for each path.
        """
        observations, probabilities = self.states()
        return observations[rng.choice(len(observations), paths, p=probabilities)]

    def advance(self, state: Any, rng: np.random.Generator, steps: int) -> tuple[Array, Any]:
        """Continue some sample paths.

        Args:
            state: The state that `start` or the last call of this method returned.
            rng: The source of randomness.
            steps: How many delays to draw for each path.

        Returns:
            The delays, with shape (steps, paths), and the state of the paths after them.
        """
        draws = rng.random((steps, len(state)))
        delays = np.empty_like(draws)
        for step, draw in enumerate(draws):
            values, probabilities = self._broadcast_successors(state)
            chosen = (np.cumsum(probabilities, axis=1)[:, :-1] <= draw[:, None]).sum(axis=1)
            delays[step] = values[np.arange(len(draw)), chosen]
            state = np.column_stack([state[:, 1:], delays[step]])
        return delays, state

    def sample(self, steps: int, seed: int | None = None) -> Array:
        """Draw one sequence of delays.

        Args:
            steps: How many delays to draw.
            seed: The seed of the random generator.

        Returns:
            The delays, with shape (steps,).
        """
        rng = np.random.default_rng(seed)
        delays, _ = self.advance(self.start(rng, 1), rng, steps)
        return delays[:, 0]

    def quantiles(self, scores: Array) -> Array:
        """Compute quantiles of the stationary distribution.

        Args:
            scores: Standard normal scores, so that 0 asks for the median and 1.96 for the 97.5%
                quantile.

        Returns:
            The delay at each score.
        """
        observations, probabilities = self.states()
        longest_first = np.argsort(-observations[:, -1])
        ranks = np.cumsum(probabilities[longest_first]).searchsorted(special.ndtr(-scores))
        return observations[longest_first[ranks.clip(max=len(probabilities) - 1)], -1]

    def rule(self, penalty: Penalty) -> QuadratureRule:
        """Build the object through which the solver computes expectations.

        Args:
            penalty: The penalty whose expectations are needed.

        Returns:
            A quadrature rule. The default sums over `states` and `successors`.
        """
        return FiniteRule(self, penalty, *self.states())

    @_AssignableProperty
    def mean(self) -> float:
        """The mean delay."""
        observations, probabilities = self.states()
        return float(probabilities @ observations[:, -1])

    @property
    def lowest(self) -> float:
        """The infimum of the delays."""
        return float(self.states()[0].min())

    @property
    def highest(self) -> float:
        """The supremum of the delays, or infinity if it is not known."""
        return float(self.states()[0].max()) if self.discrete else np.inf

    @_AssignableProperty
    def independent(self) -> bool:
        """Whether the delays are known to be i.i.d."""
        values, probabilities = self._broadcast_successors(self.states()[0])
        same_probabilities = np.allclose(probabilities, probabilities[0], rtol=1e-12, atol=0)
        return bool(same_probabilities and (values == values[0]).all())

    @_AssignableProperty
    def correlation(self) -> float:
        """The correlation of one delay with the next, or NaN if the variance is 0 or infinite."""

        def moments(given: ConditionalExpectation) -> Array:
            # Under the linear penalty at age 0, these expectations are E[Y'] and E[Y'^2] / 2.
            last = given.observations[:, -1]
            return np.stack([last * given.mean_rate(0 * last), given.mean_area(0 * last)])

        try:
            rule = self.rule(Linear())
        except InputError:
            return np.nan
        (product, half_square), _ = rule.average(moments, tolerance=1e-9, max_points=10_000)
        variance = 2 * half_square - self.mean**2
        if variance <= 1e-11 * self.mean**2:  # The delays are constant, up to rounding.
            return np.nan
        return 0.0 if self.independent else float((product - self.mean**2) / variance)

    @property
    def spec(self) -> Json:
        """The process as a JSON object. For your own class it holds only the class's name."""
        return self.__dict__.get("_spec") or specs.of_code(self)

    @spec.setter
    def spec(self, spec: Json) -> None:
        self._spec = spec

    def check(self) -> None:
        """Check that `states` and `successors` agree with each other. `Problem` calls this.

        Raises:
            InputError: If a shape is wrong, a delay is negative, some probabilities do not sum
                to 1, or one step of `successors` changes the distribution that `states` gives.
        """
        observations, probabilities = self.states()
        if check_non_negative("delays", observations).shape != (len(probabilities), self.order):
            raise InputError(f"{self}: states() must give observations of shape (n, {self.order})")
        next_delays, next_probabilities = self._broadcast_successors(observations)
        check_non_negative("delays", next_delays)
        row_totals = check_non_negative("probabilities", next_probabilities).sum(axis=1)
        if not np.allclose(np.append(row_totals, probabilities.sum()), 1, rtol=0, atol=1e-8):
            raise InputError(f"{self}: probabilities must sum to 1")
        next_mean = probabilities @ (next_delays * next_probabilities).sum(axis=1)
        if abs(next_mean - self.mean) > 1e-6 * self.mean:
            raise InputError(
                f"{self} is not stationary: the mean delay is {self.mean:g} in states() "
                f"and {next_mean:g} one step later"
            )
        # Quadrature nodes only approximate a distribution, so a step need not keep their weights.
        if self.discrete:
            self._check_every_state(observations, probabilities)

    def _check_every_state(self, observations: Array, probabilities: Array) -> None:
        """Check that one step leaves the probability of each state unchanged."""
        transitions = transition_matrix(observations, *self.successors(observations), exact=True)
        after = transitions[0] if len(transitions) == 1 else probabilities @ transitions
        drift = abs(after - probabilities)
        if drift.sum() > _MAX_DRIFT:
            state = np.argmax(drift)
            raise InputError(
                f"{self} is not stationary: the state {observations[state]} has probability "
                f"{probabilities[state]:.6g} in states() and {after[state]:.6g} one step later; "
                "aoi_gym.Chain works out the stationary distribution for you"
            )

    def _broadcast_successors(self, observations: Array) -> tuple[Array, Array]:
        """Return `successors`, with both arrays expanded to shape (n, m)."""
        values, probabilities = self.successors(observations)
        shape = (len(observations), np.shape(values)[-1])
        return np.broadcast_to(values, shape), np.broadcast_to(probabilities, shape)

    def __str__(self) -> str:
        return specs.show(self.spec)
