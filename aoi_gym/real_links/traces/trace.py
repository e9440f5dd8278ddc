"""What a reader returns, and the units of time that it knows."""

import math
import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from aoi_gym.common.aliases import Array, Json
from aoi_gym.common.checks import check_number
from aoi_gym.common.errors import InputError, short_repr

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0}

_SPELLINGS = {
    "ns": "nsec nanos nanosecond nanoseconds",
    "us": "\u00b5s \u03bcs usec usecs micros microsecond microseconds",
    "ms": "msec msecs millis millisecond milliseconds \u043c\u0441",
    "s": "sec secs second seconds",
    "min": "minute minutes",
}
UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in [unit, *words.split()]}


@dataclass(frozen=True)
class Lines:
    """What became of a log's lines, blank ones apart."""

    used: int = 0
    lost: int = 0  #: a loss that shows only as a gap in the numbering has no line
    skipped: int = 0  #: not understood, or left out
    framing: int = 0  #: titles, headers, comments and summaries
    example: str | None = None  #: of a skipped one, with its number

    @classmethod
    def of(cls, lines: list[str], used: int, lost: int, skipped: list[int]) -> "Lines":
        """`skipped` holds line numbers."""
        written = sum(1 for line in lines if line and not line.isspace())
        example = f"line {skipped[0]}: {lines[skipped[0] - 1].strip()[:80]}" if skipped else None
        return cls(used, lost, len(skipped), max(written - used - lost - len(skipped), 0), example)


@dataclass(frozen=True)
class Trace:
    """Measured delays in the order of sending, and how they were read."""

    delays: Array = field(repr=False)  #: of the probes that arrived
    lost: int
    unit: str | None  #: None if neither the file nor the caller names one
    format: str  #: "ping", "numbers", "table" or "json"
    column: str | None = None
    notes: tuple[str, ...] = ()  #: whatever the reader had to decide, or left out
    probes: Array | None = field(default=None, repr=False)  #: every probe's delay; NaN if lost
    send_times: Array | None = field(default=None, repr=False)  #: of each probe, from 0, in `unit`
    clock: str | None = None  #: where those came from
    lines: Lines = Lines()

    @classmethod
    def of(cls, probes: Array, unit: str | None, format: str, **more: Any) -> "Trace":
        arrived = ~np.isnan(probes)
        return cls(probes[arrived], int((~arrived).sum()), unit, format, probes=probes, **more)

    @property
    def pace(self) -> float:
        """The usual time from one probe to the next, or NaN with no clock."""
        if self.send_times is None or len(self.send_times) < 2:
            return math.nan
        gaps = np.diff(self.send_times)
        return float(gaps[gaps <= np.quantile(gaps, 0.99, method="higher")].mean())

    def at_interval(self, interval: float | str) -> "Trace":
        """With probes sent that far apart, whatever clock it had."""
        probes = self.delays if self.probes is None else self.probes
        times = duration("interval", interval, self.unit) * np.arange(len(probes))
        return replace(self, probes=probes, send_times=times, clock="the interval given")

    def summary(self) -> Json:
        """The count, the mean, the tail, and the correlation of one delay with the next."""
        last, following = self.delays[:-1], self.delays[1:]
        varies = len(last) > 2 and min(np.ptp(last), np.ptp(following)) > 1e-100
        median, p99, longest = np.quantile(self.delays, [0.5, 0.99, 1]).tolist()
        return {
            "samples": len(self.delays),
            "mean": float(self.delays.mean()),
            "median": median,
            "p99": p99,
            "max": longest,
            "correlation": float(np.corrcoef(last, following)[0, 1]) if varies else math.nan,
        }


def factor(source: str, target: str) -> float:
    """What turns a number of `source` units into `target` units."""
    return float(f"{SECONDS[source] / SECONDS[target]:.12g}")


def duration(name: str, given: float | str, unit: str | None) -> float:
    """A positive time in `unit`, from a number in that unit or from text such as "0.2s"."""
    if not isinstance(given, str):
        return check_number(name, given, above=0, at_most=1e30)
    found = re.fullmatch(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(\w*)\s*", given.lower())
    if not found or (found[2] and found[2] not in UNITS):
        raise InputError(f"cannot read the {name} {short_repr(given)}; write it as 200 or 0.2s")
    if found[2] and unit is None:
        raise InputError(f"the {name} has a unit but the log has none; name the log's with --unit")
    scale = factor(UNITS[found[2]], unit) if found[2] and unit else 1.0
    return duration(name, float(found[1]) * scale, unit)
