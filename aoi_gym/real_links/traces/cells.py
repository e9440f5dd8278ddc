"""Cells as numbers, losses and timestamps, however a spreadsheet or a locale spelled them."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from decimal import Decimal
from itertools import chain

import numpy as np

from aoi_gym.common.aliases import Array
from aoi_gym.common.errors import InputError, short_repr
from aoi_gym.real_links.traces.trace import UNITS, factor

_FAILURE = re.compile(
    r"lost|loss|drop(ped)?|fail(ed)?|unreachable|no (reply|response)|(request )?timed?[ _-]?out\.?",
    re.I,
)
SHEET_ERROR = r"#(?:N/A|NV|DIV/0!|VALUE!|WERT!|NUM!|REF!|NAME\?)"
ABSENT = "\u2205"
"""The cell of a key that a JSON record lacks."""

_LOSS = re.compile(
    r"|-+|[*?\u2013\u2014\u2205]|n/?a|<na>|n\.a\.|na[nt]|null|none|nil|\+?inf(inity)?|missing|err(or)?|"
    rf"{SHEET_ERROR}|{_FAILURE.pattern}",
    re.I,
)
_NUMBER = re.compile(
    r"([<+\u2212-]?)((?:\d|[.,]\d)(?:[\d.,]|['\u2019\u00a0\u202f ](?=\d{3}(?!\d)))*+"
    rf"(?:e[+-]?\d{{1,3}})?)\s*({'|'.join(UNITS)})?",
    re.I,
)
_CLOCK = re.compile(
    r"(?:(\d{4}[-/.]\d\d[-/.]\d\d|\d\d?[-/.]\d\d?[-/.]\d{4})(?:T|,? ))?"
    r"(\d\d?:\d\d:\d\d)(?:[.,](\d{1,12}))?"
    r" ?(Z|UTC|[+-][\d:]{2,5})?",
    re.I,
)
_SPACERS = str.maketrans("", "", "'\u2019\u00a0\u202f ")


def is_failure(cell: str) -> bool:
    return bool(_FAILURE.fullmatch(cell))


def is_loss(cell: str) -> bool:
    return bool(_LOSS.fullmatch(cell))


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def is_clock(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(cell))


def delays(
    cells: Sequence[str], lines: Sequence[int], unit: str | None, delimiter: str | None
) -> tuple[Array, str | None, list[str]]:
    """A column's delays with NaN for a loss, their unit, and notes. `unit` is the header's."""
    notes: list[str] = []
    values = None
    if delimiter != ";":  # where even a plain 1.234 may mean 1234
        with suppress(ValueError):
            values = np.array(cells, dtype=float)
    if values is None or np.isinf(values).any():
        digits, signs, units, notes = _spelled(cells, lines, delimiter)
        used = Counter(filter(None, map(units.get, cells)))
        if len(used) > 1 and not unit and (bare := next((c for c in digits if not units[c]), None)):
            raise _at(cells, lines, bare, "has no unit, among cells in several; give it one")
        unit = unit or next((name for name, _ in used.most_common(1)), None)
        scales = {name: factor(name, unit) for name in used if unit} | {"": 1.0}
        known = {cell: float(digits[cell]) * signs[cell] * scales[units[cell]] for cell in digits}
        values = np.array([known.get(cell, np.nan) for cell in cells])
    if (values < 0).any():
        problem = "is a negative delay; if it marks a loss pass it to --lost, else check the clocks"
        raise _at(cells, lines, cells[int(np.argmax(values < 0))], problem)
    return values + 0.0, unit, notes


def instants(
    cells: Sequence[str], lines: Sequence[int], delimiter: str | None, beside: Sequence[str] = ()
) -> tuple[list[Decimal | None], set[str]]:
    """A column's timestamps, exactly, with None for a loss; and the kinds among them.

    A kind is a unit, "" for a bare number, or "zoned", "local" or "daily" for a clock's seconds.
    The dates `beside` these are written the same way, and may show whether the day comes first.
    """
    if not any(map(is_clock, cells[:1000])):
        if all(map(str.isdecimal, cells)):
            return list(map(Decimal, cells)), {""}
        digits, signs, units, _ = _spelled(cells, lines, delimiter)
        values = [
            Decimal(digits[c]) * int(np.sign(signs[c])) if c in digits else None for c in cells
        ]
        return values, set(units.values())
    values, kinds, seconds = [], set(), {}
    every = chain(cells, beside)
    dates = _iso_dates({clock[1] for clock in map(_CLOCK.fullmatch, every) if clock and clock[1]})
    for cell in cells:
        if clock := _CLOCK.fullmatch(cell):
            day, time, fraction, zone = clock.groups()
            key = (day, time, zone)
            if key not in seconds:
                date = dates[day] if day else "1970-01-01"
                offset = (zone or "").upper().replace("UTC", "Z")
                try:
                    moment = datetime.fromisoformat(f"{date}T{time:0>8}{offset}")
                except ValueError:
                    raise _at(cells, lines, cell, "is not a valid time") from None
                seconds[key] = int(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
                kinds.add("daily" if not day else "zoned" if zone else "local")
            values.append(seconds[key] + Decimal(f"0.{fraction or 0}"))
        elif is_loss(cell):
            values.append(None)
        else:
            raise _at(cells, lines, cell, "is not a timestamp like the others")
    return values, kinds


def _iso_dates(written: set[str]) -> dict[str, str]:
    """Dots put the day first. Otherwise a number above 12 must show which is the day."""
    parts = {date: [int(part) for part in re.split(r"\D", date)] for date in written}
    year_last = {date: own for date, own in parts.items() if date[-4:].isdigit()}
    day_first = any("." in date or first > 12 for date, (first, _, _) in year_last.items())
    if len(year_last) > 1 and not day_first and all(own[1] <= 12 for own in year_last.values()):
        raise InputError(
            f"{short_repr(min(year_last))} may have the day or the month first; save dates as 2026-03-04"
        )
    for date, (first, second, year) in year_last.items():
        parts[date] = [year, second, first] if day_first else [year, first, second]
    return {date: "{:04}-{:02}-{:02}".format(*own) for date, own in parts.items()}


def _spelled(
    cells: Sequence[str], lines: Sequence[int], delimiter: str | None
) -> tuple[dict[str, str], dict[str, float], dict[str, str], list[str]]:
    """Each distinct number's digits as Python writes them, its sign and its unit; and notes."""
    digits, signs, units = {}, {}, {}
    for cell in dict.fromkeys(cells):
        if found := _NUMBER.fullmatch(cell):
            sign, written, unit = found.groups()
            digits[cell] = written.translate(_SPACERS)
            signs[cell] = {"<": 0.5, "-": -1.0, "\u2212": -1.0}.get(sign, 1.0)
            units[cell] = UNITS.get(unit.lower(), "") if unit else ""
        elif not is_loss(cell):
            problem = "is not a number, an ISO timestamp or a loss (empty, NA, timeout)"
            raise _at(cells, lines, cell, problem)

    point = _decimal_mark(list(digits.values()), delimiter)
    if point is None:
        cell = next(cell for cell, written in digits.items() if not written.isdecimal())
        raise _at(cells, lines, cell, "may have decimals or thousands; save it without grouping")
    group, dot = (".", ",") if point == "," else (",", r"\.")
    valid = re.compile(rf"(\d*|[1-9]\d{{0,2}}(\{group}\d{{3}})+)({dot}\d*)?([eE].*)?")
    for cell, written in digits.items():
        if not valid.fullmatch(written):
            raise _at(cells, lines, cell, f"does not fit the other cells' decimal mark, {point!r}")
        digits[cell] = written.replace(group, "").replace(",", ".")
    return digits, signs, units, ["commas were read as decimal marks"] if point == "," else []


def _decimal_mark(numbers: list[str], delimiter: str | None) -> str | None:
    """The column's decimal mark, or None if 1,234 among whole numbers leaves it open."""
    marked = [number for number in numbers if "," in number or "." in number]
    for number in marked:
        last = max(",.", key=number.rfind)
        if number.count(last) > 1:
            return "." if last == "," else ","
        if not re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", number):
            return last
    marks = {number[-4] for number in marked}
    if len(marks) != 1:
        return None if marks else "."
    (mark,) = marks
    if len(marked) == len(numbers) or (mark == "." and delimiter != ";"):
        return mark
    return "." if mark == delimiter else None


def _at(cells: Sequence[str], lines: Sequence[int], cell: str, problem: str) -> InputError:
    return InputError(f"line {lines[cells.index(cell)]}: {short_repr(cell)} {problem}")
