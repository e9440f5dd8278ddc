"""Locate a table within a text: its delimiter, its header and its rows.

Files often have a title, comments or a row of units above the data, and totals below it. To tell
these from the data, each line is reduced to its shape, which says for each cell whether it is a
value (a number or a timestamp). The data starts at the first line with the most common shape.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from aoi_gym.common.errors import InputError, short_repr
from aoi_gym.real_links.traces import cells
from aoi_gym.real_links.traces.delimiters import detect_delimiter, split
from aoi_gym.real_links.traces.trace import UNITS

HEAD_LINES = 300  # The layout is inferred from this many lines.

# A blank line, a horizontal rule or a comment. A spreadsheet's "#N/A" is not a comment.
_NOT_A_ROW = re.compile(
    rf"[\s,;|]*+(?:[-=_:+]{{3}}[-=_:+|\s]*)?|\s*(?!(?i:{cells.SHEET_ERROR})(?!\w))(?:#|//|%|sep=|```).*"
)
# A number with a decimal mark, anywhere in a cell.
_DECIMAL = re.compile(r"(?<![\w.])\d+[.,\uff0e]\d+(?![\w.])")
# The first cell of a row of totals, such as "Average:".
_SUMMARY = re.compile(r"(total|sum|mean|average|avg|median|min|max|std|stdev|count)\w{0,4}:?", re.I)


@dataclass(frozen=True)
class Layout:
    """The structure of a table within a list of lines.

    Attributes:
        delimiter: The separator of cells. " " means any run of spaces, and None a single column.
        header: The titles of the columns, if there are any.
        width: The number of columns.
        start: The index of the line that holds the first row.
        sample: The cells of the first rows, from which the columns' roles are inferred.
    """

    delimiter: str | None
    header: list[str] | None
    width: int
    start: int
    sample: list[list[str]]

    def columns(
        self, lines: list[str], wanted: Sequence[int], others: Sequence[int]
    ) -> tuple[dict[int, list[str]], list[int], list[int]]:
        """Extract the `wanted` columns, which hold the delays, and some `others`.

        Returns:
            The cells by column index, the line number of each row, and the line numbers of the
            totals and footers that were skipped.
        """
        columns: dict[int, list[str]] = {index: [] for index in (*wanted, *others)}
        targets = list(columns.items())
        interned: dict[str, str] = {}  # Words repeat, and sharing one copy saves much memory.
        line_numbers = []
        end = len(lines)
        while end > self.start and self._is_footer(lines[end - 1]):
            end -= 1
        skipped = [n + 1 for n in range(end, len(lines)) if not _NOT_A_ROW.fullmatch(lines[n])]
        for number, row in _rows(lines, self.start, end, self.delimiter):
            if row == self.header:
                continue  # The header repeats where files were concatenated.
            # In the column of delays, a word such as "max" is a bad cell, to be reported later.
            if 0 not in wanted and row[0][:1].isalpha() and _SUMMARY.fullmatch(row[0]):
                skipped.append(number)
                continue
            if len(row) != self.width:
                row = self._fit_to_width(row, number, max(wanted))
            line_numbers.append(number)
            for index, column in targets:
                cell = row[index]
                column.append(cell if cell[:1].isdigit() else interned.setdefault(cell, cell))
        return columns, line_numbers, sorted(skipped)

    def _is_footer(self, line: str) -> bool:
        """Return whether a line at the end is a remark, such as "End of report", and not a row."""
        row = split(line, self.delimiter)
        is_row = any(cells.is_value(cell) or (cell and cells.is_missing(cell)) for cell in row)
        is_words = re.search(r"[^\W\d]{3}", line) and not line.lstrip()[:1].isdigit()
        row_labels = (known[0] for known in self.sample if any(map(cells.is_value, known)))
        is_full_width = 1 < self.width <= len(row) and self.delimiter != " "
        # After rows such as "gateway,5", the line "gateway," is a lost probe.
        is_labelled_row = is_full_width and (any(row[1:]) or row[0] in row_labels)
        return bool(_NOT_A_ROW.fullmatch(line) or (is_words and not is_row and not is_labelled_row))

    def _fit_to_width(self, row: list[str], number: int, last_wanted: int) -> list[str]:
        """Pad a row of the wrong width, or raise if its cells could land in the wrong columns.

        `number` is the row's line number, and `last_wanted` the index of the last column of delays.
        """
        if len(row) > self.width:
            fits = not any(row[self.width :])
        elif self.delimiter == " ":  # Here a missing cell would shift the later ones.
            fits = len(row) <= last_wanted and all(map(cells.is_value, row[-1:]))
            if cells.is_missing(row[-1]):
                return [""] * self.width
        else:
            fits = len(row) > last_wanted or any(
                cells.is_value(cell) or cells.is_missing(cell) for cell in row
            )
        if not fits:
            raise InputError(
                f"line {number} has {len(row)} cells, not {self.width}: {short_repr(row)}"
            )
        return row + [""] * (self.width - len(row))


@dataclass(frozen=True)
class Sheet:
    """A table that is ready to be read, whether it came from text or from JSON.

    Attributes:
        layout: The structure of the table within `rows`.
        rows: The file's lines after tidying, or after conversion from JSON.
        written: The same lines as the user wrote them, to quote in messages.
        broken: The numbers of the lines that are already known to be unreadable.
    """

    layout: Layout
    rows: list[str]
    written: list[str]
    broken: Sequence[int] = ()


def find(lines: list[str], wants_column: bool) -> Layout:
    """Infer the layout of the table in `lines`.

    `wants_column` says that the user named a column, which suggests that there are several.
    """
    numbered = ((index, line) for index, line in enumerate(lines) if not _NOT_A_ROW.fullmatch(line))
    head = dict(islice(numbered, HEAD_LINES))
    delimiter = detect_delimiter(list(head.values()), wants_column)
    rows = {index: split(line, delimiter) for index, line in head.items()}
    shapes = {index: tuple(map(cells.is_value, row)) for index, row in rows.items()}
    # In a tie the later shape wins, because titles come before the data.
    usual = Counter(shape for shape in reversed(shapes.values()) if any(shape)).most_common(1)
    if not usual:
        raise InputError("it holds no delays: it has no replies of ping, numbers or ISO timestamps")
    shape = usual[0][0]

    # The rows start at the first one of the usual shape, or at lost or malformed ones just above.
    start = next(index for index in shapes if shapes[index] == shape)
    above = [index for index in rows if index < start]
    while (
        above
        and not _is_blank_units([rows[i] for i in above])
        and (_is_row(rows[above[-1]], shape) or _is_malformed_row([rows[i] for i in above], shape))
    ):
        start = above.pop()
    header = _find_header([lines[index] for index in above], lines[:start], delimiter, len(shape))
    width = len(header or shape)
    sample = [row for index, row in rows.items() if index >= start and len(row) >= len(shape)]
    return Layout(delimiter, header, width, start, [row + [""] * width for row in sample])


def _rows(
    lines: list[str], start: int, end: int, delimiter: str | None
) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and cells of each row, passing over comments and empty rows."""
    numbered = enumerate(islice(lines, start, end), start + 1)
    for number, line in numbered:
        if not line[:1].isdigit() and _NOT_A_ROW.fullmatch(line):
            continue
        row = split(line, delimiter)
        if len(row) == 1 or any(row):
            yield number, row


def _is_unit(cell: str) -> bool:
    """Return whether a cell could belong to a row of units, as "ms", "[dB]" or "-" could."""
    return cell.strip("()[]-").lower() in (*UNITS, "") or bool(
        re.fullmatch(r"[(\[]\S{1,6}[)\]]", cell)
    )


def _is_row(row: list[str], shape: tuple[bool, ...]) -> bool:
    """Return whether a row has a value or a loss wherever the usual `shape` has a value."""
    expected = [cell for cell, has_value in zip(row, shape, strict=False) if has_value]
    is_title = not any(map(cells.is_value, row)) and not any(expected)
    usable = all(cells.is_value(cell) or cells.is_missing(cell) for cell in expected)
    return len(row) <= len(shape) and usable and (not is_title or row == [""])


def _is_blank_units(above: list[list[str]]) -> bool:
    """Return whether the last of these rows is a row of units that holds only dashes."""
    *earlier, row = above
    is_under_header = bool(earlier) and not any(
        cells.is_value(cell) or cells.is_missing(cell) for cell in earlier[-1]
    )
    return is_under_header and len(row) > 2 and set(row) <= {"-", ""}


def _is_malformed_row(above: list[list[str]], shape: tuple[bool, ...]) -> bool:
    """Return whether the last of these rows is data with a bad cell, below the real header.

    Such a row must be reported, and would otherwise be mistaken for the header.
    """
    *earlier, row = above
    if len(row) != len(shape) or not earlier or sum(map(bool, earlier[-1])) != len(row):
        return False
    if len(row) == 1:
        # "about 4.5" is a bad cell, but a longer text with a number in it is a title.
        return bool(_DECIMAL.search(row[0])) and len(row[0].split()) < 3
    expected = [cell for cell, has_value in zip(row, shape, strict=True) if has_value]
    return any(map(cells.is_value, expected)) or not any(expected)


def _find_header(
    above: list[str], all_above: list[str], delimiter: str | None, width: int
) -> list[str] | None:
    """Find the titles of the columns, and append to them any units from a row below.

    `above` holds the lines before the data without the comments, and `all_above` with them. If
    there are only comments, the last one may be the header.
    """
    if not above:
        comment = next((line for line in reversed(all_above) if line.strip()), "")
        row = split(comment.lstrip("#/% "), delimiter)
        named = len(row) == width and any(row) and not comment.startswith("sep=")
        # Above a single column, a comment of over three words is a remark and not a title.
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
