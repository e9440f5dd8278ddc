"""Continuous distributions of one delay, as maps between the delay and its normal score.

The score of a delay y is the x at which Phi(x) = P(Y <= y), where Phi is the standard normal
distribution function. Scores keep their precision far into the tail, where probabilities round
to 1. The distributions here have closed forms, and `tabulated.py` handles all others.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import special

from aoi_gym.common.aliases import Array

MAX_SCORE = 35.0
"""The largest score that we integrate to. Its tail probability, 1e-268, still fits in a float."""


class Uncertainty(NamedTuple):
    """Parts of a distribution, each with a probability and two bounds on its delay."""

    probabilities: Array
    shortest: Array
    longest: Array


class Marginal(ABC):
    """The distribution of a single delay.

    Attributes:
        mean: The mean delay.
        lowest: The infimum of the delays.
        highest: The supremum of the delays.
        max_score: The largest score at which `delay` is accurate.
        decay: The limit of -log P(Y > y) / y, which is 0 if the tail is heavier than exponential.
        breaks: The scores between which `delay` is smooth. It is empty if all of `delay` is smooth.
        uncertainty: How far `delay` may be from the true quantiles.
    """

    mean: float
    lowest = 0.0
    highest = math.inf
    max_score = MAX_SCORE
    decay = 0.0
    breaks: Array = np.empty(0)
    uncertainty = Uncertainty(np.empty(0), np.empty(0), np.empty(0))

    @abstractmethod
    def delay(self, score: Array) -> Array:
        """Return the delay at each score."""

    @abstractmethod
    def score(self, delay: Array) -> Array:
        """Return the score of each delay."""


class LogNormal(Marginal):
    """The distribution with the given mean whose logarithm has standard deviation `sigma`."""

    def __init__(self, sigma: float, mean: float) -> None:
        self.mean = mean
        self._sigma = sigma
        self._log_median = math.log(mean) - sigma**2 / 2

    def delay(self, score: Array) -> Array:
        return np.exp(self._sigma * score + self._log_median)

    def score(self, delay: Array) -> Array:
        return (np.log(delay) - self._log_median) / self._sigma


class Exponential(Marginal):
    """The exponential distribution with the given mean."""

    def __init__(self, mean: float) -> None:
        self.mean = mean
        self.decay = 1 / mean

    def delay(self, score: Array) -> Array:
        return -self.mean * special.log_ndtr(-score)

    def score(self, delay: Array) -> Array:
        return -special.ndtri_exp(-delay / self.mean)
