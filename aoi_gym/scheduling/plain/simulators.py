"""How the ages move: one system on plain lists, which is quicker there, and many on arrays."""

import numpy as np

from aoi_gym.common.aliases import Array, Json, Mask
from aoi_gym.interfaces.dynamics import step_info
from aoi_gym.scheduling.plain.system import System


class SingleSimulator:
    def __init__(self, system: System, rng: np.random.Generator) -> None:
        self._system, self._rng = system, rng
        self._ages = [1] * system.size
        rates = system.rates.tolist()
        columns = (system.weights, system.successes, system.costs, system.penalty_of)
        self._sources = [
            (weight, success, cost, rates[penalty])
            for weight, success, cost, penalty in zip(*(c.tolist() for c in columns), strict=True)
        ]
        self._has_arrivals = len(system.sporadic) > 0
        self._ready = self._draw_readiness() if self._has_arrivals else [True] * system.size

    def reseed(self, rng: np.random.Generator) -> None:
        self._rng = rng

    def observations(self) -> Array:
        return np.array(self._ages + self._ready if self._has_arrivals else self._ages, np.float32)

    def step(self, picks: list[bool]) -> Json:
        ages, max_age, penalty = self._ages, self._system.max_age, 0.0
        for source, (weight, success, cost, rates) in enumerate(self._sources):
            if ages[source] < max_age:
                ages[source] += 1
            if picks[source] and self._ready[source]:
                penalty += cost
                if self._rng.random() < success:
                    ages[source] = 1
            penalty += weight * rates[ages[source] - 1]
        if self._has_arrivals:
            self._ready = self._draw_readiness()
        return step_info(penalty, 1.0, 1.0)

    def _draw_readiness(self) -> list[int]:
        return (self._rng.random(len(self._ages)) < self._system.arrivals).tolist()


class BatchSimulator:
    """Its arrays have a row for each source, since NumPy is slow along a short last axis."""

    def __init__(self, system: System, rng: np.random.Generator, count: int) -> None:
        self._system, self._rng = system, rng
        self._ages = np.ones((system.size, count), dtype=np.intp)
        self._rows = (system.penalty_of * system.max_age - 1)[:, None]  # within the flat rates
        self._ready = self._draw_readiness()

    def reseed(self, rng: np.random.Generator) -> None:
        self._rng = rng

    def observations(self) -> Array:
        return np.ascontiguousarray(self._system.observations(self._ages.T, self._ready.T))

    def step(self, picks: Mask) -> Json:
        system, sent = self._system, picks.T & self._ready
        delivered = sent & (self._rng.random(sent.shape) < system.successes[:, None])
        self._ages = np.minimum(self._ages * ~delivered + 1, system.max_age)
        penalty = system.weights @ system.rates.take(self._ages + self._rows) + system.costs @ sent
        self._ready = self._draw_readiness()
        return step_info(penalty, np.ones(len(penalty)), np.ones(len(penalty)))

    def _draw_readiness(self) -> Mask:
        if not len(self._system.sporadic):
            return np.ones(self._ages.shape, dtype=bool)
        return self._rng.random(self._ages.shape) < self._system.arrivals[:, None]
