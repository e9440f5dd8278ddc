"""Read one column of timestamps as a clock, or subtract two columns to get delays."""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal

import numpy as np

from aoi_gym.common.aliases import Array
from aoi_gym.common.errors import InputError
from aoi_gym.real_links.traces import cells, clocks
from aoi_gym.real_links.traces.trace import unit_factor


def read(
    column: list[str], lines: Sequence[int], stated: str | None, delimiter: str | None
) -> tuple[Array, str | None]:
    """Parse a column of timestamps. `stated` is the unit in its title, if there is one.

    Quick parsers for plain numbers and ISO dates are tried before the general one.

    Returns:
        The times with NaN where one is missing, and their unit if it is known.
    """
    with suppress(ValueError):
        values = np.array(column, dtype=float)
        return values, stated or clocks.epoch_unit(float(np.median(np.nan_to_num(values))))
    if all(cell[4:5] == "-" for cell in column[:100]):  # The cells start as 2026-03-01 does.
        # NumPy warns when it converts a time zone to UTC, which is what is wanted here.
        with suppress(ValueError, OverflowError), warnings.catch_warnings(action="ignore"):
            moments = np.array(column, dtype="datetime64[us]")
            return (moments - moments[0]) / np.timedelta64(1, "s"), "s"
    with suppress(InputError):
        timestamps, kinds = cells.parse_timestamps(column, lines, delimiter)
        values = np.array([math.nan if value is None else float(value) for value in timestamps])
        unit = _timestamp_unit(timestamps, kinds, stated)
        return clocks.unwrap_midnight(values) if "daily" in kinds else values, unit
    # The dates are in an unknown format, but the times of day are enough for a clock.
    return clocks.unwrap_midnight(np.array([clocks.time_of_day(cell[:48]) for cell in column])), "s"


def differences(
    pair: list[list[str]],
    lines: Sequence[int],
    stated: list[str | None],
    unit: str | None,
    delimiter: str | None,
) -> tuple[Array, str | None, Array]:
    """Compute delays from a `pair` of columns with the send times and the receive times.

    The subtraction uses decimals, because a float cannot hold a Unix time to the nanosecond.
    `stated` holds the units in the two titles, and `unit` is the one that the user asked for.

    Returns:
        The delays, their unit if it is known, and the send times in that unit.
    """
    sent, send_kinds = cells.parse_timestamps(pair[0], lines, delimiter, paired_cells=pair[1])
    received, kinds = cells.parse_timestamps(pair[1], lines, delimiter, paired_cells=pair[0])
    units = [
        _timestamp_unit(sent, send_kinds, stated[0]),
        _timestamp_unit(received, kinds, stated[1]),
    ]
    kinds |= send_kinds
    if len(kinds) > 1 or (all(units) and units[0] != units[1]):
        raise InputError(
            "the timestamps differ in their units, or in having dates or time zones; write all "
            "send and receive times in one format"
        )
    stamp_unit = units[0] or units[1]
    is_clock = bool(kinds & {"zoned", "local", "daily"})
    # The delays are in the unit that the user asked for, or else in that of the titles, or else in
    # ms. If the timestamps' own unit is unknown too, they are left as they are.
    target = unit or (None if is_clock else stated[0] or stated[1]) or (stamp_unit and "ms")
    scale = Decimal(repr(unit_factor(stamp_unit, target))) if stamp_unit and target else Decimal(1)

    def delay(send: Decimal | None, receive: Decimal | None) -> float:
        if send is None or receive is None:
            return math.nan
        elapsed = receive - send
        if kinds == {"daily"} and elapsed < -clocks.DAY / 2:  # The reply came after midnight.
            elapsed += Decimal(clocks.DAY)
        return float(elapsed * scale)

    values = np.array(list(map(delay, sent, received)))
    if (values < 0).any():
        raise InputError(
            f"line {lines[int(np.argmax(values < 0))]}: a negative delay, received before it was "
            "sent; check the clocks, or the order in --column SEND,RECEIVE"
        )
    origin = next((send for send in sent if send is not None), Decimal(0))
    times = np.array([math.nan if send is None else float(send - origin) for send in sent])
    if kinds == {"daily"}:
        times = clocks.unwrap_midnight(times)
    return values, target, float(scale) * times


def _timestamp_unit(times: list[Decimal | None], kinds: set[str], stated: str | None) -> str | None:
    """Infer a column's unit from its cells, or else its title, or else the size of a Unix time.

    `kinds` holds the kinds of the cells. Those of clock times, which have been converted to
    seconds, are "zoned", "local" and "daily". The kind of a number is its unit, or "" without one.
    """
    if kinds & {"zoned", "local", "daily"}:
        return "s"
    first = next(filter(None, times), Decimal(0))
    unit_in_cells = max(kinds, default="")  # Any unit's name sorts after "".
    return unit_in_cells or stated or clocks.epoch_unit(float(first))
