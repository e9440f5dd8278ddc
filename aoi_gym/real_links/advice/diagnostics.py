"""Detect what makes a log a poor guide: its pace, a missing clock, a rare stall, or drift.

A probe is one measured packet, and the pace is the time between probes. A log has a clock if it
shows when each probe was sent. A stall is a period in which delays are far longer than usual, or
probes are lost. Zero-wait is the sender that sends as soon as each reply arrives.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aoi_gym.common.aliases import Array, Mask
from aoi_gym.real_links.advice.backtest import FOLDS, MIN_GAIN, Replay, backtest, gain_over_baseline
from aoi_gym.real_links.advice.in_sequence import SequenceReplay
from aoi_gym.real_links.advice.on_clock import ClockReplay
from aoi_gym.real_links.traces.trace import SECONDS, Trace
from aoi_gym.waiting.fitting import DelayPairs, Objective
from aoi_gym.waiting.policies import Table

FAR_APART = 5
"""Probes that are this many mean delays apart cannot show what back-to-back updates would meet."""

TRIAL_COMMAND = "aoi-gym trial HOST:PORT"

# Above this correlation of consecutive delays, advice depends on how the probes were timed.
STRONG_CORRELATION = 0.6
# Below this correlation, the delays count as nearly independent.
SOME_CORRELATION = 0.3

_PAUSE_IN_PACES = 50  # A gap of this many times the pace is a pause in the logging.
_MAX_SEQUENCE_DELAYS = 100_000  # The backtest in `unsuitable_pace` uses at most this many delays.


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
    # Unlike `trace.delays`, `trace.probes` has an entry for each send time, with NaN for a loss.
    gaps, round_trips = np.diff(trace.send_times), trace.probes[:-1]
    total = np.nansum(round_trips)
    # Probes were sent back to back if the gaps match the round trips to within a quarter.
    is_back_to_back = np.nansum(abs(gaps - round_trips)) < 0.25 * total
    # Probes at a fixed pace would overlap whenever a reply took longer than the usual gap.
    has_slow_reply = (round_trips > 1.5 * np.median(gaps)).any()
    never_overlap = np.nansum((round_trips - gaps).clip(0)) < 1e-3 * total
    return bool(is_back_to_back or (has_slow_reply and never_overlap))


def ambiguous_stalls(trace: Trace, policy: Table, goal: Objective) -> Inconclusive | None:
    """Check that a policy gains under both explanations of a stall, if the log allows both.

    If each probe awaited the previous reply, a stall shows as one long delay. It may have been one
    slow packet, and then a later update would have been quick. Or it may have been a slow period,
    and then any update sent during it would have been slow too.
    """
    if not awaited_replies(trace):
        return None
    delays = trace.delays
    # The first replay stands for slow packets, and the second for slow periods, which gives an
    # update the delay of the next probe on its clock. So each probe is timed at its arrival, and an
    # update gets the delay of the probe that was in flight when it was sent. The small offset keeps
    # an update that is sent just at an arrival from getting the probe that has arrived.
    ends = np.cumsum(delays) - 1e-6 * delays.mean()
    replays: list[Replay] = [
        SequenceReplay(DelayPairs.from_delays(delays), goal),
        ClockReplay(ends, delays, goal, 0.0),
    ]
    if min(gain_over_baseline(log, policy) for log in replays) >= MIN_GAIN:
        return None
    return Inconclusive(
        "each probe was sent after the previous reply, so a long delay may have been one slow "
        "packet or a slow period, and waiting does not pay under both explanations",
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
            f"the delays are strongly correlated ({lag_correlation:.2f}) and the log has no "
            "timestamps"
        )
    else:
        if awaited_replies(trace) or (
            lag_correlation <= SOME_CORRELATION and trace.pace <= FAR_APART * mean
        ):
            return None
        cause = (
            f"probes were sent every {_format_time(trace.pace, trace)} regardless of their "
            f"delays, which average {_format_time(mean, trace)}"
        )
    return (
        f"{cause}, so the delays in sequence may differ greatly from those of a sender that "
        "awaits each reply; to learn whether to wait, let aoi-gym trace replay the log on its "
        "clock, by its send times"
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
    """Find a stall that causes over half of `costs`, and covers at most a quarter of the log.

    `costs` holds the penalty that zero-wait accumulates at each probe.
    """
    delays = np.nan_to_num(log.delays, nan=np.inf, posinf=np.inf)
    # A step's penalty comes from the delays on both sides of it.
    nearby_max = np.maximum(delays, np.maximum(np.roll(delays, 1), np.roll(delays, -1)))
    worst = int(np.argmax(costs))
    # The stall extends from its costliest probe, in both directions, until delays are usual again.
    # A delay is usual if it is at most five medians, or a hundredth of the stall's peak.
    limit = max(5 * np.nanmedian(log.delays), np.nan_to_num(nearby_max[worst], posinf=0) / 100)
    usual = np.flatnonzero(nearby_max <= limit)
    start = usual[usual <= worst].max(initial=-1) + 1
    stop = usual[usual >= worst].min(initial=len(delays))
    if not np.isfinite(costs).all():  # A share of an infinite penalty has no meaning.
        return None
    share = costs[start : stop + 1].sum() / (costs.sum() or 1)
    if share <= 0.5 or not 0 < stop - start <= len(delays) / 4:
        return None
    outside = (np.arange(len(delays)) < start) | (np.arange(len(delays)) >= stop)
    return Stall(outside, float(share), int(start + np.argmax(delays[start:stop]) + 1))


def pause_warnings(times: Array, pace: float) -> list[str]:
    """Warn if pauses in the logging fill more than a tenth of the log's time."""
    gaps = np.diff(times)
    share = gaps[gaps > _PAUSE_IN_PACES * pace].sum() / gaps.sum()
    if share <= 0.1:
        return []
    return [
        f"no probe was sent for {share:.0%} of the time, and the replay assumes that the delay "
        "after each pause held throughout it; cut the log at the pause, or give --interval"
    ]


def drift_warnings(delays: Array) -> list[str]:
    """Warn if the mean delays of the backtest's blocks differ by over 50%, beyond noise.

    The longest tenth of the delays are capped first, so that a stall does not count as drift.
    """
    capped = np.minimum(delays, np.quantile(delays, 0.9))
    means = [float(block.mean()) for block in np.array_split(capped, FOLDS + 1)]
    # Six standard errors of a block's mean is more than independent delays would spread them.
    noise = 6 * capped.std() / math.sqrt(len(capped) / len(means))
    if max(means) <= 1.5 * min(means) or max(means) - min(means) <= noise:
        return []
    return [
        f"the delays drift: their typical size ranges from {min(means):.3g} to {max(means):.3g} "
        "along the log, so earlier delays are a poor guide to later ones"
    ]


def unsuitable_pace(
    trace: Trace, log: Replay, backtest_passes: bool, replay_was_chosen: bool
) -> Inconclusive | None:
    """Check whether the probes were too far apart, or need a clock that the log lacks.

    `replay_was_chosen` says that the user named the kind of replay. A log without a clock is then
    accepted, on the user's word that each probe awaited the previous reply.
    """
    lag_correlation, mean = correlation(trace.delays), float(trace.delays.mean())
    if not isinstance(log, ClockReplay):
        if replay_was_chosen or lag_correlation <= STRONG_CORRELATION:
            return None
        return Inconclusive(
            f"the delays are strongly correlated ({lag_correlation:.2f}), and without "
            "timestamps a slow period cannot be told from a series of slow packets",
            "give the time between probes with --interval, or log timestamps, as ping -D does; if "
            "each probe was sent only after the previous reply (ping does not do that), pass "
            "--replay sequence",
        )
    is_unclear = trace.pace > FAR_APART * mean
    may_hide_gain = trace.pace > mean / 2 and lag_correlation < SOME_CORRELATION
    if may_hide_gain and not (is_unclear or backtest_passes):
        # On the clock, updates between two probes all get the same delay, which hides any gain.
        # The answer is unclear if waiting would pay when each update gets a new delay.
        recent = DelayPairs.from_delays(trace.delays[-_MAX_SEQUENCE_DELAYS:])
        is_unclear = backtest(SequenceReplay(recent, log.goal)).passes
    if not is_unclear:
        return None
    return Inconclusive(
        f"the probes are {_format_time(trace.pace, trace)} apart and the mean delay is "
        f"{_format_time(mean, trace)}, so the log cannot show how the delay changes between "
        "updates that are sent back to back",
        how_to_log_faster(trace),
    )


def how_to_log_faster(trace: Trace) -> str:
    """Tell the user how to take a log whose probes are frequent enough for advice.

    It asks for four probes in each mean delay, over the time of 10,000 back-to-back updates.
    """
    mean = float(trace.delays.mean())
    return (
        f"send a probe every {_format_time(mean / 4, trace)} or faster, without awaiting "
        "replies and with timestamps (ping -D -i), for at least "
        f"{_format_time(10_000 * mean, trace)}; or compare senders on the live connection with "
        f"{TRIAL_COMMAND}"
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
