"""Time the solver against the paper's Algorithm 1, and time exact scores and large problems."""

from functools import partial
from tempfile import TemporaryDirectory

import numpy as np
from measure import finish, peak_megabytes, seconds, show

import aoi_gym
import aoi_training
from aoi_gym.problems.tasks import SUITES


def large_chain(states: int = 1000) -> None:
    """Solve a dense random chain, and build its optimal policy."""
    rng = np.random.default_rng(0)
    chain = aoi_gym.Chain(rng.lognormal(0, 1.5, states), rng.dirichlet(np.ones(states), states))
    aoi_gym.solve(aoi_gym.Problem(chain, "power:alpha=1.5")).policy.wait(1.0)


def large_battery() -> None:
    """Solve a problem whose battery holds 640 units."""
    aoi_gym.solve(aoi_gym.Problem("two-state:rho=0.4", battery=640, harvest_rate=0.25))


def curved_policy(observations: np.ndarray) -> np.ndarray:
    """Return the waits of an arbitrary policy that depends on both the state and the delay."""
    return 4 / (1 + observations[:, 0] / 4) - observations[:, -1]


def solve_afresh(task: str, method: str, found: dict[str, float]) -> None:
    """Solve a new copy of a task, so that nothing is cached, and put the optimum in `found`."""
    found[method] = aoi_gym.solve(aoi_gym.task(task), method).average_penalty


if __name__ == "__main__":
    show("a dense chain of 1,000 states, seconds", seconds(large_chain, 2), at_most=1.5)
    show("  peak MB", peak_megabytes(), at_most=1000)
    for task in (name for name in SUITES["all"] if not aoi_gym.task(name).delay.discrete):
        found: dict[str, float] = {}
        ours = seconds(partial(solve_afresh, task, "dinkelbach", found), 5)
        papers = seconds(partial(solve_afresh, task, "algorithm1", found))
        problem = aoi_gym.task(task)
        score = partial(aoi_gym.evaluate, problem, lambda delays: (2 - delays[:, -1]).clip(0))
        show(f"{task}: solve, ms", 1000 * ours)
        show("  exact score, ms", 1000 * seconds(score, 5))
        show("  times as fast as Algorithm 1", papers / ours, at_least=5)
        disagreement = abs(found["dinkelbach"] / found["algorithm1"] - 1)
        show("  their difference, in parts per million", 1e6 * disagreement, at_most=0.1)
    for task in SUITES["stateful"]:
        taken = seconds(partial(solve_afresh, task, "dinkelbach", {}), 2)
        show(f"{task}: solve, seconds", taken, at_most=2)
        score = partial(aoi_gym.evaluate, task, curved_policy)
        show("  exact score, seconds", seconds(score, 3), at_most=0.2)
    show("a battery of 640, seconds", seconds(large_battery))
    show("  peak MB", peak_megabytes(), at_most=1000)
    with TemporaryDirectory() as folder:
        show("all figures, seconds", seconds(partial(aoi_training.figures, folder)), at_most=60)
    finish()
