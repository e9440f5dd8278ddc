"""The trial's first part, which measures the link and fits the four senders to it."""

from collections.abc import Callable, Sequence

import numpy as np

from aoi_gym.common.aliases import Array
from aoi_gym.common.errors import InputError
from aoi_gym.penalties import Penalty
from aoi_gym.real_links.traces.trace import SECONDS, UNITS, factor
from aoi_gym.real_links.trial.probing import Prober, Sender, mean_penalties
from aoi_gym.real_links.wording import in_ms, rule_of
from aoi_gym.waiting.fitting import Goal, Pairs, fit
from aoi_gym.waiting.policies import Table, WaitPolicy, water_filling

Wait = Callable[[Sequence[float]], float]

FIRST_PART = "first part"
WARM_UP = 0.25  # the share of each block that is left out
_PACES = 4  # that are tried, from slow to the quickest allowed
_AS_GOOD = 1.03  # a slower pace or a longer timeout that is this near the best is preferred
_OVERLOADED = 1.5  # times the penalty of a slower pace, at which no quicker one is tried
_POLICED = 0.2  # more of the probes are lost at a quick pace than at the slowest
_LEAST_PAIRS = 30


def given_wait(policy: object, unit: str | None) -> Wait:
    """A stored policy, as a function of delays in ms."""
    if not isinstance(policy, WaitPolicy) or policy.state:
        reads = policy.state[0] if isinstance(policy, WaitPolicy) else "several sources"
        raise InputError(f"a trial's policy may read only delays, but this one reads: {reads}")
    units = {UNITS.get(str(one).lower()) for one in (getattr(policy, "unit", None), unit) if one}
    if len(units) != 1 or None in units:
        own = getattr(policy, "unit", None)
        raise InputError(
            f"the policy is in {own}, not {unit}"
            if own and unit
            else f"name the policy's unit of time with --unit: {', '.join(SECONDS)}"
        )
    scale = factor(str(units.pop()), "ms")

    def wait(delays: Sequence[float]) -> float:
        recent = [delays[0]] * policy.memory + list(delays)
        return scale * policy.wait(*np.divide(recent[-policy.memory :], scale))

    return wait


def fit_senders(
    prober: Prober, duration: float, penalty: Penalty, wait: Wait | None
) -> list[Sender]:
    """Half of the time awaits each reply, and half tries some fixed paces."""
    start, first_delay = prober.now(), np.nanmax(prober.delays)
    prober.run(Sender(FIRST_PART, "", 250 + 3 * first_delay, _no_wait), duration / 2)
    end = prober.now()
    slowest = max(8 * prober.gap, 2 * np.nanmean(prober.delays))
    pace, sustained = _best_pace(prober, slowest, duration / 2, penalty)

    delays = np.append(prober.probes(start, end)[1], first_delay)  # late replies are in by now
    # Long enough never to resend a probe that was only slow, which is the timeout's part.
    patience = max(2 * np.nanmax(delays), np.nanmax(delays) + 20)
    timeout, rule = _best_timeout(delays, prober.gap), "wait as the given policy says"
    if wait is None:
        table = _best_table(delays[~np.isnan(delays)], penalty, sustained)
        wait, rule = given_wait(table, "ms"), rule_of(table, "ms")
    return [
        Sender("zero-wait", "send as soon as each reply is in", patience, _no_wait),
        Sender("wait", rule, patience, wait),
        Sender("timeout", f"resend after {in_ms(timeout)}", timeout, _no_wait),
        Sender("pace", f"send every {in_ms(pace)}, reply or not", pace, None),
    ]


def _no_wait(delays: Sequence[float]) -> float:
    return 0.0


def _best_pace(
    prober: Prober, slowest: float, duration: float, penalty: Penalty
) -> tuple[float, float]:
    """And the time between deliveries that a link allows, if it drops what is quicker; or 0."""
    paces, spans = np.geomspace(slowest, prober.gap, _PACES), []
    for pace in paces:
        start = prober.now()
        prober.run(Sender(FIRST_PART, "", pace, None), duration / _PACES)
        spans.append((start + WARM_UP * duration / _PACES, prober.now()))
        means = mean_penalties(*prober.probes(), np.array(spans), penalty)
        if means[-1] > _OVERLOADED * means.min() > 0:
            break
    prober.run(
        None, min(2 * np.nanmedian(prober.delays), duration / _PACES)
    )  # for the last replies
    best = float(paces[np.argmax(means <= _AS_GOOD * means.min())])
    slow, quick = (np.isfinite(prober.probes(*span)[1]) for span in (spans[0], spans[-1]))
    if min(len(slow), quick.sum()) < 5 or quick.mean() > (1 - _POLICED) * slow.mean():
        return best, 0.0
    sustained = _AS_GOOD * float(np.ptp(spans[-1]) / quick.sum() * slow.mean())
    return max(best, sustained), sustained


def _best_timeout(delays: Array, gap: float) -> float:
    """By the mean age, were delays independent and late replies of no use."""
    typical = np.nanquantile(delays, [0.99, 0.95, 0.9, 0.8, 0.65, 0.5])
    timeouts, ages = np.maximum(1.2 * typical + 2, gap), []
    for timeout in timeouts:
        quick = delays[delays <= timeout]
        retries = len(delays) / len(quick) - 1  # the mean of a geometric number
        length = retries * timeout + quick.mean()  # from one delivery to the next
        variance = retries * (1 + retries) * timeout**2 + quick.var()
        ages.append(quick.mean() + (length + variance / length) / 2)
    return float(timeouts[np.argmax(np.array(ages) <= _AS_GOOD * min(ages))])


def _best_table(delays: Array, penalty: Penalty, sustained: float) -> Table:
    longest = max(10 * float(delays.mean()), 2 * sustained)
    floor = water_filling(sustained, longest)
    if len(delays) < _LEAST_PAIRS:
        return floor
    table, _ = fit(Pairs.of(delays), Goal(penalty, longest, 0.0))
    assert isinstance(table, Table)
    knots = np.union1d(table.delays, floor.delays)[:, None]
    return Table(knots[:, 0], np.maximum(table(knots), floor(knots)))
