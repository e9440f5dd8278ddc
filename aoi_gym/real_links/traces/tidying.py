"""Lines of a table, made plain before its layout is looked for. Each keeps its number."""

import re

from aoi_gym.common.errors import InputError

_OPENS_A_CELL = re.compile(r'(?:^|[,;\t]) ?"')
_UNDERLINES = re.compile(r" *-+(?: +-+)+ *")
_MOST_BREAKS = 20  # within one cell


def tidied(lines: list[str]) -> list[str]:
    return _aligned(_quotes_joined(lines))


def _quotes_joined(lines: list[str]) -> list[str]:
    """A quoted cell may hold line breaks."""
    lines = lines.copy()
    for start in [index for index, line in enumerate(lines) if line.count('"') % 2]:
        if not _OPENS_A_CELL.search(lines[start]) or lines[start].lstrip().startswith("#"):
            continue
        for index in range(start + 1, min(start + _MOST_BREAKS, len(lines))):
            lines[start], lines[index] = f"{lines[start]} {lines[index]}", ""
            if lines[start].count('"') % 2 == 0:
                break
        else:
            raise InputError(f"line {start + 1} opens a quote that is not closed")
    return lines


def _aligned(lines: list[str]) -> list[str]:
    """Under underlined headings, as PowerShell prints them, a cell's place gives its column."""
    rule = next((n for n, line in enumerate(lines[:50]) if _UNDERLINES.fullmatch(line)), 0)
    if not rule or re.search(r"[\t;|,]", lines[rule - 1]):
        return lines
    spans = [found.span() for found in re.finditer("-+", lines[rule])]
    start = rule - 2 if rule > 1 and lines[rule - 1].lstrip().startswith("(") else rule - 1
    plain = [
        "" if _UNDERLINES.fullmatch(line) else _by_place(line, spans) for line in lines[start:]
    ]
    return ["# " + line if line.strip() else "" for line in lines[:start]] + plain


def _by_place(line: str, spans: list[tuple[int, int]]) -> str:
    cells, column, last_end = [""] * len(spans), 0, -2
    for word in re.finditer(r"\S+", line):
        overlaps = [min(word.end(), end) - max(word.start(), start) for start, end in spans]
        if max(overlaps) > 0 or word.start() > last_end + 1:
            column = overlaps.index(max(overlaps))
        cells[column], last_end = f"{cells[column]} {word[0]}".lstrip(), word.end()
    return "\t".join(cells) if any(cells) else ""
