"""Tables, and their simplest case: one number a line."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from aoi_gym.common.aliases import Array, Indices, Mask
from aoi_gym.common.errors import InputError, short_repr
from aoi_gym.real_links.traces import cells, clocks, columns, failures, series, stamps
from aoi_gym.real_links.traces.formats import format_of
from aoi_gym.real_links.traces.layout import Layout, Sheet
from aoi_gym.real_links.traces.trace import Lines, Trace, factor

_MOST_MISSING = 20  # times the rows; more gaps than that in a numbering are no losses


@dataclass(frozen=True)
class Choices:
    """What the user has settled."""

    column: str | None = None
    unit: str | None = None
    where: Mapping[str, Sequence[str]] = field(default_factory=dict)
    ok: Mapping[str, Sequence[str]] = field(default_factory=dict)
    lost: Sequence[str] = ()


def read(sheet: Sheet, choices: Choices) -> Trace:
    table = sheet.layout
    rows = _Rows(table, sheet.rows, choices)
    rows.keep_wanted()
    rows.blank_failures()
    delays, unit, times, clock = rows.delays_and_times()
    rows.require_one_series(delays)
    notes = rows.notes + failures.suspects(delays, rows.numbers)
    used = int(np.isfinite(delays).sum())
    tally = Lines.of(
        sheet.written, used, len(delays) - used, sorted([*sheet.broken, *rows.skipped])
    )

    if (places := rows.places()) is not None:
        notes.append(f"{places.max() + 1 - len(places):,} gaps in the numbering count as lost")
        delays, times = (
            _at_places(delays, places),
            None if times is None else _at_places(times, places),
        )
    if times is not None:
        times = clocks.send_times(times, delays, rows.on_arrival)
    if times is not None and (np.diff(times) < 0).any():
        order = np.argsort(times, kind="stable")
        delays, times = delays[order], times[order]
        notes.append("the rows were put in the order of sending")
    is_table = table.header or table.width > 1
    return Trace.of(
        delays,
        unit,
        "table" if is_table else "numbers",
        column=" - ".join(rows.titles[i] for i in reversed(rows.chosen)) if is_table else None,
        notes=tuple(notes),
        send_times=times,
        clock=None if times is None else clock,
        lines=tally,
    )


def _at_places(values: Array, places: Indices) -> Array:
    spread = np.full(places.max() + 1, np.nan)
    spread[places] = values
    return spread


class _Rows:
    """The cells that matter, by column. Each step of the reading leaves them plainer."""

    def __init__(self, table: Layout, lines: list[str], choices: Choices) -> None:
        self._table, self._choices, self.notes = table, choices, list[str]()
        self.titles = columns.names(table)
        self._keys = [columns.words(title) for title in self.titles]
        self._format = known = format_of(self.titles)
        if choices.column is None and not known.delay:
            series.require_single_probes(self._keys, table.sample, len(lines) < 300)
        asked = known.delay if choices.column is None else choices.column
        self.chosen = columns.guess(table) if asked is None else columns.named(table, asked)

        where = ({known.where[0]: [known.where[1]]} if known.where else {}) | dict(choices.where)
        self._where, self._ok = (self._by_index(given) for given in (where, choices.ok))
        self._sequence = columns.sequence(table)
        self._clock, self.on_arrival = columns.clock(table, self.chosen)
        if len(self.chosen) == 2:
            self._clock, self.on_arrival = None, False
        elif known.clock in self.titles:
            self._clock = self.titles.index(known.clock)
        # Any of these may tell of a failure, or of another series.
        self._labels = [
            index
            for index, key in enumerate(self._keys)
            if index not in (*self.chosen, self._clock, *self._where, *self._ok)
            and (
                failures.is_status_header(key)
                or series.is_series_header(key)
                or columns.holds_words(table, index)
            )
        ]
        others = [*self._labels, *self._where, *self._ok, self._clock, self._sequence]
        found = table.columns(lines, self.chosen, [index for index in others if index is not None])
        self._cells, self.numbers, self.skipped = found

    def keep_wanted(self) -> None:
        for index, values in self._where.items():
            matches = self._matches(index, values)
            if not matches.any():
                offered = ", ".join(map(short_repr, list(dict.fromkeys(self._cells[index]))[:8]))
                raise InputError(
                    f"no row has that {short_repr(self.titles[index])}; there are {offered}"
                )
            self._keep(matches)

    def blank_failures(self) -> None:
        delays = self._cells[self.chosen[-1]]
        failed = self._matches(self.chosen[-1], self._choices.lost)
        for index, values in self._ok.items():
            failed |= ~self._matches(index, values)
        if not self._ok:
            failed |= self._failed_by_status(delays)
        for row in np.flatnonzero(failed):
            delays[row] = ""
        if cells.ABSENT in delays:  # a record with no delay, no failure and no number is no probe
            numbers = self._cells.get(-1 if self._sequence is None else self._sequence)
            is_numbered = [not cells.is_loss(cell) for cell in numbers] if numbers else False
            self._keep(np.array([cell != cells.ABSENT for cell in delays]) | is_numbered)

    def _failed_by_status(self, delays: list[str]) -> Mask:
        """A column that is understood and tells of failures excuses others that are not."""
        failed, questions, is_settled = np.zeros(len(delays), dtype=bool), [], False
        for index in [i for i in self._labels if not series.is_series_header(self._keys[i])]:
            title, key = self.titles[index], self._keys[index]
            try:
                own = failures.failed_rows(title, key, self._cells[index], delays, self.numbers)
            except InputError as question:
                questions.append(question)
                self._labels.remove(index)
                continue
            if own is not None:
                self._labels.remove(index)
                if (own & ~failed).any():
                    self.notes.append(f"the column {short_repr(title)} marks {own.sum():,} as lost")
                failed, is_settled = (
                    failed | own,
                    is_settled or bool(own.any()) or bool(self._format.name),
                )
        if questions and not is_settled:
            raise questions[0]
        return failed

    def delays_and_times(self) -> tuple[Array, str | None, Array | None, str]:
        """The delays and their unit; the timestamps in that unit, and where those are from."""
        delimiter, found = self._table.delimiter, [self._cells[index] for index in self.chosen]
        stated = [
            self._unit_of(index, self._format.delay, self._format.unit) for index in self.chosen
        ]
        if len(found) == 2:
            delays, unit, sent = stamps.differences(
                found, self.numbers, stated, self._choices.unit, delimiter
            )
            return delays, unit, sent, f"the column {short_repr(self.titles[self.chosen[0]])}"
        delays, unit, notes = cells.delays(found[0], self.numbers, stated[0], delimiter)
        self.notes += notes
        if self._format.unit == unit == "ns":  # which nobody thinks in
            delays, unit = delays / 1e6, "ms"
        if self._clock is None or len(delays) < 2:
            return delays, unit, None, ""
        source = f"the column {short_repr(self.titles[self._clock])}"
        named = self._unit_of(self._clock, self._format.clock, self._format.clock_unit)
        times, own = stamps.read(self._cells[self._clock], self.numbers, named, delimiter)
        times = times - next(iter(times[np.isfinite(times)]), 0)
        if own and (target := unit or self._choices.unit):
            return delays, unit, times * factor(own, target), source
        if not own and not unit and self.on_arrival is not None:
            return delays, unit, times, f"{source}, in the delays' unit"
        mend = "name the delays' with --unit" if own else "add it to the header, or pass --interval"
        self.notes.append(f"{source} is no clock while a unit is unknown; {mend}")
        return delays, unit, None, ""

    def require_one_series(self, delays: Array) -> None:
        for index in self._labels:
            column = self._cells[index]
            series.require_one_series(
                self.titles[index], self._keys[index], column, delays, self.numbers
            )

    def places(self) -> Indices | None:
        """Each row's place among the probes, if its numbering leaves gaps for lost ones."""
        column = [] if self._sequence is None else self._cells[self._sequence]
        if len(column) < 3 or self._where or not all(c.isdecimal() and len(c) < 16 for c in column):
            return None
        places = np.array([int(cell) for cell in column])
        steps = np.diff(np.sort(places))
        has_gaps = steps.min() == 1 and len(places) <= np.ptp(places) < _MOST_MISSING * len(places)
        return places - places.min() if has_gaps else None

    def _by_index(self, given: Mapping[str, Sequence[str]]) -> dict[int, Sequence[str]]:
        return {columns.named(self._table, name)[0]: values for name, values in given.items()}

    def _unit_of(self, index: int, known_title: str | None, known_unit: str | None) -> str | None:
        title = self.titles[index]
        return known_unit if title == known_title and known_unit else columns.unit_of(title)

    def _matches(self, index: int, values: Sequence[str]) -> Mask:
        """As text in any letter case, or as numbers."""
        column, wanted = self._cells[index], {_plain(value) for value in values}
        found = {cell for cell in set(column) if _plain(cell) in wanted} if wanted else set()
        return np.array([cell in found for cell in column], dtype=bool)

    def _keep(self, rows: Mask) -> None:
        self.skipped += compress(self.numbers, ~rows)
        self.numbers = list(compress(self.numbers, rows))
        self._cells = {index: list(compress(own, rows)) for index, own in self._cells.items()}


def _plain(cell: str) -> str | float:
    try:
        return float(cell.lower().removesuffix("ms").replace(",", "."))
    except ValueError:
        return cell.strip().lower()
