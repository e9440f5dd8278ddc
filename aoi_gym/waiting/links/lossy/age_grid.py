"""A grid of ages, on which functions of the age are stored and interpolated."""

import math

import numpy as np

from aoi_gym.common.aliases import Array, Indices

GRID_SIZE = 768


class AgeGrid:
    """Ages from 0 to `max_age`, with cubic interpolation between them.

    The ages are evenly spaced in log(1 + log(1 + age / scale)). So the grid is fine around `scale`,
    and still reaches the far tail.

    Args:
        scale: A typical age.
        max_age: The largest age on the grid. Any larger age is treated as this one.
        growth: The rate a at which the functions grow like exp(a * age), or 0 if they are slower.
            That factor is divided out before interpolating, and multiplied in again afterwards.
    """

    def __init__(self, scale: float, max_age: float, growth: float) -> None:
        self.max_age = max_age
        self._scale = scale
        self._growth = growth
        self._spacing = math.log1p(math.log1p(max_age / scale)) / (GRID_SIZE - 1)
        self.ages = scale * np.expm1(np.expm1(self._spacing * np.arange(GRID_SIZE)))

    def interpolate(self, values: Array, ages: Array) -> Array:
        """Evaluate at any ages the function that has these values on the grid."""
        first, weights = self._stencil(ages)
        terms = (weight * values[first + offset] for offset, weight in enumerate(weights))
        return sum(terms, np.zeros(1))

    def transition_matrix(self, next_ages: Array, probabilities: Array) -> Array:
        """Return the matrix P for which (P @ f)[i] is the mean of f over row i of `next_ages`.

        Row i holds the ages that can follow the grid's age i. The function f is given on the grid.
        """
        first, weights = self._stencil(next_ages)
        entries = (first + GRID_SIZE * np.arange(GRID_SIZE)[:, None]).ravel()
        matrix = np.zeros(GRID_SIZE * GRID_SIZE)
        for offset, weight in enumerate(weights):
            matrix += np.bincount(entries + offset, (weight * probabilities).ravel(), matrix.size)
        return matrix.reshape(GRID_SIZE, GRID_SIZE)

    def sum_over_losses(self, loss: float, transitions: Array, increments: Array) -> Array:
        """Solve x = loss * (increments + transitions @ x), for each column of `increments`.

        If each lost update adds an increment and moves the age by `transitions`, x is the expected
        total until an update arrives. `loss` is the probability that an update is lost.
        """
        # Dividing each row by its exponential growth keeps the system well conditioned.
        units = np.exp(self._growth * self.ages)[:, None]
        system = np.eye(GRID_SIZE) - loss * (transitions / units * units.T)
        return units * np.linalg.solve(system, loss * increments / units)

    def _stencil(self, ages: Array) -> tuple[Indices, list[Array]]:
        """Return the first of each age's four nearest grid points, and their Lagrange weights."""
        ages = np.minimum(ages, self.max_age)
        position = np.log1p(np.log1p(ages / self._scale)) / self._spacing
        first = (position.astype(np.intp) - 1).clip(0, GRID_SIZE - 4)
        t = position - first  # The four points are at t = 0, 1, 2 and 3.
        low, high = t * (t - 1), (t - 2) * (t - 3)
        weights = [(1 - t) * high / 6, t * high / 2, low * (3 - t) / 2, low * (t - 2) / 6]
        if self._growth:
            for offset, weight in enumerate(weights):
                weight *= np.exp(self._growth * (ages - self.ages[first + offset]))
        return first, weights
