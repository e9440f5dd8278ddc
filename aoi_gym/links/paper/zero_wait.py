"""Is zero-wait optimal? By the paper's theorems (Section V) where they apply, else by solving."""

import numpy as np

from aoi_gym.problem import Problem


def is_linear(problem: Problem) -> bool:
    return problem.penalty.spec in ({"name": "linear"}, {"name": "power", "alpha": 1.0})


def verdict(problem: Problem, zero_wait: float, optimum: float, error: float) -> tuple[bool, str]:
    """Whether zero-wait is optimal, and why."""
    delay = problem.delay
    if delay.mean < problem.min_interval * (1 - 1e-12):
        return False, f"it breaks the rate cap, with {1 / delay.mean:.6g} updates per unit of time"
    theorem5 = delay.independent and is_linear(problem)
    if delay.discrete and len(delay.states()[0]) == 1:
        return True, f"{'Corollary 1(a)' if theorem5 else 'Lemma 3(2)'}: the delays are constant"
    if theorem5 and delay.lowest == 0:
        return False, "Corollary 1(b): the delays are i.i.d. and come arbitrarily near zero"
    if theorem5:
        square, bound = 2 * delay.mean * (zero_wait - delay.mean), 2 * delay.lowest * delay.mean
        holds = square <= bound * (1 + 1e-10)
        sign = "<=" if holds else ">"
        return holds, f"Theorem 5: E[Y^2] = {square:.6g} {sign} 2 y_inf E[Y] = {bound:.6g}"
    with np.errstate(over="ignore"):
        first, last = problem.penalty.rate(np.array([0.0, 1e300]))
    if first == last:
        return True, "Lemma 3(3): the penalty is constant"
    if delay.discrete and delay.correlation < -1 + 1e-12:
        return True, "Lemma 3(1): successive delays have correlation -1"
    if zero_wait <= optimum * (1 + max(error, 1e-12)):
        return True, "the solver finds no wait that gains more than its numerical error"
    return (
        False,
        f"the solver finds waits that lower the penalty by {100 - 100 * optimum / zero_wait:.3g}%",
    )
