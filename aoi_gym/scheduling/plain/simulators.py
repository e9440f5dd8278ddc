"""Simulators of plain sources, which are fast forms of `source.step`."""

import numpy as np

from aoi_gym.common.aliases import Array, Json, Mask
from aoi_gym.interfaces.dynamics import step_info
from aoi_gym.scheduling.plain.system import PlainSystem


class SingleSimulator:
    """One environment. It steps on Python lists, which are quicker than arrays at this size."""

    def __init__(self, system: PlainSystem, rng: np.random.Generator) -> None:
        self._system, self._rng = system, rng
        self._ages = [1] * system.size
        rates = system.rates.tolist()
        self._sources = list(
            zip(
                system.weights.tolist(),
                system.successes.tolist(),
                system.costs.tolist(),
                [rates[penalty] for penalty in system.penalty_of],
                strict=True,
            )
        )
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
    """Many environments at once.

    Its arrays have a row for each source and a column for each environment, since NumPy is slow
    along a short last axis.
    """

    def __init__(self, system: PlainSystem, rng: np.random.Generator, count: int) -> None:
        self._system, self._rng = system, rng
        self._ages = np.ones((system.size, count), dtype=np.intp)
        # Adding this to a source's age gives the position of its penalty in the flattened rates.
        self._offsets = (system.penalty_of * system.max_age - 1)[:, None]
        self._ready = self._draw_readiness()

    def reseed(self, rng: np.random.Generator) -> None:
        self._rng = rng

    def observations(self) -> Array:
        return np.ascontiguousarray(self._system.observations(self._ages.T, self._ready.T))

    def step(self, picks: Mask) -> Json:
        system = self._system
        sent = picks.T & self._ready
        delivered = sent & (self._rng.random(sent.shape) < system.successes[:, None])
        self._ages = np.minimum(self._ages * ~delivered + 1, system.max_age)
        rates = system.rates.take(self._ages + self._offsets)
        penalty = system.weights @ rates + system.costs @ sent
        self._ready = self._draw_readiness()
        return step_info(penalty, np.ones(len(penalty)), np.ones(len(penalty)))

    def _draw_readiness(self) -> Mask:
        if not len(self._system.sporadic):
            return np.ones(self._ages.shape, dtype=bool)
        return self._rng.random(self._ages.shape) < self._system.arrivals[:, None]
