"""What can make a log a poor guide: its pace, a missing clock, a rare stall, a drift."""

import math
from dataclasses import dataclass

import numpy as np

from aoi_gym.common.aliases import Array, Mask
from aoi_gym.real_links.advice.backtest import (
    FOLDS,
    WORTHWHILE,
    ZERO_WAIT,
    Replay,
    backtest,
    gain_of,
)
from aoi_gym.real_links.advice.in_sequence import InSequence
from aoi_gym.real_links.advice.on_clock import OnClock
from aoi_gym.real_links.traces.trace import SECONDS, Trace
from aoi_gym.waiting.fitting import Goal, Pairs
from aoi_gym.waiting.policies import Table

FAR_APART = 5
"""Probes that are this many mean delays apart cannot show what back-to-back updates would meet."""

TRIAL = "aoi-gym trial HOST:PORT"

STRONG_CORRELATION = 0.6
SOME_CORRELATION = 0.3


def correlation(delays: Array) -> float:
    """Of one delay with the next: of their values or of their ranks, whichever is the greater."""
    if len(delays) < 30 or min(np.ptp(delays[1:]), np.ptp(delays[:-1])) == 0:
        return 0.0
    _, value, counts = np.unique(delays, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2)[value]
    return max(float(np.corrcoef(x[:-1], x[1:])[0, 1]) for x in (ranks, delays / delays.max()))


def awaited_replies(trace: Trace) -> bool:
    """Whether the clock shows that no probe left before the last one's reply was in."""
    if trace.send_times is None or trace.probes is None:
        return False
    gaps, flights = np.diff(trace.send_times), trace.probes[:-1]
    total = np.nansum(flights)
    is_back_to_back = np.nansum(abs(gaps - flights)) < 0.25 * total
    was_held_up = (flights > 1.5 * np.median(gaps)).any()  # and so was no fixed pace
    return bool(
        is_back_to_back or (was_held_up and np.nansum((flights - gaps).clip(0)) < 1e-3 * total)
    )


def of_stalls(trace: Trace, policy: Table, goal: Goal) -> tuple[str, str] | None:
    """Where probes awaited their replies a stall is one probe, which has two readings.

    If it was one slow packet, the next update meets the next delay, as in sequence. If it was a
    slow time, any update that leaves before the stall ends is as slow. Waiting must pay in both.
    """
    if not awaited_replies(trace):
        return None
    delays = trace.delays
    ends = np.cumsum(delays) - 1e-6 * delays.mean()  # an update meets the probe that is in flight
    readings: list[Replay] = [InSequence(Pairs.of(delays), goal), OnClock(ends, delays, goal, 0.0)]
    if min(gain_of(log.average(policy), log.average(ZERO_WAIT)) for log in readings) >= WORTHWHILE:
        return None
    return (
        "each probe awaited the last one's reply, so a stall may have been one slow packet or a "
        "slow time, and waiting does not pay in both cases",
        quick_log(trace),
    )


def why_misleading_in_sequence(trace: Trace) -> str | None:
    """A model of the delays in sequence takes each probe to follow the reply to the one before."""
    alike, mean = correlation(trace.delays), float(trace.delays.mean())
    if trace.send_times is None or trace.probes is None:
        if alike <= STRONG_CORRELATION:
            return None
        cause = f"the delays are strongly correlated ({alike:.2f}) and the log has no clock"
    else:
        if awaited_replies(trace) or (alike <= SOME_CORRELATION and trace.pace <= FAR_APART * mean):
            return None
        cause = (
            f"probes left every {trace.pace:.3g} whatever their delays, which average {mean:.3g}"
        )
    return (
        f"{cause}, so the delays in sequence may be far from what a sender that awaits each reply "
        "would meet; only the replay on the clock, by aoi-gym trace, tells whether to wait"
    )


@dataclass(frozen=True)
class Stall:
    calm: Mask  # the probes outside it
    share: float  # of zero-wait's penalty
    sample: int  # its worst, from 1


def stall_of(log: Replay, costs: Array) -> Stall | None:
    """One spell of long delays or losses that makes half the penalty, if there is one."""
    delays = np.nan_to_num(log.delays, nan=np.inf, posinf=np.inf)
    # A step's penalty comes from the delays on both sides of it.
    longer = np.maximum(delays, np.maximum(np.roll(delays, 1), np.roll(delays, -1)))
    worst = int(np.argmax(costs))
    limit = max(5 * np.nanmedian(log.delays), np.nan_to_num(longer[worst], posinf=0) / 100)
    usual = np.flatnonzero(longer <= limit)
    start = usual[usual <= worst].max(initial=-1) + 1
    stop = usual[usual >= worst].min(initial=len(delays))
    share = costs[start : stop + 1].sum() / (costs.sum() or 1) if np.isfinite(costs).all() else 0
    if share <= 0.5 or not 0 < stop - start <= len(delays) / 4:
        return None
    calm = (np.arange(len(delays)) < start) | (np.arange(len(delays)) >= stop)
    return Stall(calm, float(share), int(start + np.argmax(delays[start:stop]) + 1))


def pauses(times: Array, pace: float) -> list[str]:
    gaps = np.diff(times)
    share = gaps[gaps > 50 * pace].sum() / gaps.sum()
    if share <= 0.1:
        return []
    return [
        f"no probe was sent for {share:.0%} of the time, and the probe after each pause stands for "
        "all of it; cut the log at the pause, or give --interval"
    ]


def drift(delays: Array) -> list[str]:
    """Compares the folds' mean delays, with the tail cut so that a stall is no drift."""
    cut = np.minimum(delays, np.quantile(delays, 0.9))
    means = [float(block.mean()) for block in np.array_split(cut, FOLDS + 1)]
    noise = 6 * cut.std() / math.sqrt(len(cut) / len(means))
    if max(means) <= 1.5 * min(means) or max(means) - min(means) <= noise:
        return []
    return [
        f"the delays drift: their typical size ranges from {min(means):.3g} to {max(means):.3g} "
        "along the log, so its past is a poor guide"
    ]


def of_pace(trace: Trace, log: Replay, holds: bool, is_asked_for: bool) -> tuple[str, str] | None:
    """Why the way that the log was taken leaves the answer open, and what to log instead."""
    alike, mean = correlation(trace.delays), float(trace.delays.mean())
    if not isinstance(log, OnClock):
        if is_asked_for or alike <= STRONG_CORRELATION:
            return None
        return (
            f"the delays are strongly correlated ({alike:.2f}), and with no clock a slow spell of "
            "time looks like a run of slow updates",
            "give the time between probes with --interval, or log timestamps, as ping -D does; if "
            "each probe awaited the reply before it, as no ping does, pass --replay sequence",
        )
    is_open = trace.pace > FAR_APART * mean
    if not (is_open or holds) and trace.pace > mean / 2 and alike < SOME_CORRELATION:
        # Updates that share a probe get one delay here. If theirs were fresh, would waiting pay?
        is_open = backtest(InSequence(Pairs.of(trace.delays[-100_000:]), log.goal)).holds
    if not is_open:
        return None
    return (
        f"probes {_time(trace.pace, trace)} apart, with delays of {_time(mean, trace)}, cannot "
        "show whether back-to-back updates would meet the same delay or fresh ones",
        quick_log(trace),
    )


def quick_log(trace: Trace) -> str:
    mean = float(trace.delays.mean())
    return (
        f"send a probe every {_time(mean / 4, trace)} or faster, reply or not, with timestamps "
        f"(ping -D -i), for at least {_time(10_000 * mean, trace)}; or measure the senders "
        f"themselves, with {TRIAL}"
    )


def span(trace: Trace, times: int) -> str:
    if trace.send_times is None:
        return f"{times * len(trace.delays):,} probes"
    return _time(times * float(trace.send_times[-1]), trace)


def _time(value: float, trace: Trace) -> str:
    """In a unit that suits its size, if the log has a unit."""
    if trace.unit is None:
        return f"{value:.3g}"
    seconds = value * SECONDS[trace.unit]
    sizes = {"h": 3600.0, **dict(reversed(SECONDS.items()))}
    name = next((name for name, size in sizes.items() if seconds >= 2 * size), "ns")
    return f"{float(f'{seconds / sizes[name]:.3g}'):g} {name}"
