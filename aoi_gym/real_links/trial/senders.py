"""Calibrate the four senders of a trial, by measuring the connection at its start.

`running.trial` describes the senders. A pace is a fixed time between probes. Times are in ms.
"""

from collections.abc import Callable, Sequence

import numpy as np

from aoi_gym.common.aliases import Array
from aoi_gym.common.errors import InputError
from aoi_gym.penalties import Penalty
from aoi_gym.real_links.traces.trace import SECONDS, UNITS, unit_factor
from aoi_gym.real_links.trial.probing import Prober, Sender, mean_penalties
from aoi_gym.real_links.wording import describe_policy, in_ms
from aoi_gym.waiting.fitting import DelayPairs, Objective, fit_policy
from aoi_gym.waiting.policies import Table, WaitPolicy, water_filling

# Maps the delays so far, oldest first, to the next wait. Both are in ms.
WaitFunction = Callable[[Sequence[float]], float]

CALIBRATION = "first part"  # The sender's name, in a trial's log, for the probes of this phase.
WARM_UP = 0.25  # This share of a turn is not measured, as the previous sender still affects it.
_PACES = 4  # This many fixed paces are tried, from slow to the fastest allowed.
_NEAR_BEST = 1.03  # The slowest pace or longest timeout within this factor of the best is chosen.
_OVERLOAD_RATIO = 1.5  # No faster pace is tried once the penalty is this many times the best.
_RATE_LIMIT_LOSS = 0.2  # If a fast pace loses this share more than a slow one, the rate is limited.
_MIN_PROBES_TO_COMPARE = 5  # The losses at two paces are compared only with this many probes.
_MIN_DELAYS_TO_FIT = 30


def wait_function(policy: object, unit: str | None) -> WaitFunction:
    """Convert a stored policy, whose times are in `unit` or its own unit, to a function in ms."""
    if not isinstance(policy, WaitPolicy) or policy.state:
        reads = policy.state[0] if isinstance(policy, WaitPolicy) else "several sources"
        raise InputError(f"a trial's policy may read only delays, but this one reads: {reads}")
    stated = getattr(policy, "unit", None)
    units = {UNITS.get(str(name).lower()) for name in (stated, unit) if name}
    if len(units) != 1 or None in units:
        raise InputError(
            f"the policy is in {stated}, not {unit}"
            if stated and unit
            else f"name the policy's unit of time with --unit: {', '.join(SECONDS)}"
        )
    scale = unit_factor(str(units.pop()), "ms")

    def wait(delays: Sequence[float]) -> float:
        # The first delay stands in for any history that is still missing.
        recent = [delays[0]] * policy.memory + list(delays[-policy.memory :])
        return scale * policy.wait(*np.divide(recent[-policy.memory :], scale))

    return wait


def fit_senders(
    prober: Prober, duration: float, penalty: Penalty, wait: WaitFunction | None
) -> list[Sender]:
    """Measure the connection for `duration`, and return the four senders with zero-wait first.

    The first half sends on each reply, to sample the delays, and the second half tries fixed paces.
    If `wait` is None, a waiting policy is fitted to the delays.
    """
    start, first_delay = prober.now(), np.nanmax(prober.delays)
    # Only one delay is known so far, so the timeout is generous.
    prober.run(Sender(CALIBRATION, "", 250 + 3 * first_delay, _no_wait), duration / 2)
    end = prober.now()
    # The slowest pace leaves room for a reply, and is far enough from the fastest to differ.
    slowest = max(8 * prober.min_gap, 2 * np.nanmean(prober.delays))
    pace, limit_interval = _best_pace(prober, slowest, duration / 2, penalty)

    delays = np.append(prober.probes(start, end)[1], first_delay)  # Late replies are in by now.
    # Zero-wait and `wait` repeat only lost probes. Repeating slow ones is the idea of `timeout`.
    long_timeout = max(2 * np.nanmax(delays), np.nanmax(delays) + 20)
    short_timeout = _best_timeout(delays, prober.min_gap)
    rule = "wait as the given policy says"
    if wait is None:
        table = _best_table(delays[~np.isnan(delays)], penalty, limit_interval)
        wait, rule = wait_function(table, "ms"), describe_policy(table, "ms")
    return [
        Sender("zero-wait", "send as soon as each reply is in", long_timeout, _no_wait),
        Sender("wait", rule, long_timeout, wait),
        Sender(
            "timeout",
            f"resend after {in_ms(short_timeout)} without a reply",
            short_timeout,
            _no_wait,
        ),
        Sender("pace", f"send every {in_ms(pace)} without awaiting replies", pace, None),
    ]


def _no_wait(delays: Sequence[float]) -> float:
    return 0.0


def _best_pace(
    prober: Prober, slowest: float, duration: float, penalty: Penalty
) -> tuple[float, float]:
    """Try fixed intervals between probes, from `slowest` down to the shortest allowed.

    Returns:
        The best interval, and the shortest interval that a rate limiter on the path lets through.
        The latter is 0 if there is no sign of a limiter.
    """
    paces, spans = np.geomspace(slowest, prober.min_gap, _PACES), []
    for pace in paces:
        start = prober.now()
        prober.run(Sender(CALIBRATION, "", pace, None), duration / _PACES)
        spans.append((start + WARM_UP * duration / _PACES, prober.now()))
        means = mean_penalties(*prober.probes(), np.array(spans), penalty)
        if means[-1] > _OVERLOAD_RATIO * means.min() > 0:
            break
    # Collect the last replies, so that they do not count as losses.
    prober.run(None, min(2 * np.nanmedian(prober.delays), duration / _PACES))
    best = float(paces[np.argmax(means <= _NEAR_BEST * means.min())])
    arrived_slow, arrived_fast = (
        np.isfinite(prober.probes(*span)[1]) for span in (spans[0], spans[-1])
    )
    has_few_probes = min(len(arrived_slow), arrived_fast.sum()) < _MIN_PROBES_TO_COMPARE
    if has_few_probes or arrived_fast.mean() > (1 - _RATE_LIMIT_LOSS) * arrived_slow.mean():
        return best, 0.0
    # The time between replies at the fast pace is the limiter's interval, once the ordinary losses
    # that the slow pace shows are allowed for. A small margin keeps the sender below the limit.
    reply_interval = np.ptp(spans[-1]) / arrived_fast.sum()
    limit_interval = _NEAR_BEST * float(reply_interval * arrived_slow.mean())
    return max(best, limit_interval), limit_interval


def _best_timeout(delays: Array, min_gap: float) -> float:
    """Choose the timeout with the lowest mean age, among some just above the delays' quantiles.

    The estimate assumes that delays are independent, and that a reply after the timeout is useless.
    With T the time between deliveries and Y a delay within the timeout, the mean age is then
    E[Y] + E[T^2] / (2 E[T]).
    """
    typical = np.nanquantile(delays, [0.99, 0.95, 0.9, 0.8, 0.65, 0.5])
    # A margin of 20% and 2 ms keeps ordinary jitter from triggering the timeout.
    timeouts = np.maximum(1.2 * typical + 2, min_gap)
    ages = []
    for timeout in timeouts:
        quick = delays[delays <= timeout]
        retries = len(delays) / len(quick) - 1  # The mean of a geometric distribution.
        length = retries * timeout + quick.mean()  # E[T]
        variance = retries * (1 + retries) * timeout**2 + quick.var()
        ages.append(quick.mean() + (length + variance / length) / 2)
    return float(timeouts[np.argmax(np.array(ages) <= _NEAR_BEST * min(ages))])


def _best_table(delays: Array, penalty: Penalty, limit_interval: float) -> Table:
    """Fit a waiting policy that never sends more often than every `limit_interval`."""
    max_wait = max(10 * float(delays.mean()), 2 * limit_interval)
    shortest_waits = water_filling(limit_interval, max_wait)
    if len(delays) < _MIN_DELAYS_TO_FIT:
        return shortest_waits
    table, _ = fit_policy(DelayPairs.from_delays(delays), Objective(penalty, max_wait, 0.0))
    assert isinstance(table, Table)
    knots = np.union1d(table.delays, shortest_waits.delays)[:, None]
    return Table(knots[:, 0], np.maximum(table(knots), shortest_waits(knots)))
