"""When each probe was sent, from timestamps that may be coarse, missing or taken on arrival."""

import re

import numpy as np

from aoi_gym.common.aliases import Array, Mask

DAY = 86_400.0

_TIME_OF_DAY = re.compile(
    r"(?:(?<=\dT)|(?<![\w:]))(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?)(?![\d:])(?: ?([AP])M)?", re.I
)
_EPOCH_UNITS = {9: "s", 12: "ms", 15: "us", 18: "ns"}  # by the power of ten


def time_of_day(text: str) -> float:
    """In seconds, whatever date is beside it; NaN if the text holds none."""
    found = _TIME_OF_DAY.search(text)
    if not found:
        return np.nan
    hours = int(found[1]) % 12 + 12 * (found[4] in "Pp") if found[4] else int(found[1])
    return 3600 * hours + 60 * int(found[2]) + float(found[3].replace(",", "."))


def across_midnight(seconds: Array) -> Array:
    known, seconds = ~np.isnan(seconds), seconds.copy()
    seconds[known] = np.unwrap(seconds[known], period=DAY)
    return seconds


def epoch_unit(value: float) -> str | None:
    """The unit in which this number is a date between 2001 and 2065, if there is one."""
    if not 1e9 <= value < 3e18:
        return None
    power = int(np.log10(value))
    return _EPOCH_UNITS.get(power) if value < 3 * 10.0**power else None


def send_times(stamps: Array, delays: Array, on_arrival: bool | None) -> Array | None:
    """From a stamp or NaN for each probe, in the delays' unit. None if they make no clock.

    Stamps that may be of either end count as arrivals if that shows a far steadier pace.
    """
    known = np.isfinite(stamps)
    if known.sum() < 2 or not np.ptp(stamps[known]):
        return None
    stamps = stamps - stamps[known].min()
    sent = stamps - delays
    if on_arrival is None:
        both = np.isfinite(sent)
        on_arrival = both.sum() > 2 and _unevenness(sent, both) < 0.3 * _unevenness(stamps, both)
    tick = _tick(stamps[known])
    if on_arrival and np.isfinite(sent).sum() > 1:
        # Within a coarse tick, taking off the delay would only add noise.
        stamps = np.where(delays < tick, stamps, sent)
    times = _filled(stamps)
    if tick:
        times = _spread(times, tick)
    return times - times.min()


def _unevenness(times: Array, known: Mask) -> float:
    gaps = np.diff(times[known]) / np.diff(np.flatnonzero(known))
    return float(np.mean(abs(gaps - np.median(gaps))))


def _tick(stamps: Array) -> float:
    """The stamps' resolution, if it is too coarse for the pace; else 0."""
    gaps = abs(np.diff(stamps))
    tick = gaps[gaps > 0].min()
    is_whole = np.allclose(gaps / tick, np.round(gaps / tick), rtol=0, atol=1e-3)
    return (
        float(tick) if is_whole and np.ptp(gaps) > tick / 2 and np.median(gaps) < 4 * tick else 0.0
    )


def _filled(times: Array) -> Array:
    """Probes with no time of their own are evenly spaced between their neighbours."""
    places = np.flatnonzero(np.isfinite(times))
    pace = (times[places[-1]] - times[places[0]]) / (places[-1] - places[0])
    every = np.arange(len(times))
    between = np.interp(every, places, times[places] - pace * places) + pace * every
    return np.where(np.isfinite(times), times, between)


def _spread(times: Array, tick: float) -> Array:
    """A steady pace if one fits the stamps; else the probes of a tick are spread over it."""
    every = np.arange(len(times))
    steady = np.polyval(np.polyfit(every, times, 1), every)
    _, group, sizes = np.unique(times, return_inverse=True, return_counts=True)
    if abs(steady - times).max() <= 0.6 * tick and (len(sizes) > 20 or sizes.max() == 1):
        return steady
    order = np.argsort(group, kind="stable")
    rank = np.empty(len(times))
    rank[order] = every - (np.cumsum(sizes) - sizes).repeat(sizes)
    # The first tick and the last are only partly in the log.
    room = sizes.astype(float)
    if len(sizes) > 2:
        room[[0, -1]] = np.maximum(sizes[[0, -1]], sizes[[1, -2]])
        rank[group == 0] += room[0] - sizes[0]
    return times + tick * rank / room[group]
