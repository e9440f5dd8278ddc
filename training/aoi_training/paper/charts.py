"""The data of the paper's figures, computed afresh."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from aoi_agents import constant_wait, epsilon_wait, minimum_wait
from aoi_gym import Problem, evaluate, solve
from aoi_gym.agent_api import Array, cached_solution
from aoi_gym.experiment_api import age_path, make_penalty

MAX_WAIT = 10
CAP = 20  # on Figure 16's delays, without which the mean penalty is infinite

_DISCRETE, _LOGNORMAL = "two-state:rho=0.4", "lognormal:sigma=1.5,eta=0.5"


@dataclass(frozen=True)
class Chart:
    number: int
    title: str
    columns: dict[str, Array]  # the first is the horizontal axis
    quantity: str = "average age"
    logarithmic: bool = False


def charts() -> Iterator[Chart]:
    yield from _sawtooths()
    yield _against_cap(6, "two-state:rho=0", np.linspace(1, 3, 21))
    yield _against_cap(7, "lognormal:sigma=1.5", np.linspace(1, 6, 21))

    rhos = np.linspace(-1, 0.95, 40)
    columns = _optima(Problem(f"two-state:rho={rho}", max_wait=MAX_WAIT) for rho in rhos)
    yield Chart(8, "two-state delays", {"correlation": rhos} | columns)

    etas = [-0.99, *np.linspace(-0.9, 0.9, 19), 0.95, 0.99]
    problems = [Problem(f"lognormal:sigma=1.5,eta={eta}", max_wait=MAX_WAIT) for eta in etas]
    correlations = np.array([problem.delay.correlation for problem in problems])
    yield Chart(9, "lognormal:sigma=1.5", {"correlation": correlations} | _optima(problems))

    sigmas = np.linspace(0, 2, 21)
    columns = {"sigma": sigmas}
    for name, eta in (("i.i.d.", 0), ("eta=0.5", 0.5)):
        delays = (f"lognormal:sigma={sigma},eta={eta}" for sigma in sigmas)
        both = _optima(Problem(delay, max_wait=MAX_WAIT) for delay in delays)
        columns |= {f"{policy}, {name}": values for policy, values in both.items()}
    yield Chart(10, "log-normal delays", columns, logarithmic=True)

    yield _against_alpha(11, _DISCRETE, "stair", np.linspace(0, 2, 81))
    yield _against_alpha(12, _LOGNORMAL, "stair", np.linspace(0, 2, 11))
    yield _against_alpha(13, _DISCRETE, "power", np.linspace(0, 2, 21))
    yield _against_alpha(14, _LOGNORMAL, "power", np.linspace(0, 2, 21), logarithmic=True)
    yield _against_alpha(15, _DISCRETE, "exp", np.linspace(0, 1, 21))
    yield _against_alpha(16, f"{_LOGNORMAL},cap={CAP}", "exp", np.linspace(0, 0.2, 21))


def _sawtooths() -> Iterator[Chart]:
    delays = np.array([0.0, 0, 2, 2] * 3)
    waits = epsilon_wait(Problem("periodic:values=0/0/2/2"))(delays[:-1, None])
    times, ages = age_path(delays[:-1], waits, delays[1:])
    yield Chart(
        2, "epsilon-wait, epsilon=0.5, delays 0, 0, 2, 2", {"time": times, "age": ages}, "age"
    )

    teeth = zip(times[::2], times[1::2], ages[::2], strict=True)
    points = [
        (t, age + t - start)
        for start, end, age in teeth
        for t in np.linspace(start, end, 200, endpoint=False)
    ]
    times, ages = np.array(points).T
    penalties = {spec: make_penalty(spec).rate(ages) for spec in ("exp:alpha=0.2", "stair:alpha=1")}
    yield Chart(4, "two penalties of Figure 2's age", {"time": times} | penalties, "penalty")


def _against_cap(number: int, delay: str, intervals: Array) -> Chart:
    problems = [Problem(delay, max_wait=MAX_WAIT, max_rate=1 / interval) for interval in intervals]
    columns = {
        "1 / max_rate": intervals,
        "optimal": np.array([cached_solution(problem).average_penalty for problem in problems]),
    }
    for name, policy in (("constant-wait", constant_wait), ("minimum-wait", minimum_wait)):
        columns[name] = np.array([evaluate(p, policy(p)).average_penalty for p in problems])
    return Chart(number, f"{delay} (i.i.d.)", columns)


def _against_alpha(
    number: int, delay: str, penalty: str, alphas: Array, logarithmic: bool = False
) -> Chart:
    problems = (Problem(delay, f"{penalty}:alpha={alpha}", MAX_WAIT) for alpha in alphas)
    columns = {"alpha": alphas} | _optima(problems)
    return Chart(number, f"{penalty} penalty, {delay}", columns, "average penalty", logarithmic)


def _optima(problems: Iterable[Problem]) -> dict[str, Array]:
    solutions = [solve(problem) for problem in problems]
    return {
        "optimal": np.array([best.average_penalty for best in solutions]),
        "zero-wait": np.array([best.zero_wait_penalty for best in solutions]),
    }
