"""The `Trace` that every reader returns, and the units of time that the readers know."""

import math
import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from aoi_gym.common.aliases import Array, Json
from aoi_gym.common.checks import check_number
from aoi_gym.common.errors import InputError, short_repr

# The length of each unit in seconds.
SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0}

_SPELLINGS = {
    "ns": "nsec nanos nanosecond nanoseconds",
    "us": "\u00b5s \u03bcs usec usecs micros microsecond microseconds",
    "ms": "msec msecs millis millisecond milliseconds \u043c\u0441",
    "s": "sec secs second seconds",
    "min": "minute minutes",
}
# Maps every spelling of a unit to its key in SECONDS.
UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in [unit, *words.split()]}


@dataclass(frozen=True)
class LineCounts:
    """How many of a log's lines were used for what. Blank lines are not counted.

    Attributes:
        used: Lines that gave a delay.
        lost: Lines that report a lost probe. A gap in the sequence numbers has no line.
        skipped: Lines that were not understood, or were filtered out.
        framing: Titles, headers, comments and summaries.
        example: The number and text of the first skipped line, if there is one.
    """

    used: int = 0
    lost: int = 0
    skipped: int = 0
    framing: int = 0
    example: str | None = None

    @classmethod
    def of(cls, lines: list[str], used: int, lost: int, skipped: list[int]) -> "LineCounts":
        """Count `lines`, given the line numbers (from 1) of those that were `skipped`."""
        not_blank = sum(1 for line in lines if line and not line.isspace())
        framing = max(not_blank - used - lost - len(skipped), 0)
        example = f"line {skipped[0]}: {lines[skipped[0] - 1].strip()[:80]}" if skipped else None
        return cls(used, lost, len(skipped), framing, example)


@dataclass(frozen=True)
class Trace:
    """The delays in a log, in the order of sending, and a record of how they were read.

    `read_trace` returns one, and `advise` takes one. A probe is one packet or request whose delay
    was measured. The trace has a clock if it is known when each probe was sent.

    Attributes:
        delays: The delays of the probes that arrived.
        lost: The number of probes that did not arrive.
        unit: The unit of all times, such as "ms". It is None if neither the file nor the caller
            names one.
        format: "ping", "numbers", "table" or "json".
        column: The title of the column that held the delays, if the log is a table.
        notes: Sentences about what the reader had to decide or leave out.
        probes: The delay of every probe, with NaN for a lost one.
        send_times: When each of `probes` was sent, starting at 0, or None if there is no clock.
        clock: Where the send times came from, in words.
        lines: The numbers of lines that were `used`, `lost`, `skipped` or only `framing`, such
            as headers, and an `example` of a skipped line.

    Example:
        >>> trace = aoi_gym.Trace.of(np.array([20.0, np.nan, 30.0]), "ms", "numbers")
        >>> trace.delays.tolist(), trace.lost
        ([20.0, 30.0], 1)
        >>> trace.at_interval("0.2s").pace
        200.0
    """

    delays: Array = field(repr=False)
    lost: int
    unit: str | None
    format: str
    column: str | None = None
    notes: tuple[str, ...] = ()
    probes: Array | None = field(default=None, repr=False)
    send_times: Array | None = field(default=None, repr=False)
    clock: str | None = None
    lines: LineCounts = LineCounts()

    @classmethod
    def of(cls, probes: Array, unit: str | None, format: str, **more: Any) -> "Trace":
        """Build a trace from the delays of all probes.

        Args:
            probes: The delay of every probe, with NaN for a lost one.
            unit: The unit of the delays, or None if it is unknown.
            format: The kind of log that they came from.
            **more: Any other attributes, such as `send_times`.

        Returns:
            The trace, with `delays` and `lost` filled in.
        """
        arrived = ~np.isnan(probes)
        return cls(probes[arrived], int((~arrived).sum()), unit, format, probes=probes, **more)

    @property
    def pace(self) -> float:
        """The mean time between probes without the longest 1% of gaps, or NaN with no clock."""
        if self.send_times is None or len(self.send_times) < 2:
            return math.nan
        gaps = np.diff(self.send_times)
        return float(gaps[gaps <= np.quantile(gaps, 0.99, method="higher")].mean())

    def at_interval(self, interval: float | str) -> "Trace":
        """Return a copy whose probes were sent at a fixed interval, replacing any clock.

        Args:
            interval: A number in the trace's unit, or text with a unit, such as "0.2s".

        Returns:
            The new trace.

        Raises:
            InputError: If the interval is not positive, or has a unit while the trace has none.
        """
        probes = self.delays if self.probes is None else self.probes
        times = duration("interval", interval, self.unit) * np.arange(len(probes))
        return replace(self, probes=probes, send_times=times, clock="the interval given")

    def summary(self) -> Json:
        """Compute statistics of the delays.

        Returns:
            A dictionary with the keys "samples", "mean", "median", "p99", "max" and
            "correlation". The last is between each delay and the next, and is NaN if there are
            fewer than four delays or they do not vary.
        """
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


def unit_factor(source: str, target: str) -> float:
    """Return the multiplier that converts a time from the unit `source` to the unit `target`."""
    # Rounding makes the ratio an exact power of ten, and not 999.9999999999999.
    return float(f"{SECONDS[source] / SECONDS[target]:.12g}")


def duration(name: str, given: float | str, unit: str | None) -> float:
    """Convert a number in `unit`, or text such as "0.2s", to a positive time in `unit`.

    `name` is what error messages call the value.
    """
    if not isinstance(given, str):
        return check_number(name, given, above=0, at_most=1e30)
    found = re.fullmatch(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(\w*)\s*", given.lower())
    if not found or (found[2] and found[2] not in UNITS):
        raise InputError(f"cannot read the {name} {short_repr(given)}; write it as 200 or 0.2s")
    number, given_unit = found.groups()
    if given_unit and unit is None:
        raise InputError(
            f"the {name} has a unit but the log has none; name the log's unit with --unit"
        )
    scale = unit_factor(UNITS[given_unit], unit) if given_unit and unit else 1.0
    return duration(name, float(number) * scale, unit)
