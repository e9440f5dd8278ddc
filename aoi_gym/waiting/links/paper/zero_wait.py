"""Is zero-wait optimal? The paper's theorems (Section V)."""

import numpy as np

from aoi_gym.waiting.links.link import Link


def is_linear(link: Link) -> bool:
    return link.penalty.spec in ({"name": "linear"}, {"name": "power", "alpha": 1.0})


def by_theorem(link: Link, zero_wait: float) -> tuple[bool, str] | None:
    """Whether zero-wait is optimal, and why; or None if no theorem applies."""
    delay = link.delay
    if delay.mean < link.min_interval * (1 - 1e-12):
        return False, f"it breaks the rate cap, with {1 / delay.mean:.6g} updates per unit of time"
    theorem5 = delay.independent and is_linear(link)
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
        first, last = link.penalty.rate(np.array([0.0, 1e300]))
    if first == last:
        return True, "Lemma 3(3): the penalty is constant"
    if delay.discrete and delay.correlation < -1 + 1e-12:
        return True, "Lemma 3(1): successive delays have correlation -1"
    return None
