"""Detect what makes a log a poor guide: its pace, a missing clock, a rare stall, or drift.

A stall is a period in which delays are far longer than usual, or probes are lost. The pace is the
time between probes.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aoi_gym.common.aliases import Array, Mask
from aoi_gym.real_links.advice.backtest import (
    FOLDS,
    MIN_GAIN,
    ZERO_WAIT,
    Replay,
    backtest,
    relative_gain,
)
from aoi_gym.real_links.advice.in_sequence import SequenceReplay
from aoi_gym.real_links.advice.on_clock import ClockReplay
from aoi_gym.real_links.traces.trace import SECONDS, Trace
from aoi_gym.waiting.fitting import Goal, Pairs
from aoi_gym.waiting.policies import Table

FAR_APART = 5
"""Probes that are this many mean delays apart cannot show what back-to-back updates would meet."""

TRIAL = "aoi-gym trial HOST:PORT"

STRONG_CORRELATION = 0.6
SOME_CORRELATION = 0.3

_PAUSE_IN_GAPS = 50  # A gap of this many times the pace is a pause in the logging.


class Inconclusive(NamedTuple):
    """Why a log cannot answer the question, and what the user should measure instead."""

    reason: str
    next_log: str


def correlation(delays: Array) -> float:
    """Return the lag-1 correlation of the delays or of their ranks, whichever is greater.

    Ranks reveal a dependence that a few spikes would hide. Fewer than 30 delays give 0.
    """
    if len(delays) < 30 or min(np.ptp(delays[1:]), np.ptp(delays[:-1])) == 0:
        return 0.0
    _, value, counts = np.unique(delays, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2)[value]
    return max(
        float(np.corrcoef(series[:-1], series[1:])[0, 1])
        for series in (ranks, delays / delays.max())
    )


def awaited_replies(trace: Trace) -> bool:
    """Return whether the send times show that each probe waited for the previous reply."""
    if trace.send_times is None or trace.probes is None:
        return False
    gaps, round_trips = np.diff(trace.send_times), trace.probes[:-1]
    total = np.nansum(round_trips)
    is_back_to_back = np.nansum(abs(gaps - round_trips)) < 0.25 * total
    # Probes at a fixed pace would overlap whenever a reply took longer than the usual gap.
    has_slow_reply = (round_trips > 1.5 * np.median(gaps)).any()
    never_overlap = np.nansum((round_trips - gaps).clip(0)) < 1e-3 * total
    return bool(is_back_to_back or (has_slow_reply and never_overlap))


def ambiguous_stalls(trace: Trace, policy: Table, goal: Goal) -> Inconclusive | None:
    """Check that a policy gains under both explanations of a stall, if the log allows both.

    If each probe awaited the previous reply, a stall shows as one long delay. It may have been one
    slow packet, and then a later update would have been quick. Or it may have been a slow period,
    and then any update sent during it would have been slow too.
    """
    if not awaited_replies(trace):
        return None
    delays = trace.delays
    # Placing each probe at its arrival gives an update the delay of the probe that is in flight.
    ends = np.cumsum(delays) - 1e-6 * delays.mean()
    replays: list[Replay] = [
        SequenceReplay(Pairs.of(delays), goal),
        ClockReplay(ends, delays, goal, 0.0),
    ]
    if (
        min(
            relative_gain(log.average_penalty(policy), log.average_penalty(ZERO_WAIT))
            for log in replays
        )
        >= MIN_GAIN
    ):
        return None
    return Inconclusive(
        "each probe awaited the last one's reply, so a stall may have been one slow packet or a "
        "slow time, and waiting does not pay in both cases",
        how_to_log_faster(trace),
    )


def why_misleading_in_sequence(trace: Trace) -> str | None:
    """Return a warning if the delays should not be treated as one sender's sequence.

    That treatment assumes that each probe was sent after the reply to the one before. The result is
    None if the log fits that assumption, or is too weakly correlated for it to matter.
    """
    lag_correlation, mean = correlation(trace.delays), float(trace.delays.mean())
    if trace.send_times is None or trace.probes is None:
        if lag_correlation <= STRONG_CORRELATION:
            return None
        cause = (
            f"the delays are strongly correlated ({lag_correlation:.2f}) and the log has no clock"
        )
    else:
        if awaited_replies(trace) or (
            lag_correlation <= SOME_CORRELATION and trace.pace <= FAR_APART * mean
        ):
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
    """A stall that causes most of zero-wait's penalty.

    Attributes:
        outside: Which probes are not part of it.
        share: Its share of zero-wait's total penalty.
        sample: The position of its longest delay, counted from 1.
    """

    outside: Mask
    share: float
    sample: int


def dominant_stall(log: Replay, costs: Array) -> Stall | None:
    """Find a stall that causes over half of `costs`, and covers at most a quarter of the log."""
    delays = np.nan_to_num(log.delays, nan=np.inf, posinf=np.inf)
    # A step's penalty comes from the delays on both sides of it.
    nearby_max = np.maximum(delays, np.maximum(np.roll(delays, 1), np.roll(delays, -1)))
    worst = int(np.argmax(costs))
    # The stall extends from its costliest probe, in both directions, until delays are usual again.
    limit = max(5 * np.nanmedian(log.delays), np.nan_to_num(nearby_max[worst], posinf=0) / 100)
    usual = np.flatnonzero(nearby_max <= limit)
    start = usual[usual <= worst].max(initial=-1) + 1
    stop = usual[usual >= worst].min(initial=len(delays))
    share = costs[start : stop + 1].sum() / (costs.sum() or 1) if np.isfinite(costs).all() else 0
    if share <= 0.5 or not 0 < stop - start <= len(delays) / 4:
        return None
    outside = (np.arange(len(delays)) < start) | (np.arange(len(delays)) >= stop)
    return Stall(outside, float(share), int(start + np.argmax(delays[start:stop]) + 1))


def pause_warnings(times: Array, pace: float) -> list[str]:
    """Warn if pauses in the logging fill more than a tenth of the log's time."""
    gaps = np.diff(times)
    share = gaps[gaps > _PAUSE_IN_GAPS * pace].sum() / gaps.sum()
    if share <= 0.1:
        return []
    return [
        f"no probe was sent for {share:.0%} of the time, and the probe after each pause stands for "
        "all of it; cut the log at the pause, or give --interval"
    ]


def drift_warnings(delays: Array) -> list[str]:
    """Warn if the mean delays of the backtest's blocks differ by over half, beyond noise.

    The longest tenth of the delays are capped first, so that a stall does not count as drift.
    """
    capped = np.minimum(delays, np.quantile(delays, 0.9))
    means = [float(block.mean()) for block in np.array_split(capped, FOLDS + 1)]
    noise = 6 * capped.std() / math.sqrt(len(capped) / len(means))
    if max(means) <= 1.5 * min(means) or max(means) - min(means) <= noise:
        return []
    return [
        f"the delays drift: their typical size ranges from {min(means):.3g} to {max(means):.3g} "
        "along the log, so its past is a poor guide"
    ]


def unsuitable_pace(
    trace: Trace, log: Replay, backtest_passes: bool, replay_was_chosen: bool
) -> Inconclusive | None:
    """Check whether the probes were too far apart, or need a clock that the log lacks.

    `replay_was_chosen` says that the user asked for this replay, which vouches for a log without a
    clock.
    """
    lag_correlation, mean = correlation(trace.delays), float(trace.delays.mean())
    if not isinstance(log, ClockReplay):
        if replay_was_chosen or lag_correlation <= STRONG_CORRELATION:
            return None
        return Inconclusive(
            f"the delays are strongly correlated ({lag_correlation:.2f}), and with no clock a slow "
            "spell of time looks like a run of slow updates",
            "give the time between probes with --interval, or log timestamps, as ping -D does; if "
            "each probe awaited the reply before it, as no ping does, pass --replay sequence",
        )
    is_unclear = trace.pace > FAR_APART * mean
    if (
        not (is_unclear or backtest_passes)
        and trace.pace > mean / 2
        and lag_correlation < SOME_CORRELATION
    ):
        # On the clock, updates between two probes all get the same delay, which hides any gain.
        # The answer is unclear if waiting would pay when each update gets a new delay.
        is_unclear = backtest(SequenceReplay(Pairs.of(trace.delays[-100_000:]), log.goal)).passes
    if not is_unclear:
        return None
    return Inconclusive(
        f"probes {_format_time(trace.pace, trace)} apart, with delays of "
        f"{_format_time(mean, trace)}, cannot show whether back-to-back updates would meet the "
        "same delay or fresh ones",
        how_to_log_faster(trace),
    )


def how_to_log_faster(trace: Trace) -> str:
    """Tell the user how to take a log whose probes are frequent enough for advice."""
    mean = float(trace.delays.mean())
    return (
        f"send a probe every {_format_time(mean / 4, trace)} or faster, reply or not, with "
        f"timestamps (ping -D -i), for at least {_format_time(10_000 * mean, trace)}; or measure "
        f"the senders themselves, with {TRIAL}"
    )


def describe_length(trace: Trace, multiple: int) -> str:
    """Describe a `multiple` of the log's length, as a time or else as a number of probes."""
    if trace.send_times is None:
        return f"{multiple * len(trace.delays):,} probes"
    return _format_time(multiple * float(trace.send_times[-1]), trace)


def _format_time(value: float, trace: Trace) -> str:
    """Format a time to three digits, in a unit that suits its size if the trace has a unit."""
    if trace.unit is None:
        return f"{value:.3g}"
    seconds = value * SECONDS[trace.unit]
    sizes = {"h": 3600.0, **dict(reversed(SECONDS.items()))}
    name = next((name for name, size in sizes.items() if seconds >= 2 * size), "ns")
    return f"{float(f'{seconds / sizes[name]:.3g}'):g} {name}"
