"""Convert JSON and JSON Lines to a tab-separated table with one row for each record.

A nested key becomes a column with a dotted title, such as "delay.rtt". The table reader does the
rest, so JSON follows the same rules as CSV.
"""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

from aoi_gym.common.errors import InputError
from aoi_gym.real_links.traces.cells import ABSENT
from aoi_gym.real_links.traces.layout import HEAD_LINES, Layout, Sheet

MAX_DOCUMENT = 64 * 2**20  # Characters in one JSON value. JSON Lines may be as long as any log.
MAX_DEPTH = 20
MAX_KEYS = 200

# The start of an object or an array. A ping line such as "[1772000000.5] 64 bytes" is neither.
_START = re.compile(
    r'\s*(?:\{\s*["}]|' r'\[\s*(?:[\[{"\]]|(?:null|NaN|-?[\d.eE+-]+)\s*(?:,|\]\s*\Z)))'
)
_PREAMBLE = re.compile(r"(?:\s*+(?:#|//|```).*+)*+")
_TRAILING_COMMAS = re.compile(r"(?<![,\s])[,\s]++(?=[}\]])|(?<=[}\]])[,\s]++$")
# Characters that would break a tab-separated row.
_UNSAFE = re.compile(r'[\t\r\n"]')
# Numbers stay text, because a float cannot hold all the digits of a timestamp in nanoseconds.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)


def extract_json(text: str) -> str | None:
    """Return a text's JSON without leading comments or a Markdown fence, or None if it has none."""
    preamble = _PREAMBLE.match(text)
    assert preamble
    if not _START.match(text, preamble.end()):
        return None
    return text[preamble.end() :].rstrip().removesuffix("```")


def is_json_lines(text: str) -> bool:
    """Return whether the first line is a complete record and more lines follow."""
    first, _, rest = text.lstrip()[:20_000].partition("\n")
    return (
        bool(rest.strip())
        and first.rstrip().endswith(("}", "]"))
        and _decode_line(first) is not None
    )


def from_lines(lines: list[str]) -> Sheet:
    """Convert JSON Lines. A line that holds no record, such as a truncated one, is skipped."""
    rows = (_decode_line(line) if line.strip() else None for line in lines)
    table, rows_as_text = _to_table(rows, "value")
    broken = [
        n
        for n, (line, row) in enumerate(zip(lines, rows_as_text, strict=True), 1)
        if line.strip() and not row
    ]
    return Sheet(table, rows_as_text, lines, broken)


def from_document(text: str) -> Sheet:
    """Convert one JSON value, whose longest list holds the records.

    If several lists have that length, they are the columns of the table.
    """
    if len(text) > MAX_DOCUMENT:
        raise InputError(
            f"one JSON value is limited to {MAX_DOCUMENT // 2**20} MB; save it as JSON Lines"
        )
    try:
        document = _DECODER.decode(text)
    except RecursionError:
        raise _too_deep_error() from None
    except ValueError as error:
        raise InputError(f"it is not valid JSON: {error}") from None
    lists = dict(_find_lists(document, "", 0))
    longest = max(map(len, lists.values()), default=0)
    lists = {key: items for key, items in lists.items() if len(items) == longest}
    if not longest:
        raise InputError("it holds no delays: this JSON has no list")
    key, items = next(iter(lists.items()))
    if len(lists) > 1:
        items = [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
    table, rows = _to_table(("NA" if item is None else item for item in items), key or "value")
    return Sheet(table, rows, rows)  # Messages count each record as one line.


def _decode_line(line: str) -> Any:
    """Decode one line, allowing trailing commas, or return None if it is not valid JSON."""
    try:
        return _DECODER.decode(line)
    except RecursionError:
        raise _too_deep_error() from None
    except ValueError:
        repaired = _TRAILING_COMMAS.sub("", line)
        return _decode_line(repaired) if repaired != line else None


def _find_lists(value: Any, key: str, depth: int) -> Iterator[tuple[str, list[Any]]]:
    """Yield the outermost lists with their dotted keys, looking inside any list of one item."""
    if depth > MAX_DEPTH:
        raise _too_deep_error()
    if isinstance(value, list) and len(value) == 1 and any(_find_lists(value[0], key, depth + 1)):
        yield from _find_lists(value[0], key, depth + 1)
    elif isinstance(value, list):
        yield key, value
    elif isinstance(value, dict):
        for name, inner in value.items():
            yield from _find_lists(inner, f"{key}.{name}".lstrip("."), depth + 1)


def _flatten(value: Any, key: str, depth: int, cells: dict[str, str]) -> None:
    """Add every scalar within a record to `cells`, under its dotted key with the prefix `key`."""
    if depth > MAX_DEPTH:
        raise _too_deep_error()
    for name, inner in value.items() if isinstance(value, dict) else enumerate(value, 1):
        if isinstance(inner, str):
            cells[f"{key}{name}"] = _UNSAFE.sub(" ", inner[:200])
        elif isinstance(inner, dict | list):
            _flatten(inner, f"{key}{name}.", depth + 1, cells)
        else:
            cells[f"{key}{name}"] = "NA" if inner is None else str(inner).lower()


def _to_table(records: Iterable[Any], name: str) -> tuple[Layout, list[str]]:
    """Return the layout and rows of a table of records. A bare value goes in the column `name`."""
    keys: dict[str, str] = {}
    rows = []
    for record in records:
        cells: dict[str, str] = {}
        if record is not None:
            _flatten(record if isinstance(record, dict | list) else {name: record}, "", 0, cells)
        if cells.keys() - keys.keys():
            keys |= dict.fromkeys(cells, ABSENT)
            if len(keys) > MAX_KEYS:
                raise InputError(f"its records are past the limit of {MAX_KEYS} keys")
        rows.append("\t".join((keys | cells).values()) if cells else "")
    if not keys:
        raise InputError("it holds no delays: its records are empty")
    for index, row in enumerate(rows):
        if row:  # Later records may have added columns.
            rows[index] = row + f"\t{ABSENT}" * (len(keys) - 1 - row.count("\t"))
    sample = [row.split("\t") for row in rows[:HEAD_LINES] if row]
    return Layout("\t", [_UNSAFE.sub(" ", key) for key in keys], len(keys), 0, sample), rows


def _too_deep_error() -> InputError:
    return InputError(f"its JSON is nested past the limit of {MAX_DEPTH} levels")
