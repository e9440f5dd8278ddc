"""Work out when each probe was sent, from timestamps that are imperfect.

A timestamp may be missing, may have been taken when the reply arrived, or may be so coarse that
many probes share it. One step of a coarse clock, such as a whole second, is called a tick.
"""

import re

import numpy as np

from aoi_gym.common.aliases import Array, Mask

DAY = 86_400.0

# A time such as "9:05:01", "09:05:01.25 PM", or the end of "2026-03-01T09:05:01".
_TIME_OF_DAY = re.compile(
    r"(?:(?<=\dT)|(?<![\w:]))(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?)(?![\d:])(?: ?([AP])M)?", re.I
)
# A longer jump in the time of day is taken for rows that are out of order around midnight.
_MAX_PAUSE = 23 * 3600
# The unit of a Unix timestamp, by its power of ten.
_EPOCH_UNITS = {9: "s", 12: "ms", 15: "us", 18: "ns"}
# Timestamps are arrivals if subtracting the delays leaves less than this share of their unevenness.
_ARRIVAL_UNEVENNESS = 0.3
# Rounding moves a timestamp by up to half a tick. This allows a little more, for jitter.
_MAX_TICK_ERROR = 0.6
# With more ticks than this, a straight line that fits them all is no coincidence.
_ENOUGH_TICKS = 20


def time_of_day(text: str) -> float:
    """Return the first time of day in a text as seconds since midnight, or NaN if it has none."""
    found = _TIME_OF_DAY.search(text)
    if not found:
        return np.nan
    hours, minutes, seconds = int(found[1]), int(found[2]), float(found[3].replace(",", "."))
    if am_or_pm := found[4]:
        hours = hours % 12 + (12 if am_or_pm in "Pp" else 0)
    return 3600 * hours + 60 * minutes + seconds


def unwrap_midnight(seconds: Array) -> Array:
    """Make times of day continue past midnight, by adding or subtracting whole days.

    Without dates, the length of a step between two rows is known only up to whole days. It is
    taken to be the shortest possible, unless the rows show a long pause within one day, as from
    08:00 to 21:00. The log may run forwards or backwards in time.
    """
    known, seconds = ~np.isnan(seconds), seconds.copy()
    steps = np.diff(seconds[known], prepend=seconds[known][:1])
    direction = -1 if (steps < 0).sum() > (steps > 0).sum() else 1
    is_long_pause = (direction * steps > DAY / 2) & (direction * steps < _MAX_PAUSE)
    # np.unwrap shortens every step of over half a day, so the long pauses get their day back.
    seconds[known] = np.unwrap(seconds[known], period=DAY)
    seconds[known] += direction * DAY * np.cumsum(is_long_pause)
    return seconds


def epoch_unit(value: float) -> str | None:
    """Return the unit that makes a number a Unix time from 2001 to 2065, if there is one."""
    if not 1e9 <= value < 3e18:
        return None
    power = int(np.log10(value))
    return _EPOCH_UNITS.get(power) if value < 3 * 10.0**power else None


def send_times(stamps: Array, delays: Array, on_arrival: bool | None) -> Array | None:
    """Estimate the send time of every probe, counted from the earliest.

    Args:
        stamps: Each probe's timestamp in the unit of the delays, or NaN if it has none.
        delays: Each probe's delay, or NaN if it was lost.
        on_arrival: Whether the timestamps were taken when the replies arrived. With None, they
            are taken as arrivals if that makes the sends much more evenly spaced.

    Returns:
        The send times, or None if there are fewer than two distinct timestamps.
    """
    known = np.isfinite(stamps)
    if known.sum() < 2 or not np.ptp(stamps[known]):
        return None
    stamps = stamps - stamps[known].min()
    sent = stamps - delays
    if on_arrival is None:
        both = np.isfinite(sent)
        on_arrival = both.sum() > 2 and (
            _unevenness(sent, both) < _ARRIVAL_UNEVENNESS * _unevenness(stamps, both)
        )
    tick = _coarse_resolution(stamps[known])
    if on_arrival and np.isfinite(sent).sum() > 1:
        # Within a coarse tick, taking off the delay would only add noise.
        stamps = np.where(delays < tick, stamps, sent)
    times = _interpolate_missing(stamps)
    if tick:
        steady = _steady_times(times, tick)
        times = _spread_within_ticks(stamps, tick) if steady is None else steady
    return times - times.min()


def _unevenness(times: Array, known: Mask) -> float:
    """Return the mean absolute deviation of the time per probe from its median."""
    gaps = np.diff(times[known]) / np.diff(np.flatnonzero(known))
    return float(np.mean(abs(gaps - np.median(gaps))))


def _coarse_resolution(stamps: Array) -> float:
    """Return the length of a tick if it is too coarse to time the probes, and otherwise 0."""
    gaps = abs(np.diff(stamps))
    tick = gaps[gaps > 0].min()
    are_whole_ticks = np.allclose(gaps / tick, np.round(gaps / tick), rtol=0, atol=1e-3)
    gaps_vary = np.ptp(gaps) > tick / 2
    # With four or more ticks between probes, rounding changes a gap by only a small share.
    gaps_are_few_ticks = np.median(gaps) < 4 * tick
    return float(tick) if are_whole_ticks and gaps_vary and gaps_are_few_ticks else 0.0


def _interpolate_missing(times: Array) -> Array:
    """Fill in missing times evenly between their neighbours, and at the mean pace at the ends."""
    known = np.flatnonzero(np.isfinite(times))
    pace = (times[known[-1]] - times[known[0]]) / (known[-1] - known[0])
    indices = np.arange(len(times))
    # np.interp is constant beyond the ends, so the trend is removed first and added back after.
    estimates = np.interp(indices, known, times[known] - pace * known) + pace * indices
    return np.where(np.isfinite(times), times, estimates)


def _steady_times(times: Array, tick: float) -> Array | None:
    """Return evenly spaced times that round to these coarse ones, or None if that is doubtful."""
    indices = np.arange(len(times))
    steady = np.polyval(np.polyfit(indices, times, 1), indices)
    if not abs(steady - times).max() <= _MAX_TICK_ERROR * tick:
        return None
    # If no probes share a tick, there is nothing to spread, so the line is the only refinement.
    ticks = len(np.unique(times))
    return steady if ticks > _ENOUGH_TICKS or ticks == len(times) else None


def _spread_within_ticks(stamps: Array, tick: float) -> Array:
    """Spread the probes that share a timestamp evenly over its tick, and fill in missing times."""
    # A probe without a timestamp belongs to a tick if the probes on both sides of it do. Any other
    # is placed last, between its neighbours' final times, so that it keeps its place in the order.
    known = np.flatnonzero(np.isfinite(stamps))
    times = np.interp(np.arange(len(stamps)), known, stamps[known], left=np.nan, right=np.nan)
    in_a_tick = np.isin(times, stamps[known])
    times[in_a_tick] += _offsets_in_tick(times[in_a_tick], tick)
    return _interpolate_missing(np.where(in_a_tick, times, np.nan))


def _offsets_in_tick(stamps: Array, tick: float) -> Array:
    """Return how long after its timestamp each probe was sent, if they were evenly spaced."""
    _, group, sizes = np.unique(stamps, return_inverse=True, return_counts=True)
    order = np.argsort(group, kind="stable")
    rank = np.empty(len(stamps))  # Each probe's position among those of its tick.
    rank[order] = np.arange(len(stamps)) - (np.cumsum(sizes) - sizes).repeat(sizes)
    # The capacity is the number of probes that a whole tick would hold. The first tick and the
    # last are only partly in the log, so they take the capacity of their neighbours.
    capacity = sizes.astype(float)
    if len(sizes) > 2:
        capacity[[0, -1]] = np.maximum(sizes[[0, -1]], sizes[[1, -2]])
        rank[group == 0] += capacity[0] - sizes[0]
    return tick * rank / capacity[group]
