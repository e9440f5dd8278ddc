"""The penalty interface, the paper's four penalties (Section III-B), and the deadline."""

import math
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass

import numpy as np

from aoi_gym.common import specs
from aoi_gym.common.aliases import Array, Json
from aoi_gym.common.checks import check_number


class Penalty(ABC):
    """How much staleness hurts: a non-negative, non-decreasing g(age), and its integral G."""

    precision = 0.0
    """The relative error of `area`."""

    @abstractmethod
    def rate(self, age: Array) -> Array:
        """g(age)."""

    @abstractmethod
    def area(self, age: Array) -> Array:
        """G(age), the integral of g from 0."""

    def breaks(self, age: Array, count: int) -> Array:
        """For each age, the next `count` or fewer ages at which g jumps or bends: shape (n, k)."""
        return np.empty((len(age), 0))

    def smoothed(self) -> "Penalty":
        """What to integrate past the last break that a quadrature resolves."""
        return self

    @property
    def spec(self) -> Json:
        return specs.of_code(self)

    def __str__(self) -> str:
        return specs.show(self.spec)


@dataclass(frozen=True)
class Linear(Penalty):
    """g(age) = age: the age of information itself."""

    def rate(self, age: Array) -> Array:
        return age

    def area(self, age: Array) -> Array:
        return 0.5 * age * age

    @property
    def spec(self) -> Json:
        return {"name": "linear"}


@dataclass(frozen=True)
class _WithAlpha(Penalty):
    alpha: float

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "alpha", check_number("alpha", self.alpha, at_least=0, at_most=1e30)
        )

    @property
    def spec(self) -> Json:
        return {"name": type(self).__name__.lower(), **asdict(self)}


class Power(_WithAlpha):
    """g(age) = age ** alpha: staleness that hurts more and more when alpha > 1."""

    def rate(self, age: Array) -> Array:
        try:
            return age**self.alpha
        except OverflowError:  # which a plain float raises where NumPy gives infinity
            return np.power(age, self.alpha)

    def area(self, age: Array) -> Array:
        return age * self.rate(age) / (self.alpha + 1)


class Exp(_WithAlpha):
    """g(age) = exp(alpha age) - 1."""

    def rate(self, age: Array) -> Array:
        return np.expm1(self.alpha * age)

    def area(self, age: Array) -> Array:
        power = self.alpha * age
        # The closed form cancels near zero, where the series is exact.
        series = age * power * (1 / 2 + power * (1 / 6 + power / 24))
        if isinstance(power, float) and power < 700:  # one step, where NumPy is the main cost
            return series if power < 1e-3 else math.expm1(power) / self.alpha - age
        return np.where(power < 1e-3, series, np.expm1(power) / (self.alpha or 1.0) - age)


class Stair(_WithAlpha):
    """g(age) = floor(alpha age): data that is inspected every 1 / alpha."""

    def rate(self, age: Array) -> Array:
        return np.floor(self.alpha * age)

    def area(self, age: Array) -> Array:
        steps = self.rate(age)
        return steps * (age - (steps + 1) / (2 * self.alpha or 1.0))

    def breaks(self, age: Array, count: int) -> Array:
        if self.alpha == 0:
            return super().breaks(age, count)
        return (self.rate(age)[:, None] + np.arange(1, count + 1)) / self.alpha

    def smoothed(self) -> Penalty:
        return _Ramp(self.alpha)


@dataclass(frozen=True)
class Deadline(Penalty):
    """g(age) = 1 above the limit, and else 0: the share of time with stale data."""

    limit: float

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "limit", check_number("limit", self.limit, at_least=0, at_most=1e30)
        )

    def rate(self, age: Array) -> Array:
        return (age > self.limit) * 1.0

    def area(self, age: Array) -> Array:
        return abs(age - self.limit) * (age > self.limit)

    def breaks(self, age: Array, count: int) -> Array:
        return np.where(age < self.limit, self.limit, np.inf)[:, None][:, :count]

    @property
    def spec(self) -> Json:
        return {"name": "deadline", "limit": self.limit}


class _Ramp(_WithAlpha):
    """A stair with g and G each averaged over one step."""

    def rate(self, age: Array) -> Array:
        return self.alpha * age - 0.5

    def area(self, age: Array) -> Array:
        return 0.5 * age * (self.alpha * age - 1) + 1 / (12 * self.alpha)
