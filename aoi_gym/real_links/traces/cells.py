"""Parse the cells of a table as numbers, losses or timestamps.

Spreadsheets and locales write these in many ways: 1,250.5 or 1.250,5, with or without a unit, and a
missing value as NA, #N/A or a dash. A column is parsed as a whole, because one cell often cannot
show which convention it follows. Throughout, `lines` holds each cell's line number, for errors.
"""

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
from aoi_gym.real_links.traces.trace import UNITS, unit_factor

_FAILURE = re.compile(
    r"lost|loss|drop(ped)?|fail(ed)?|unreachable|no (reply|response)|(request )?timed?[ _-]?out\.?",
    re.I,
)
SHEET_ERROR = r"#(?:N/A|NV|DIV/0!|VALUE!|WERT!|NUM!|REF!|NAME\?)"
ABSENT = "\u2205"
"""The placeholder cell for a key that a JSON record lacks."""

# Any cell that stands for a missing value, including an empty one.
_MISSING = re.compile(
    r"|-+|[*?\u2013\u2014\u2205]|n/?a|<na>|n\.a\.|na[nt]|null|none|nil|\+?inf(inity)?|missing|err(or)?|"
    rf"{SHEET_ERROR}|{_FAILURE.pattern}",
    re.I,
)
# The groups are the sign, the digits with any separators and exponent, and the unit.
_NUMBER = re.compile(
    r"([<+\u2212-]?)((?:\d|[.,]\d)(?:[\d.,]|['\u2019\u00a0\u202f ](?=\d{3}(?!\d)))*+"
    rf"(?:e[+-]?\d{{1,3}})?)\s*({'|'.join(UNITS)})?",
    re.I,
)
_LEADING_NUMBER = re.compile(r"-?\d{1,30}(?:[.,]\d{1,30})?")
# The groups are the date, the time of day, the fraction of a second, and the time zone.
_CLOCK = re.compile(
    r"(?:(\d{4}[-/.]\d\d[-/.]\d\d|\d\d?[-/.]\d\d?[-/.]\d{4})(?:T|,? ))?"
    r"(\d\d?:\d\d:\d\d)(?:[.,](\d{1,12}))?"
    r" ?(Z|UTC|[+-][\d:]{2,5})?",
    re.I,
)
# Ping prints "<1ms" for a delay between 0 and 1 ms, which is read as half of the bound.
_SIGN_MULTIPLIERS = {"<": 0.5, "-": -1.0, "\u2212": -1.0}
_DROP_GROUP_SEPARATORS = str.maketrans("", "", "'\u2019\u00a0\u202f ")


def is_failure(cell: str) -> bool:
    """Return whether a cell says that a probe failed, as "timeout" or "dropped" does."""
    return bool(_FAILURE.fullmatch(cell))


def is_missing(cell: str) -> bool:
    """Return whether a cell is empty, a missing value such as "NA", or a word for a failure."""
    return bool(_MISSING.fullmatch(cell))


def is_number(cell: str) -> bool:
    """Return whether a cell is a number in any locale, with or without a unit of time."""
    return bool(_NUMBER.fullmatch(cell))


def is_clock(cell: str) -> bool:
    """Return whether a cell is a time of day, with or without a numeric date before it."""
    return bool(_CLOCK.fullmatch(cell))


def is_value(cell: str) -> bool:
    """Return whether a cell is a number or a time of day, as opposed to words or a loss."""
    return is_number(cell) or is_clock(cell)


def leading_number(cell: str) -> float:
    """Return the number that a cell starts with, or NaN. This is a quick and rough reading."""
    found = _LEADING_NUMBER.match(cell)
    return float(found[0].replace(",", ".")) if found else np.nan


def parse_delays(
    cells: Sequence[str], lines: Sequence[int], unit: str | None, delimiter: str | None
) -> tuple[Array, str | None, list[str]]:
    """Parse a column of delays. `unit` is the unit that its title states, if any.

    Returns:
        The delays with NaN for a loss, their unit if it is known, and notes for the user.
    """
    notes: list[str] = []
    values = None
    # Try the quick way first, except between semicolons, where even 1.234 may mean 1234.
    if delimiter != ";":
        with suppress(ValueError):
            values = np.array(cells, dtype=float)
    if values is None or np.isinf(values).any():
        digits, signs, units, notes = _parse_numbers(cells, lines, delimiter)
        unit_counts = Counter(filter(None, map(units.get, cells)))
        if unit_counts and not unit:
            unitless = [cell for cell in digits if not units[cell]]
            if unitless and len(unit_counts) > 1:
                problem = (
                    "has no unit, and the other cells have several different ones; add its unit"
                )
                raise _cell_error(cells, lines, unitless[0], problem)
            unit = unit_counts.most_common(1)[0][0]
        scales = {name: unit_factor(name, unit) for name in unit_counts if unit} | {"": 1.0}
        parsed = {cell: float(digits[cell]) * signs[cell] * scales[units[cell]] for cell in digits}
        values = np.array([parsed.get(cell, np.nan) for cell in cells])
    if (values < 0).any():
        problem = (
            "is a negative delay; if it marks a lost probe, pass it to --lost, and otherwise "
            "check the clocks that measured it"
        )
        raise _cell_error(cells, lines, cells[int(np.argmax(values < 0))], problem)
    return values + 0.0, unit, notes  # Adding zero turns -0.0 into 0.0.


def parse_timestamps(
    cells: Sequence[str],
    lines: Sequence[int],
    delimiter: str | None,
    paired_cells: Sequence[str] = (),
) -> tuple[list[Decimal | None], set[str]]:
    """Parse a column of timestamps without rounding them.

    `paired_cells` is another column in the same format, whose dates may show whether the day or the
    month comes first.

    Returns:
        The timestamps with None for a loss, and the set of their kinds. The kind of a number is
        its unit, or "" if it has none. A time of day is converted to seconds, and its kind is
        "zoned" if it has a date and a time zone, "local" if only a date, and "daily" if no date.
    """
    if not any(map(is_clock, cells[:1000])):
        if all(map(str.isdecimal, cells)):
            return list(map(Decimal, cells)), {""}
        digits, signs, units, _ = _parse_numbers(cells, lines, delimiter)
        values = [
            Decimal(digits[cell]) * int(np.sign(signs[cell])) if cell in digits else None
            for cell in cells
        ]
        return values, set(units.values())
    values, kinds, whole_seconds = [], set(), {}
    all_cells = chain(cells, paired_cells)
    dates = _iso_dates(
        {clock[1] for clock in map(_CLOCK.fullmatch, all_cells) if clock and clock[1]}
    )
    for cell in cells:
        if clock := _CLOCK.fullmatch(cell):
            day, time, fraction, zone = clock.groups()
            key = (day, time, zone)
            if key not in whole_seconds:
                date = dates[day] if day else "1970-01-01"
                offset = (zone or "").upper().replace("UTC", "Z")
                try:
                    moment = datetime.fromisoformat(f"{date}T{time:0>8}{offset}")
                except ValueError:
                    raise _cell_error(cells, lines, cell, "is not a valid time") from None
                whole_seconds[key] = int(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
                kinds.add("daily" if not day else "zoned" if zone else "local")
            values.append(whole_seconds[key] + Decimal(f"0.{fraction or 0}"))
        elif is_missing(cell):
            values.append(None)
        else:
            raise _cell_error(cells, lines, cell, "is not a timestamp like the others")
    return values, kinds


def _iso_dates(written: set[str]) -> dict[str, str]:
    """Map each date, as it was written, to the form YYYY-MM-DD.

    Where the year comes last, dots mean that the day comes first. With other separators, a number
    above 12 must show which part is the day, unless there is only one date.
    """
    parts = {date: [int(part) for part in re.split(r"\D", date)] for date in written}
    year_last = {date: numbers for date, numbers in parts.items() if date[-4:].isdigit()}
    day_first = any("." in date or first > 12 for date, (first, _, _) in year_last.items())
    if (
        len(year_last) > 1
        and not day_first
        and all(numbers[1] <= 12 for numbers in year_last.values())
    ):
        raise InputError(
            f"{short_repr(min(year_last))} may have the day or the month first; "
            "save dates as 2026-03-04"
        )
    for date, (first, second, year) in year_last.items():
        parts[date] = [year, second, first] if day_first else [year, first, second]
    return {date: "{:04}-{:02}-{:02}".format(*numbers) for date, numbers in parts.items()}


def _parse_numbers(
    cells: Sequence[str], lines: Sequence[int], delimiter: str | None
) -> tuple[dict[str, str], dict[str, float], dict[str, str], list[str]]:
    """Split each distinct number in a column into its parts.

    Returns:
        Three dictionaries from a cell to its digits as `float` reads them, to the multiplier for
        its sign, and to its unit or "". The fourth item is a list of notes for the user.
    """
    digits, signs, units = {}, {}, {}
    for cell in dict.fromkeys(cells):
        if found := _NUMBER.fullmatch(cell):
            sign, written, unit = found.groups()
            digits[cell] = written.translate(_DROP_GROUP_SEPARATORS)
            signs[cell] = _SIGN_MULTIPLIERS.get(sign, 1.0)
            units[cell] = UNITS.get(unit.lower(), "") if unit else ""
        elif not is_missing(cell):
            problem = "is not a number, an ISO timestamp or a loss (empty, NA, timeout)"
            raise _cell_error(cells, lines, cell, problem)

    decimal_mark = _decimal_mark(list(digits.values()), delimiter)
    if decimal_mark is None:
        cell = next(cell for cell, written in digits.items() if not written.isdecimal())
        problem = "may have decimals or thousands; save the file without thousands separators"
        raise _cell_error(cells, lines, cell, problem)
    group_mark, decimal_pattern = (".", ",") if decimal_mark == "," else (",", r"\.")
    # A valid number has plain or grouped digits, and then perhaps decimals and an exponent.
    valid = re.compile(
        rf"(\d*|[1-9]\d{{0,2}}(\{group_mark}\d{{3}})+)({decimal_pattern}\d*)?([eE].*)?"
    )
    for cell, written in digits.items():
        if not valid.fullmatch(written):
            raise _cell_error(
                cells, lines, cell, f"does not fit the other cells' decimal mark, {decimal_mark!r}"
            )
        digits[cell] = written.replace(group_mark, "").replace(",", ".")
    notes = ["commas were read as decimal marks"] if decimal_mark == "," else []
    return digits, signs, units, notes


def _decimal_mark(numbers: list[str], delimiter: str | None) -> str | None:
    """Return a column's decimal mark, or None if it is ambiguous, as in 950 followed by 1,234."""
    marked = [number for number in numbers if "," in number or "." in number]
    for number in marked:
        last = max(",.", key=number.rfind)
        if number.count(last) > 1:  # A mark that repeats separates thousands.
            return "." if last == "," else ","
        if not re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", number):
            return last
    # Every mark is followed by exactly three digits, so it could have either meaning.
    marks = {number[-4] for number in marked}
    if len(marks) != 1:
        return None if marks else "."
    (mark,) = marks
    # A mark that every number has is decimal. So is a dot, except in files with semicolons, whose
    # locales group thousands by dots.
    if len(marked) == len(numbers) or (mark == "." and delimiter != ";"):
        return mark
    # A file that separates its cells by commas is from a locale that groups thousands by them.
    return "." if mark == delimiter else None


def _cell_error(cells: Sequence[str], lines: Sequence[int], cell: str, problem: str) -> InputError:
    """Build an error that quotes a cell and the line where it first occurs."""
    return InputError(f"line {lines[cells.index(cell)]}: {short_repr(cell)} {problem}")
