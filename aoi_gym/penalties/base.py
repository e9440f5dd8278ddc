"""The interface of an age penalty."""

from abc import ABC, abstractmethod

import numpy as np

from aoi_gym.common import specs
from aoi_gym.common.aliases import Array, Json


class Penalty(ABC):
    """The base class of age penalties, which say how much stale information costs.

    A penalty g(age) is the cost per unit of time of having that age. It must be non-negative and
    non-decreasing. A problem also accepts g as a plain function, which it integrates numerically.
    A subclass is quicker, because it gives the integral in closed form. Override two methods:

    - `rate` is g itself.
    - `area` is G, the integral of g from 0.

    Both must accept a float or an array of any shape. If g jumps or bends, also override `breaks`,
    so that integrals over continuous delays stay accurate.

    Example:
        >>> class Saturating(aoi_gym.Penalty):
        ...     def rate(self, age):
        ...         return 1 - np.exp(-age)
        ...
        ...     def area(self, age):
        ...         return age - 1 + np.exp(-age)
        >>> problem = aoi_gym.Problem("constant:value=1", Saturating())
        >>> round(aoi_gym.solve(problem).average_penalty, 4)
        0.7675
    """

    precision = 0.0
    """The relative error of `area`, which the solver adds to its own error estimate."""

    @abstractmethod
    def rate(self, age: Array) -> Array:
        """Compute the penalty g. A subclass must override this.

        Args:
            age: One age, or an array of ages.

        Returns:
            The cost per unit of time at each age.
        """

    @abstractmethod
    def area(self, age: Array) -> Array:
        """Compute G, the integral of the penalty. A subclass must override this.

        Args:
            age: One age, or an array of ages.

        Returns:
            The integral of g from 0 to each age.
        """

    def breaks(self, age: Array, count: int) -> Array:
        """List the next ages at which g jumps or bends. By default there are none.

        Args:
            age: An array of n ages.
            count: The most breaks to return for each age.

        Returns:
            The breaks above each age in increasing order, with shape (n, k) for some k up to
            `count`. A row that has fewer than k is filled up with infinity.
        """
        return np.empty((len(age), 0))

    def smoothed(self) -> "Penalty":
        """Give a smooth approximation, for a penalty that has infinitely many breaks.

        Returns:
            The penalty to integrate beyond the last break that `breaks` returned. By default it is
            this penalty itself.
        """
        return self

    @property
    def spec(self) -> Json:
        """The penalty as a JSON object. For your own class it holds only the class's name."""
        return specs.of_code(self)

    def __str__(self) -> str:
        return specs.show(self.spec)
