"""Where a table is within a text: its delimiter, its header and its rows."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise

from aoi_gym.common.errors import InputError, short_repr
from aoi_gym.real_links.traces import cells
from aoi_gym.real_links.traces.trace import UNITS

_HEAD = 300  # lines that decide the layout

_UNIT = "|".join(UNITS)
# Between spaces, a cell keeps its unit, its bracket, and a date keeps its time.
_SPACED_CELL = re.compile(
    rf'"[^"]*"|(?:\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}} (?=\d\d?:))?(?:request timed |timed )?\S+'
    rf"(?:\s(?:[(\[][^\s)\]]*[)\]]|(?:{_UNIT.replace('|min|', '|')})(?!\S)))?",
    re.I,
)
_ONE_NUMBER = re.compile(
    rf"[<+-]?(\d{{1,3}}(\.\d{{3}})+,\d+|\d{{1,3}}([,'\u00a0\u202f]\d{{3}})+([.,]\d+)?|\d*[.,]?\d+)"
    rf"(e[+-]?\d+)?\s*({_UNIT})?",
    re.I,
)
_NEEDS_CARE = re.compile(r"[^\d\s.,]")
_RULE = re.compile(
    rf"[\s,;|]*+(?:[-=_:+]{{3}}[-=_:+|\s]*)?|\s*(?!(?i:{cells.SHEET_ERROR})(?!\w))(?:#|//|%|sep=|```).*"
)
_DECIMAL = re.compile(r"(?<![\w.])\d+[.,\uff0e]\d+(?![\w.])")
_SUMMARY = re.compile(r"(total|sum|mean|average|avg|median|min|max|std|stdev|count)\w{0,4}:?", re.I)


@dataclass(frozen=True)
class Layout:
    delimiter: str | None  # " " for any run of spaces, None for a single column
    header: list[str] | None
    width: int
    start: int  # the index of the first row's line
    sample: list[list[str]]  # the first rows

    def columns(
        self, lines: list[str], wanted: Sequence[int], others: Sequence[int]
    ) -> tuple[dict[int, list[str]], list[int], list[int]]:
        """The cells of the wanted columns and of others, the rows' lines, and those left out."""
        columns: dict[int, list[str]] = {index: [] for index in (*wanted, *others)}
        own, repeated = list(columns.items()), dict[str, str]()
        numbers = []
        end = len(lines)
        while end > self.start and self._is_footer(lines[end - 1]):
            end -= 1
        skipped = [n + 1 for n in range(end, len(lines)) if not _RULE.fullmatch(lines[n])]
        for number, row in _rows(lines, self.start, end, self.delimiter):
            if row == self.header:
                continue  # files were joined
            if 0 not in wanted and row[0][:1].isalpha() and _SUMMARY.fullmatch(row[0]):
                skipped.append(number)
                continue
            if len(row) != self.width:
                row = self._fitted(row, number, max(wanted))
            numbers.append(number)
            for index, column in own:
                cell = row[index]  # words mostly repeat, and one copy of each saves much memory
                column.append(cell if cell[:1].isdigit() else repeated.setdefault(cell, cell))
        return columns, numbers, sorted(skipped)

    def _is_footer(self, line: str) -> bool:
        """Words with no number and no loss among them, in a table that has a row before them."""
        row = split(line, self.delimiter)
        is_row = any(_is_value(cell) or (cell and cells.is_loss(cell)) for cell in row)
        is_words = re.search(r"[^\W\d]{3}", line) and not line.lstrip()[:1].isdigit()
        names = (known[0] for known in self.sample if any(map(_is_value, known)))
        wide = 1 < self.width <= len(row) and self.delimiter != " "
        full = wide and (any(row[1:]) or row[0] in names)  # "gateway," is a loss
        return bool(_RULE.fullmatch(line) or (is_words and not is_row and not full))

    def _fitted(self, row: list[str], number: int, last_wanted: int) -> list[str]:
        if len(row) > self.width:
            fits = not any(row[self.width :])
        elif self.delimiter == " ":  # where a missing cell would shift the others
            fits = len(row) <= last_wanted and all(map(_is_value, row[-1:]))
            if cells.is_loss(row[-1]):
                return [""] * self.width
        else:
            fits = len(row) > last_wanted or any(_is_value(c) or cells.is_loss(c) for c in row)
        if not fits:
            raise InputError(
                f"line {number} has {len(row)} cells, not {self.width}: {short_repr(row)}"
            )
        return row + [""] * (self.width - len(row))


@dataclass(frozen=True)
class Sheet:
    """A table that is ready to be read."""

    layout: Layout
    rows: list[str]  # the file's lines, made plain
    written: list[str]  # the same lines as the user would know them
    broken: Sequence[int] = ()  # the numbers of those that are already known to be no rows


def find(lines: list[str], wants_column: bool) -> Layout:
    numbered = ((index, line) for index, line in enumerate(lines) if not _RULE.fullmatch(line))
    head = dict(islice(numbered, _HEAD))
    delimiter = _delimiter(list(head.values()), wants_column)
    rows = {index: split(line, delimiter) for index, line in head.items()}
    shapes = {index: tuple(map(_is_value, row)) for index, row in rows.items()}
    usual = Counter(shape for shape in reversed(shapes.values()) if any(shape)).most_common(1)
    if not usual:
        raise InputError("it holds no delays: no replies of ping, numbers or ISO timestamps")
    shape = usual[0][0]

    # The rows start at the first one of the usual shape, or at the lossy ones just above it.
    start = next(index for index in shapes if shapes[index] == shape)
    above = [index for index in rows if index < start]
    while (
        above
        and not _is_blank_units([rows[i] for i in above])
        and (_is_row(rows[above[-1]], shape) or _is_spoilt_row([rows[i] for i in above], shape))
    ):
        start = above.pop()
    header = _header([lines[index] for index in above], lines[:start], delimiter, len(shape))
    width = len(header or shape)
    sample = [row for index, row in rows.items() if index >= start and len(row) >= len(shape)]
    return Layout(delimiter, header, width, start, [row + [""] * width for row in sample])


def split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [line.strip().removesuffix(",").removesuffix(";").strip('"').strip()]
    if delimiter == " ":
        if not _NEEDS_CARE.search(line):
            return line.split()
        return [cell.strip('"') for cell in _SPACED_CELL.findall(line)]
    if '"' in line:
        row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        row = line.split(delimiter)
    return [cell.strip() for cell in row]


def _rows(
    lines: list[str], start: int, end: int, delimiter: str | None
) -> Iterator[tuple[int, list[str]]]:
    numbered = enumerate(islice(lines, start, end), start + 1)
    for number, line in numbered:
        if not line[:1].isdigit() and _RULE.fullmatch(line):
            continue
        row = split(line, delimiter)
        if len(row) == 1 or any(row):
            yield number, row


def _is_value(cell: str) -> bool:
    return cells.is_number(cell) or cells.is_clock(cell)


def _is_unit(cell: str) -> bool:
    return cell.strip("()[]-").lower() in (*UNITS, "") or bool(
        re.fullmatch(r"[(\[]\S{1,6}[)\]]", cell)
    )


def _is_row(row: list[str], shape: tuple[bool, ...]) -> bool:
    """Whether each cell is a value or a loss where the usual row has a value."""
    expected = [cell for cell, valued in zip(row, shape, strict=False) if valued]
    is_title = not any(map(_is_value, row)) and not any(expected)
    usable = all(_is_value(cell) or cells.is_loss(cell) for cell in expected)
    return len(row) <= len(shape) and usable and (not is_title or row == [""])


def _is_blank_units(above: list[list[str]]) -> bool:
    """Whether the last of these is a row of units beneath the header, in which none is stated."""
    *earlier, row = above
    is_under_header = bool(earlier) and not any(
        _is_value(c) or cells.is_loss(c) for c in earlier[-1]
    )
    return is_under_header and len(row) > 2 and set(row) <= {"-", ""}


def _is_spoilt_row(above: list[list[str]], shape: tuple[bool, ...]) -> bool:
    """Whether the last of these is a first row with a bad cell, which would pass for the header."""
    *earlier, row = above
    if len(row) != len(shape) or not earlier or sum(map(bool, earlier[-1])) != len(row):
        return False
    if len(row) == 1:
        return bool(_DECIMAL.search(row[0])) and len(row[0].split()) < 3
    expected = [cell for cell, valued in zip(row, shape, strict=True) if valued]
    return any(map(_is_value, expected)) or not any(expected)


def _delimiter(head: list[str], wants_column: bool) -> str | None:
    numeric = [line.strip(" ") for line in head if re.search(r"\d", line)]
    body = numeric[len(numeric) // 3 :]  # past any title

    def values(delimiter: str | None) -> tuple[int, int]:
        """The usual row's numbers and timestamps, and its other cells, negated."""
        rows = ([_is_value(cell) for cell in split(line, delimiter)] for line in body)
        counts = sorted((sum(row), sum(row) - len(row)) for row in rows)
        return counts[len(counts) // 2] if counts else (0, 0)

    for mark in "\t;|":
        if 2 * sum(mark in line for line in body) > len(body) and values(mark)[0]:
            return mark
    if 2 * sum(bool(_ONE_NUMBER.fullmatch(split(line, None)[0])) for line in body) <= len(body):
        spaced = 2 * sum(len(split(line, " ")) > 1 for line in body) > len(body)
        commas = _has_comma_columns(head, body) or (not spaced and any("," in s for s in body))
        return "," if commas else max(" ,", key=values)
    return "," if _commas_divide(head, wants_column) else None


def _has_comma_columns(head: list[str], body: list[str]) -> bool:
    """Spaces within cells, as in "14 Mar 2026", must not pass for the delimiter."""
    count = Counter(len(split(line, ",")) for line in body).most_common(1)[0][0] if body else 1
    words = [
        [c for c in split(line, " ") if c != c.strip(",") or not _is_value(c)] for line in body
    ]
    if count == 1 or 2 * sum(map(bool, words)) <= len(body):
        return False
    if 2 * sum("," in "".join(row) for row in words) > len(body):  # these are no decimal marks
        return True
    titles = [line for line in head[:10] if not re.search(r"\d,\d", line)]
    names = split(titles[-1], ",") if titles else []
    return len(names) == count and names[1].lower() not in UNITS


def _commas_divide(head: list[str], wants_column: bool) -> bool:
    """Is 12,5 two numbers, and not one? A header says so, or a first cell that counts up."""
    rows = [split(line, ",") for line in head]
    numeric = [row for row in rows if _is_value(row[0]) or (not row[0] and _is_value(row[-1]))]
    width = Counter(map(len, numeric)).most_common(1)[0][0] if numeric else 1
    if width == 1:
        return False
    above = rows[: rows.index(numeric[0])]
    names = next((row for row in reversed(above) if not all(map(cells.is_loss, row))), [])
    if len(names) == width and names[1].lower() not in UNITS:
        return True
    if wants_column or width > 2 or any(len(row) != 2 or not row[0].isdecimal() for row in numeric):
        return wants_column or width > 2
    firsts = [int(row[0][:30]) for row in numeric]
    steps = {b - a for a, b in pairwise(firsts)}
    counts_up = len(firsts) > 2 and min(steps) > 0 and (len(steps) == 1 or len(firsts) > 7)
    return counts_up or min(firsts) > 10**9


def _header(
    above: list[str], all_above: list[str], delimiter: str | None, width: int
) -> list[str] | None:
    """The line above the rows, with the units from a line between; or a comment just above them."""
    if not above:
        comment = next((line for line in reversed(all_above) if line.strip()), "")
        row = split(comment.lstrip("#/% "), delimiter)
        named = len(row) == width and any(row) and not comment.startswith("sep=")
        return row if named and (delimiter or len(comment.split()) < 4) else None
    row = split(above[-1], delimiter)
    if delimiter == " " and len(row) != width:
        row = re.split(r"\s{2,}", above[-1].strip())
    if len(above) > 1 and all(_is_unit(cell) for cell in row):
        names = split(above[-2], delimiter)
        if len(names) == len(row):
            return [f"{name} {unit}".strip(" -") for name, unit in zip(names, row, strict=True)]
    if len(row) >= width and not (delimiter == " " and len(row) > width):
        return row
    if len(row) > 1 and delimiter != " ":
        raise InputError(
            f"the header {short_repr(above[-1])} has {len(row)} cells, but rows have {width}"
        )
    return None
