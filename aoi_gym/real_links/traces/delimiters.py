"""Detect which character separates the cells of a table, and split lines at it.

The hard cases are commas and spaces, which also occur within cells: "12,5" may be one number or
two, and "12 ms" is one cell. A delimiter of " " means any run of spaces, and None means that the
table has a single column. A value is a cell that holds a number or a timestamp.
"""

import csv
import re
from collections import Counter
from itertools import pairwise

from aoi_gym.real_links.traces import cells
from aoi_gym.real_links.traces.trace import UNITS

_UNIT = "|".join(UNITS)
# One cell of a table that is separated by spaces. These stay whole: "12 ms", "delay (ms)",
# "2026-03-01 10:00:00", "timed out" and anything in quotes.
_SPACED_CELL = re.compile(
    rf'"[^"]*"|(?:\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}} (?=\d\d?:))?(?:request timed |timed )?\S+'
    rf"(?:\s(?:[(\[][^\s)\]]*[)\]]|(?:{_UNIT.replace('|min|', '|')})(?!\S)))?",
    re.I,
)
# A line that could be a single number, such as "1.250,5 ms".
_ONE_NUMBER = re.compile(
    rf"[<+-]?(\d{{1,3}}(\.\d{{3}})+,\d+|\d{{1,3}}([,'\u00a0\u202f]\d{{3}})+([.,]\d+)?|\d*[.,]?\d+)"
    rf"(e[+-]?\d+)?\s*({_UNIT})?",
    re.I,
)
_NOT_NUMERIC = re.compile(r"[^\d\s.,]")


def split(line: str, delimiter: str | None) -> list[str]:
    """Split a line into cells, without their quotes and surrounding spaces."""
    if delimiter is None:
        return [line.strip().removesuffix(",").removesuffix(";").strip('"').strip()]
    if delimiter == " ":
        if not _NOT_NUMERIC.search(line):
            return line.split()
        return [cell.strip('"') for cell in _SPACED_CELL.findall(line)]
    if '"' in line:
        row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        row = line.split(delimiter)
    return [cell.strip() for cell in row]


def detect_delimiter(head: list[str], wants_column: bool) -> str | None:
    """Choose the delimiter from the first lines. None means that there is a single column.

    Tabs, semicolons and bars are tried first, because commas and spaces also occur within cells.
    `wants_column` says that the user named a column, which suggests that there are several.
    """
    numeric = [line.strip(" ") for line in head if re.search(r"\d", line)]
    body = numeric[len(numeric) // 3 :]  # Leaving out the first third skips any title.

    def score(delimiter: str | None) -> tuple[int, int]:
        """Score a delimiter by the median row: more values first, then fewer other cells."""
        rows = ([cells.is_value(cell) for cell in split(line, delimiter)] for line in body)
        counts = sorted((sum(row), sum(row) - len(row)) for row in rows)
        return counts[len(counts) // 2] if counts else (0, 0)

    for mark in "\t;|":
        if 2 * sum(mark in line for line in body) > len(body) and score(mark)[0]:
            return mark
    # If most lines could be one number, only a comma can still be a delimiter.
    single_numbers = sum(bool(_ONE_NUMBER.fullmatch(split(line, None)[0])) for line in body)
    if 2 * single_numbers <= len(body):
        spaced = 2 * sum(len(split(line, " ")) > 1 for line in body) > len(body)
        commas = _has_comma_columns(head, body) or (
            not spaced and any("," in line for line in body)
        )
        return "," if commas else max(" ,", key=score)
    return "," if _commas_separate_numbers(head, wants_column) else None


def _has_comma_columns(head: list[str], body: list[str]) -> bool:
    """Return whether commas separate the cells even though they hold spaces, as dates may."""
    width = Counter(len(split(line, ",")) for line in body).most_common(1)[0][0] if body else 1
    # Split at spaces instead, these are the pieces of each line that would not be clean values.
    leftovers = [
        [cell for cell in split(line, " ") if cell != cell.strip(",") or not cells.is_value(cell)]
        for line in body
    ]
    if width == 1 or 2 * sum(map(bool, leftovers)) <= len(body):
        return False
    if 2 * sum("," in "".join(row) for row in leftovers) > len(body):  # They are not decimal marks.
        return True
    # The commas could be decimal marks, so a header with as many titles must confirm the columns.
    # "Delay, ms" is one title with its unit.
    titles = [line for line in head[:10] if not re.search(r"\d,\d", line)]
    names = split(titles[-1], ",") if titles else []
    return len(names) == width and names[1].lower() not in UNITS


def _commas_separate_numbers(head: list[str], wants_column: bool) -> bool:
    """Return whether lines such as "12,5" hold two numbers, and not one with a decimal comma.

    The evidence for two is a header with two titles, or a first number that is a counter or a Unix
    time.
    """
    rows = [split(line, ",") for line in head]
    numeric = [
        row for row in rows if cells.is_value(row[0]) or (not row[0] and cells.is_value(row[-1]))
    ]
    width = Counter(map(len, numeric)).most_common(1)[0][0] if numeric else 1
    if width == 1:
        return False
    above = rows[: rows.index(numeric[0])]
    names = next((row for row in reversed(above) if not all(map(cells.is_missing, row))), [])
    if len(names) == width and names[1].lower() not in UNITS:
        return True
    if wants_column or width > 2:
        return True
    if any(len(row) != 2 or not row[0].isdecimal() for row in numeric):
        return False
    firsts = [int(row[0][:30]) for row in numeric]
    steps = {b - a for a, b in pairwise(firsts)}
    # A few delays may rise by chance, but hardly in equal steps, or eight in a row.
    counts_up = len(firsts) > 2 and min(steps) > 0 and (len(steps) == 1 or len(firsts) > 7)
    are_unix_times = min(firsts) > 10**9
    return counts_up or are_unix_times
