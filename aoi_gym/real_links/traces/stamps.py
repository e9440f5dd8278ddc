"""Columns of timestamps: one as a clock, or two as delays."""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal

import numpy as np

from aoi_gym.common.aliases import Array
from aoi_gym.common.errors import InputError
from aoi_gym.real_links.traces import cells, clocks
from aoi_gym.real_links.traces.trace import factor


def read(
    column: list[str], lines: Sequence[int], stated: str | None, delimiter: str | None
) -> tuple[Array, str | None]:
    """Times, with NaN where one is missing, and their unit if it is known."""
    with suppress(ValueError):
        values = np.array(column, dtype=float)
        return values, stated or clocks.epoch_unit(float(np.median(np.nan_to_num(values))))
    if all(cell[4:5] == "-" for cell in column[:100]):
        with (
            suppress(ValueError, OverflowError),
            warnings.catch_warnings(action="ignore"),
        ):  # of zones
            moments = np.array(column, dtype="datetime64[us]")
            return (moments - moments[0]) / np.timedelta64(1, "s"), "s"
    with suppress(InputError):
        exact, kinds = cells.instants(column, lines, delimiter)
        values = np.array([math.nan if value is None else float(value) for value in exact])
        unit = _unit(exact, kinds, stated)
        return clocks.across_midnight(values) if "daily" in kinds else values, unit
    # The pace does not depend on how the date is spelled.
    return clocks.across_midnight(np.array([clocks.time_of_day(c[:48]) for c in column])), "s"


def differences(
    both: list[list[str]],
    lines: Sequence[int],
    stated: list[str | None],
    unit: str | None,
    delimiter: str | None,
) -> tuple[Array, str | None, Array]:
    """Receive minus send, its unit, and the send times in it. Epochs overflow a float."""
    sent, send_kinds = cells.instants(both[0], lines, delimiter, beside=both[1])
    received, kinds = cells.instants(both[1], lines, delimiter, beside=both[0])
    units = [_unit(sent, send_kinds, stated[0]), _unit(received, kinds, stated[1])]
    kinds |= send_kinds
    if len(kinds) > 1 or (all(units) and units[0] != units[1]):
        raise InputError("the timestamps are of several kinds, zones or units; make them alike")
    own = units[0] or units[1]
    is_clock = bool(kinds & {"zoned", "local", "daily"})
    target = unit or (None if is_clock else stated[0] or stated[1]) or (own and "ms")
    scale = Decimal(repr(factor(own, target))) if own and target else Decimal(1)

    def delay(send: Decimal | None, receive: Decimal | None) -> float:
        if send is None or receive is None:
            return math.nan
        past_midnight = kinds == {"daily"} and receive - send < -43_200
        return float((receive - send + 86_400 * past_midnight) * scale)

    values = np.array(list(map(delay, sent, received)))
    if (values < 0).any():
        raise InputError(
            f"line {lines[int(np.argmax(values < 0))]}: a negative delay, received before it was "
            "sent; check the clocks, or the order in --column SEND,RECEIVE"
        )
    origin = next((send for send in sent if send is not None), Decimal(0))
    times = np.array([math.nan if send is None else float(send - origin) for send in sent])
    return (
        values,
        target,
        float(scale) * (clocks.across_midnight(times) if kinds == {"daily"} else times),
    )


def _unit(times: list[Decimal | None], kinds: set[str], stated: str | None) -> str | None:
    """Of one column of timestamps: from its cells, else its header, else the size of an epoch."""
    if kinds & {"zoned", "local", "daily"}:
        return "s"
    first = next(filter(None, times), Decimal(0))
    return max(kinds, default="") or stated or clocks.epoch_unit(float(first))
