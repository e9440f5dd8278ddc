"""The penalties that have names: those of the paper's Section III-B, and the deadline."""

import math
from dataclasses import asdict, dataclass

import numpy as np

from aoi_gym.common.aliases import Array, Json
from aoi_gym.common.checks import check_number
from aoi_gym.penalties.base import Penalty


@dataclass(frozen=True)
class Linear(Penalty):
    """The penalty is the age of information itself, so that g(age) = age."""

    def rate(self, age: Array) -> Array:
        return age

    def area(self, age: Array) -> Array:
        return 0.5 * age * age

    @property
    def spec(self) -> Json:
        return {"name": "linear"}


@dataclass(frozen=True)
class _WithAlpha(Penalty):
    """A penalty with one parameter, whose name in a spec is its class's name in lower case."""

    alpha: float

    def __post_init__(self) -> None:
        alpha = check_number("alpha", self.alpha, at_least=0, at_most=1e30)
        object.__setattr__(self, "alpha", alpha)

    @property
    def spec(self) -> Json:
        return {"name": type(self).__name__.lower(), **asdict(self)}


class Power(_WithAlpha):
    """The penalty is a power of the age, so that g(age) = age ** alpha."""

    def rate(self, age: Array) -> Array:
        try:
            return age**self.alpha
        except OverflowError:  # A plain float raises this where NumPy gives infinity.
            return np.power(age, self.alpha)

    def area(self, age: Array) -> Array:
        return age * self.rate(age) / (self.alpha + 1)


class Exp(_WithAlpha):
    """The penalty grows exponentially, so that g(age) = exp(alpha age) - 1."""

    def rate(self, age: Array) -> Array:
        return np.expm1(self.alpha * age)

    def area(self, age: Array) -> Array:
        power = self.alpha * age
        # Near zero the closed form loses its digits, so its Taylor series is used there.
        series = age * power * (1 / 2 + power * (1 / 6 + power / 24))
        if isinstance(power, float) and power < 700:  # For one age, NumPy would be slow.
            return series if power < 1e-3 else math.expm1(power) / self.alpha - age
        return np.where(power < 1e-3, series, np.expm1(power) / (self.alpha or 1.0) - age)


class Stair(_WithAlpha):
    """The penalty is g(age) = floor(alpha age), as for data that is inspected every 1 / alpha."""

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
    """The penalty is 1 above the limit and 0 below, so its average is the share of stale time."""

    limit: float

    def __post_init__(self) -> None:
        limit = check_number("limit", self.limit, at_least=0, at_most=1e30)
        object.__setattr__(self, "limit", limit)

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
    """The smoothed form of a stair, in which g and G are each averaged over one step."""

    def rate(self, age: Array) -> Array:
        return self.alpha * age - 0.5

    def area(self, age: Array) -> Array:
        return 0.5 * age * (self.alpha * age - 1) + 1 / (12 * self.alpha)
