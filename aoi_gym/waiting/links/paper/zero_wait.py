"""The theorems that say whether the zero-wait policy is optimal (Section V of the paper).

Theorem 5 and Corollary 1 settle the question for i.i.d. delays and the linear penalty. For other
problems, Lemma 3 gives three conditions, each of which is enough for zero-wait to be optimal.
"""

import numpy as np

from aoi_gym.waiting.links.link import Link


def has_linear_penalty(link: Link) -> bool:
    """Return whether the penalty is the age itself."""
    return link.penalty.spec in ({"name": "linear"}, {"name": "power", "alpha": 1.0})


def verdict_by_theorem(link: Link, zero_wait_penalty: float) -> tuple[bool, str] | None:
    """Return whether zero-wait is optimal and why, or None if no theorem applies."""
    delay = link.delay
    if delay.mean < link.min_interval * (1 - 1e-12):
        return False, f"it breaks the rate cap, with {1 / delay.mean:.6g} updates per unit of time"

    theorem_5_applies = delay.independent and has_linear_penalty(link)
    if delay.discrete and len(delay.states()[0]) == 1:
        source = "Corollary 1(a)" if theorem_5_applies else "Lemma 3(2)"
        return True, f"{source}: the delays are constant"
    if theorem_5_applies and delay.lowest == 0:
        return False, "Corollary 1(b): the delays are i.i.d. and come arbitrarily near zero"
    if theorem_5_applies:
        return _theorem_5(delay.mean, delay.lowest, zero_wait_penalty)

    with np.errstate(over="ignore"):
        lowest_rate, highest_rate = link.penalty.rate(np.array([0.0, 1e300]))
    if lowest_rate == highest_rate:
        return True, "Lemma 3(3): the penalty is constant"
    if delay.discrete and delay.correlation < -1 + 1e-12:
        return True, "Lemma 3(1): successive delays have correlation -1"
    return None


def _theorem_5(mean_delay: float, min_delay: float, zero_wait_penalty: float) -> tuple[bool, str]:
    """Test eq. 25: zero-wait is optimal if and only if E[Y^2] <= 2 y_inf E[Y].

    Here Y is a delay, and y_inf is the infimum of the delays.
    """
    # Zero-wait's average age is E[Y^2] / (2 E[Y]) + E[Y], which gives the second moment.
    second_moment = 2 * mean_delay * (zero_wait_penalty - mean_delay)
    bound = 2 * min_delay * mean_delay
    holds = second_moment <= bound * (1 + 1e-10)
    sign = "<=" if holds else ">"
    return holds, f"Theorem 5: E[Y^2] = {second_moment:.6g} {sign} 2 y_inf E[Y] = {bound:.6g}"
