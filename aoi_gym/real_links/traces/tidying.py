"""Rewrite two awkward kinds of table so that each row is one delimited line.

The number of lines never changes, so that error messages can give the original line numbers.
"""

import re

from aoi_gym.common.errors import InputError

_OPENS_A_CELL = re.compile(r'(?:^|[,;\t]) ?"')
_UNDERLINES = re.compile(r" *-+(?: +-+)+ *")
_MAX_LINES_IN_CELL = 20


def tidy(lines: list[str]) -> list[str]:
    """Join cells that span several lines, and put tabs between columns that are only aligned."""
    return _underlined_to_tabs(_join_quoted_lines(lines))


def _join_quoted_lines(lines: list[str]) -> list[str]:
    """Move each quoted cell that holds line breaks onto its first line, and blank the others."""
    lines = lines.copy()
    for start in [index for index, line in enumerate(lines) if line.count('"') % 2]:
        if not _OPENS_A_CELL.search(lines[start]) or lines[start].lstrip().startswith("#"):
            continue
        for index in range(start + 1, min(start + _MAX_LINES_IN_CELL, len(lines))):
            lines[start], lines[index] = f"{lines[start]} {lines[index]}", ""
            if lines[start].count('"') % 2 == 0:
                break
        else:
            raise InputError(f"line {start + 1} opens a quote that is not closed")
    return lines


def _underlined_to_tabs(lines: list[str]) -> list[str]:
    """Convert a table with underlined titles, as PowerShell prints it, to one with tabs.

    Anything above the titles becomes a comment. Other tables are returned unchanged.
    """
    underline = next((n for n, line in enumerate(lines[:50]) if _UNDERLINES.fullmatch(line)), 0)
    if not underline or re.search(r"[\t;|,]", lines[underline - 1]):
        return lines
    spans = [found.span() for found in re.finditer("-+", lines[underline])]
    # A line of units, such as "(ms)", may stand between the titles and their underlines.
    has_units = underline > 1 and lines[underline - 1].lstrip().startswith("(")
    start = underline - 2 if has_units else underline - 1
    plain = [
        "" if _UNDERLINES.fullmatch(line) else _split_by_position(line, spans)
        for line in lines[start:]
    ]
    return ["# " + line if line.strip() else "" for line in lines[:start]] + plain


def _split_by_position(line: str, spans: list[tuple[int, int]]) -> str:
    """Assign each word to the column whose underline it overlaps most, and join them by tabs."""
    cells, column, last_end = [""] * len(spans), 0, -2
    for word in re.finditer(r"\S+", line):
        overlaps = [min(word.end(), end) - max(word.start(), start) for start, end in spans]
        # A word outside all underlines stays in the previous word's cell if one space parts them.
        if max(overlaps) > 0 or word.start() > last_end + 1:
            column = overlaps.index(max(overlaps))
        cells[column], last_end = f"{cells[column]} {word[0]}".lstrip(), word.end()
    return "\t".join(cells) if any(cells) else ""
