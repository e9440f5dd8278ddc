"""The exact optimum and the bound of problems with Markov sources."""

from collections.abc import Callable
from functools import partial

import numpy as np
from measure import finish, peak_megabytes, seconds, show
from scipy import sparse

import aoi_gym
from aoi_gym import MarkovSource, Scheduling
from aoi_gym.problems.tasks import SUITES

SOURCES, KINDS, STATES = 10_000, 20, 2000


def million_states() -> Scheduling:
    """Return three harvesting sources, each with 20 ages and 5 levels of charge."""
    sources = [
        {"model": "harvesting", "battery": 4, "harvest": harvest, "loss": loss, "weight": weight}
        for harvest, loss, weight in [(0.3, 0.1, 1), (0.4, 0.3, 2), (0.25, 0.2, 4)]
    ]
    return Scheduling(sources, max_age=20)


def harvester(rng: np.random.Generator) -> MarkovSource:
    """Return a source with 200 ages and 10 levels of charge, whose chain mixes slowly."""
    harvest, loss, weight = rng.uniform([0.1, 0, 1], [0.5, 0.5, 10])
    keywords = {"harvest": harvest, "loss": loss, "weight": weight}
    (source,) = Scheduling([{"model": "harvesting", "battery": 9, **keywords}], max_age=200).sources
    assert isinstance(source, MarkovSource)
    return source


def scattered_arm(rng: np.random.Generator) -> MarkovSource:
    """Return a source whose rows each lead to five random states, so its LU factors are dense."""
    rows = np.arange(STATES).repeat(5)
    matrices = [
        sparse.coo_array(
            (
                rng.dirichlet(np.ones(5), STATES).ravel(),
                (rows, rng.integers(STATES, size=len(rows))),
            ),
            shape=(STATES, STATES),
        )
        for _ in range(2)
    ]
    return MarkovSource.from_matrices(matrices, rng.uniform(size=(2, STATES)))


def seconds_for_bound(make: Callable[[np.random.Generator], MarkovSource], kinds: int) -> float:
    """Time how long it takes to build and solve a large problem with so many kinds of source."""

    def build_and_solve() -> None:
        rng = np.random.default_rng(0)
        sources = [make(rng) for _ in range(kinds)] * (SOURCES // kinds)
        aoi_gym.solve(Scheduling(sources, channels=SOURCES // 10))

    return seconds(build_and_solve)


if __name__ == "__main__":
    for task in SUITES["markov"]:
        show(f"{task}: solve, seconds", seconds(partial(aoi_gym.solve, task)), at_most=5)
    show(
        "a million joint states, seconds",
        seconds(lambda: aoi_gym.solve(million_states())),
        at_most=60,
    )
    show("  peak MB", peak_megabytes(), at_most=1000)
    for name, make in {"harvesters": harvester, "scattered arms": scattered_arm}.items():
        quarter, whole = seconds_for_bound(make, KINDS // 4), seconds_for_bound(make, KINDS)
        show(f"the bound for {SOURCES:,} {name} of {KINDS} kinds, seconds", whole, at_most=10)
        show("  time over that for a quarter of the kinds", whole / quarter, at_most=5)
    finish()
