"""The data of the figures in Sun et al. (2017), "Update or Wait", computed with our solver.

docs/figures.md lists the parameters that the paper's text leaves open, and what we chose for them.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from aoi_agents import constant_wait, epsilon_wait, minimum_wait
from aoi_gym import Problem, evaluate, solve
from aoi_gym.agent_api import Array, cached_solution
from aoi_gym.experiment_api import age_path, make_penalty

_MAX_WAIT = 10
_TWO_STATE = "two-state:rho=0.4"
_LOGNORMAL = "lognormal:sigma=1.5,eta=0.5"
_CAPPED_LOGNORMAL = f"{_LOGNORMAL},cap=20"  # Uncapped, an exponential penalty has no finite mean.


@dataclass(frozen=True)
class Chart:
    """The data and the labels of one figure.

    Attributes:
        number: The figure's number in the paper.
        title: What the figure shows.
        columns: The values along the horizontal axis, and then those of each line, by name.
        quantity: The label of the vertical axis.
        logarithmic: Whether the vertical axis is logarithmic.
    """

    number: int
    title: str
    columns: dict[str, Array]
    quantity: str = "average age"
    logarithmic: bool = False


def charts() -> Iterator[Chart]:
    """Compute each figure in turn."""
    yield from _introductory_example()
    yield _against_rate_cap(6, "two-state:rho=0", np.linspace(1, 3, 21))
    yield _against_rate_cap(7, "lognormal:sigma=1.5", np.linspace(1, 6, 21))
    yield from _against_correlation()
    yield _against_sigma()
    yield _against_alpha(11, _TWO_STATE, "stair", np.linspace(0, 2, 81))
    yield _against_alpha(12, _LOGNORMAL, "stair", np.linspace(0, 2, 11))
    yield _against_alpha(13, _TWO_STATE, "power", np.linspace(0, 2, 21))
    yield _against_alpha(14, _LOGNORMAL, "power", np.linspace(0, 2, 21), logarithmic=True)
    yield _against_alpha(15, _TWO_STATE, "exp", np.linspace(0, 1, 21))
    yield _against_alpha(16, _CAPPED_LOGNORMAL, "exp", np.linspace(0, 0.2, 21))


def _introductory_example() -> Iterator[Chart]:
    """Compute the age under the epsilon-wait policy, and two penalties of it (Figures 2 and 4)."""
    delays = np.array([0.0, 0, 2, 2] * 3)
    policy = epsilon_wait(Problem("periodic:values=0/0/2/2"), epsilon=0.5)
    times, ages = age_path(delays[:-1], policy(delays[:-1, None]), delays[1:])
    title = "epsilon-wait, epsilon=0.5, delays 0, 0, 2, 2"
    yield Chart(2, title, {"time": times, "age": ages}, "age")

    # `age_path` gives only the start and the end of each tooth of the sawtooth. A penalty is not
    # linear in the age, so it needs many points in between.
    points = [
        (time, start_age + time - start)
        for start, end, start_age in zip(times[::2], times[1::2], ages[::2], strict=True)
        for time in np.linspace(start, end, 200, endpoint=False)
    ]
    times, ages = np.array(points).T
    penalties = {spec: make_penalty(spec).rate(ages) for spec in ("exp:alpha=0.2", "stair:alpha=1")}
    yield Chart(4, "two penalties of Figure 2's age", {"time": times} | penalties, "penalty")


def _against_rate_cap(number: int, delay: str, min_intervals: Array) -> Chart:
    """Compare the optimum with two simple policies that meet the rate cap (Figures 6 and 7)."""
    problems = [Problem(delay, max_wait=_MAX_WAIT, max_rate=1 / time) for time in min_intervals]
    columns = {
        "1 / max_rate": min_intervals,
        "optimal": np.array([cached_solution(problem).average_penalty for problem in problems]),
    }
    for name, make_policy in (("constant-wait", constant_wait), ("minimum-wait", minimum_wait)):
        scores = [evaluate(problem, make_policy(problem)) for problem in problems]
        columns[name] = np.array([score.average_penalty for score in scores])
    return Chart(number, f"{delay} (i.i.d.)", columns)


def _against_correlation() -> Iterator[Chart]:
    """Vary the correlation between successive delays (Figures 8 and 9)."""
    rhos = np.linspace(-1, 0.95, 40)
    problems = [Problem(f"two-state:rho={rho}", max_wait=_MAX_WAIT) for rho in rhos]
    yield Chart(8, "two-state delays", {"correlation": rhos} | _solve_all(problems))

    etas = [-0.99, *np.linspace(-0.9, 0.9, 19), 0.95, 0.99]
    problems = [Problem(f"lognormal:sigma=1.5,eta={eta}", max_wait=_MAX_WAIT) for eta in etas]
    correlations = np.array([problem.delay.correlation for problem in problems])
    yield Chart(9, "lognormal:sigma=1.5", {"correlation": correlations} | _solve_all(problems))


def _against_sigma() -> Chart:
    """Vary the spread of log-normal delays, both independent and correlated (Figure 10)."""
    sigmas = np.linspace(0, 2, 21)
    columns: dict[str, Array] = {"sigma": sigmas}
    for name, eta in (("i.i.d.", 0), ("eta=0.5", 0.5)):
        delays = (f"lognormal:sigma={sigma},eta={eta}" for sigma in sigmas)
        lines = _solve_all(Problem(delay, max_wait=_MAX_WAIT) for delay in delays)
        columns |= {f"{policy}, {name}": values for policy, values in lines.items()}
    return Chart(10, "log-normal delays", columns, logarithmic=True)


def _against_alpha(
    number: int, delay: str, penalty: str, alphas: Array, logarithmic: bool = False
) -> Chart:
    """Vary the steepness of the penalty (Figures 11 to 16)."""
    problems = (Problem(delay, f"{penalty}:alpha={alpha}", _MAX_WAIT) for alpha in alphas)
    columns = {"alpha": alphas} | _solve_all(problems)
    return Chart(number, f"{penalty} penalty, {delay}", columns, "average penalty", logarithmic)


def _solve_all(problems: Iterable[Problem]) -> dict[str, Array]:
    """Return the average penalties of the optimal policy and of zero-wait, for each problem."""
    solutions = [solve(problem) for problem in problems]
    return {
        "optimal": np.array([solution.average_penalty for solution in solutions]),
        "zero-wait": np.array([solution.zero_wait_penalty for solution in solutions]),
    }
