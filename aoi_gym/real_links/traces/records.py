"""JSON and JSON Lines, as a table with a row for each record."""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

from aoi_gym.common.errors import InputError
from aoi_gym.real_links.traces.cells import ABSENT
from aoi_gym.real_links.traces.layout import Layout, Sheet

MAX_DOCUMENT = 64 * 2**20  # characters of one JSON value; JSON Lines may be as long as any log
MAX_DEPTH = 20
MAX_KEYS = 200

_START = re.compile(
    r'\s*(?:\{\s*["}]|' r'\[\s*(?:[\[{"\]]|(?:null|NaN|-?[\d.eE+-]+)\s*(?:,|\]\s*\Z)))'
)
_PREAMBLE = re.compile(r"(?:\s*+(?:#|//|```).*+)*+")
_UNSAFE = re.compile(r'[\t\r\n"]')
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)  # keeps all digits


def json_in(text: str) -> str | None:
    """The text from where its JSON starts, past any comments and out of any Markdown fence."""
    preamble = _PREAMBLE.match(text)
    assert preamble
    if not _START.match(text, preamble.end()):
        return None
    return text[preamble.end() :].rstrip().removesuffix("```")


def is_lines(text: str) -> bool:
    """Whether the first line is a whole record, and more follow."""
    first, _, rest = text.lstrip()[:20_000].partition("\n")
    return bool(rest.strip()) and first.rstrip().endswith(("}", "]")) and _record(first) is not None


def from_lines(lines: list[str]) -> Sheet:
    """A line that holds no record, such as a last one that was cut short, is skipped."""
    rows = (_record(line) if line.strip() else None for line in lines)
    table, rows_as_text = _table(rows, "value")
    broken = [
        n
        for n, (line, row) in enumerate(zip(lines, rows_as_text, strict=True), 1)
        if line.strip() and not row
    ]
    return Sheet(table, rows_as_text, lines, broken)


def from_document(text: str) -> Sheet:
    """The records are the document's longest list, or its several lists of that length."""
    if len(text) > MAX_DOCUMENT:
        raise InputError(
            f"one JSON value is limited to {MAX_DOCUMENT // 2**20} MB; save it as JSON Lines"
        )
    try:
        document = _DECODER.decode(text)
    except RecursionError:
        raise _too_deep() from None
    except ValueError as error:
        raise InputError(f"it is not valid JSON: {error}") from None
    lists = dict(_lists(document, "", 0))
    longest = max(map(len, lists.values()), default=0)
    lists = {key: items for key, items in lists.items() if len(items) == longest}
    if not longest:
        raise InputError("it holds no delays: this JSON has no list")
    key, items = next(iter(lists.items()))
    if len(lists) > 1:
        items = [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
    table, rows = _table(("NA" if item is None else item for item in items), key or "value")
    return Sheet(table, rows, rows)  # so a record counts as a line


def _record(line: str) -> Any:
    try:
        return _DECODER.decode(line)
    except RecursionError:
        raise _too_deep() from None
    except ValueError:
        return None


def _lists(value: Any, key: str, depth: int) -> Iterator[tuple[str, list[Any]]]:
    if depth > MAX_DEPTH:
        raise _too_deep()
    if isinstance(value, list) and len(value) == 1 and any(_lists(value[0], key, depth + 1)):
        yield from _lists(value[0], key, depth + 1)
    elif isinstance(value, list):
        yield key, value
    elif isinstance(value, dict):
        for name, inner in value.items():
            yield from _lists(inner, f"{key}.{name}".lstrip("."), depth + 1)


def _flatten(value: Any, key: str, depth: int, cells: dict[str, str]) -> None:
    if depth > MAX_DEPTH:
        raise _too_deep()
    for name, inner in value.items() if isinstance(value, dict) else enumerate(value, 1):
        if isinstance(inner, str):
            cells[f"{key}{name}"] = _UNSAFE.sub(" ", inner[:200])
        elif isinstance(inner, dict | list):
            _flatten(inner, f"{key}{name}.", depth + 1, cells)
        else:
            cells[f"{key}{name}"] = "NA" if inner is None else str(inner).lower()


def _table(records: Iterable[Any], name: str) -> tuple[Layout, list[str]]:
    """`name` is the column's, where a record is a bare value."""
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
        if row:  # later records may have added keys
            rows[index] = row + f"\t{ABSENT}" * (len(keys) - 1 - row.count("\t"))
    sample = [row.split("\t") for row in rows[:300] if row]
    return Layout("\t", [_UNSAFE.sub(" ", key) for key in keys], len(keys), 0, sample), rows


def _too_deep() -> InputError:
    return InputError(f"its JSON is nested past the limit of {MAX_DEPTH} levels")
