"""Read a table of delays, or its simplest case of one number on each line.

Each row is a probe, which is one measured packet or request. A column's key is its title in
lower-case words, as `columns.words` returns it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from aoi_gym.common.aliases import Array, Indices, Mask
from aoi_gym.common.errors import InputError, short_repr
from aoi_gym.real_links.traces import cells, clocks, columns, failures, series, stamps
from aoi_gym.real_links.traces.formats import detect_format
from aoi_gym.real_links.traces.layout import HEAD_LINES, Layout, Sheet
from aoi_gym.real_links.traces.trace import LineCounts, Trace, unit_factor

# Sequence numbers sparser than this are taken for identifiers, whose gaps are not losses.
_MAX_PROBES_PER_ROW = 20


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `read_trace` that say how to read a table, with all values as text."""

    column: str | None = None
    unit: str | None = None
    where: Mapping[str, Sequence[str]] = field(default_factory=dict)
    ok: Mapping[str, Sequence[str]] = field(default_factory=dict)
    lost: Sequence[str] = ()


def read(sheet: Sheet, options: ReadOptions) -> Trace:
    """Read a table into a trace, with its probes in the order of sending."""
    table = sheet.layout
    rows = _Rows(table, sheet.rows, options)
    rows.apply_filters()
    rows.blank_failures()
    delays, unit, times, clock = rows.delays_and_times()
    rows.require_one_series(delays)
    notes = rows.notes + failures.placeholder_notes(delays, rows.line_numbers)
    used = int(np.isfinite(delays).sum())
    line_counts = LineCounts.of(
        sheet.written, used, len(delays) - used, sorted([*sheet.broken, *rows.skipped])
    )

    if (probe_positions := rows.probe_positions()) is not None:
        missing = probe_positions.max() + 1 - len(probe_positions)
        notes.append(f"missing sequence numbers count as lost probes, {missing:,} in all")
        delays = _scatter(delays, probe_positions)
        times = None if times is None else _scatter(times, probe_positions)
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
        lines=line_counts,
    )


def _scatter(values: Array, probe_positions: Indices) -> Array:
    """Put values at the given positions of an array that holds NaN everywhere else."""
    spread = np.full(probe_positions.max() + 1, np.nan)
    spread[probe_positions] = values
    return spread


class _Rows:
    """The relevant cells of a table, which `read` filters and parses step by step.

    Attributes:
        titles: The title of every column.
        chosen: The index of the column of delays, or the indices of the send and receive times.
        on_arrival: Whether the timestamps are arrival times, or None if that is unknown.
        line_numbers: The line number of each remaining row.
        skipped: The line numbers of the rows that were left out.
        notes: Sentences for the user about what was decided.
    """

    def __init__(self, table: Layout, lines: list[str], options: ReadOptions) -> None:
        self._table = table
        self._options = options
        self.notes: list[str] = []
        self.titles = columns.names(table)
        self._keys = [columns.words(title) for title in self.titles]
        self._format = tool = detect_format(self.titles)
        if options.column is None and not tool.delay:
            is_whole_table = len(lines) < HEAD_LINES
            series.require_single_probes(self._keys, table.sample, is_whole_table)
        asked = tool.delay if options.column is None else options.column
        self.chosen = columns.guess(table) if asked is None else columns.named(table, asked)

        where = ({tool.where[0]: [tool.where[1]]} if tool.where else {}) | dict(options.where)
        self._where, self._ok = (self._by_index(given) for given in (where, options.ok))
        self._sequence = columns.sequence(table)
        self._clock, self.on_arrival = columns.clock(table, self.chosen)
        if len(self.chosen) == 2:
            self._clock, self.on_arrival = None, False
        elif tool.clock in self.titles:
            self._clock = self.titles.index(tool.clock)
        # These columns may mark a row as failed, or as part of another series.
        self._label_columns = [
            index
            for index, key in enumerate(self._keys)
            if index not in (*self.chosen, self._clock, *self._where, *self._ok)
            and (
                failures.is_status_title(key)
                or series.is_series_title(key)
                or columns.may_hold_labels(table, index)
            )
        ]
        others = [*self._label_columns, *self._where, *self._ok, self._clock, self._sequence]
        found = table.columns(lines, self.chosen, [index for index in others if index is not None])
        self._cells, self.line_numbers, self.skipped = found

    def apply_filters(self) -> None:
        """Drop the rows that `where` does not select."""
        for index, values in self._where.items():
            matches = self._matches(index, values)
            if not matches.any():
                offered = ", ".join(map(short_repr, list(dict.fromkeys(self._cells[index]))[:8]))
                raise InputError(
                    f"no row has the wanted value in the column {short_repr(self.titles[index])}; "
                    f"its values include {offered}"
                )
            self._keep(matches)

    def blank_failures(self) -> None:
        """Empty the delay of every failed probe, so that it is parsed as a loss."""
        delays = self._cells[self.chosen[-1]]
        failed = self._matches(self.chosen[-1], self._options.lost)
        for index, values in self._ok.items():
            failed |= ~self._matches(index, values)
        if not self._ok:
            failed |= self._failed_by_status(delays)
        for row in np.flatnonzero(failed):
            delays[row] = ""
        # A JSON record with no delay, no failure and no sequence number is not a probe at all.
        if cells.ABSENT in delays:
            sequence = None if self._sequence is None else self._cells[self._sequence]
            is_numbered = [not cells.is_missing(cell) for cell in sequence] if sequence else False
            self._keep(np.array([cell != cells.ABSENT for cell in delays]) | is_numbered)

    def _failed_by_status(self, delays: list[str]) -> Mask:
        """Return the rows that any status column marks as failed.

        A status of unknown meaning is an error, unless another column explains the failures.
        Status columns are removed from the label columns, since they do not name a series.
        """
        failed = np.zeros(len(delays), dtype=bool)
        ambiguities, is_explained = [], False
        for index in list(self._label_columns):
            title, key = self.titles[index], self._keys[index]
            if series.is_series_title(key):
                continue
            try:
                marked = failures.failed_rows(
                    title, key, self._cells[index], delays, self.line_numbers
                )
            except InputError as ambiguity:
                ambiguities.append(ambiguity)
                self._label_columns.remove(index)
                continue
            if marked is None:
                continue
            self._label_columns.remove(index)
            if (marked & ~failed).any():
                self.notes.append(
                    f"the column {short_repr(title)} marks {marked.sum():,} of the rows as lost"
                )
            failed |= marked
            if marked.any() or self._format.name:
                is_explained = True
        if ambiguities and not is_explained:
            raise ambiguities[0]
        return failed

    def delays_and_times(self) -> tuple[Array, str | None, Array | None, str]:
        """Parse the delays and any timestamps.

        Returns:
            The delays, their unit, the timestamps in that unit or None, and a description of
            where the timestamps came from.
        """
        delimiter = self._table.delimiter
        chosen_cells = [self._cells[index] for index in self.chosen]
        stated = [
            self._unit_of(index, self._format.delay, self._format.unit) for index in self.chosen
        ]
        if len(chosen_cells) == 2:
            delays, unit, sent = stamps.differences(
                chosen_cells, self.line_numbers, stated, self._options.unit, delimiter
            )
            return delays, unit, sent, f"the column {short_repr(self.titles[self.chosen[0]])}"
        delays, unit, notes = cells.parse_delays(
            chosen_cells[0], self.line_numbers, stated[0], delimiter
        )
        self.notes += notes
        if self._format.unit == unit == "ns":  # irtt logs nanoseconds, which are hard to read.
            delays, unit = delays / 1e6, "ms"
        if self._clock is None or len(delays) < 2:
            return delays, unit, None, ""
        source = f"the column {short_repr(self.titles[self._clock])}"
        stated_clock_unit = self._unit_of(self._clock, self._format.clock, self._format.clock_unit)
        times, clock_unit = stamps.read(
            self._cells[self._clock], self.line_numbers, stated_clock_unit, delimiter
        )
        times = times - next(iter(times[np.isfinite(times)]), 0)
        if clock_unit and (target := unit or self._options.unit):
            return delays, unit, times * unit_factor(clock_unit, target), source
        # A column that is titled as send or receive times presumably shares the delays' unit.
        if not clock_unit and not unit and self.on_arrival is not None:
            return delays, unit, times, f"{source}, in the delays' unit"
        fix = (
            "the delays have no unit; name it with --unit"
            if clock_unit
            else "it has no unit; add one to its title, or pass --interval"
        )
        self.notes.append(f"{source} cannot give the send times, because {fix}")
        return delays, unit, None, ""

    def require_one_series(self, delays: Array) -> None:
        """Raise an InputError if any label column shows several hosts or series."""
        for index in self._label_columns:
            column = self._cells[index]
            series.require_one_series(
                self.titles[index], self._keys[index], column, delays, self.line_numbers
            )

    def probe_positions(self) -> Indices | None:
        """Return each row's position among all probes, or None if the sequence has no gaps."""
        column = [] if self._sequence is None else self._cells[self._sequence]
        if len(column) < 3 or self._where or not all(c.isdecimal() and len(c) < 16 for c in column):
            return None
        probe_positions = np.array([int(cell) for cell in column])
        steps = np.diff(np.sort(probe_positions))
        # The numbers must be distinct, sometimes consecutive, and span more than the rows do.
        rows, span = len(probe_positions), np.ptp(probe_positions)
        has_gaps = steps.min() == 1 and rows <= span < _MAX_PROBES_PER_ROW * rows
        return probe_positions - probe_positions.min() if has_gaps else None

    def _by_index(self, given: Mapping[str, Sequence[str]]) -> dict[int, Sequence[str]]:
        """Replace the names of columns by their indices."""
        return {columns.named(self._table, name)[0]: values for name, values in given.items()}

    def _unit_of(self, index: int, known_title: str | None, known_unit: str | None) -> str | None:
        """Return `known_unit` for the column `known_title`, or else the unit in its title."""
        title = self.titles[index]
        return known_unit if title == known_title and known_unit else columns.unit_of(title)

    def _matches(self, index: int, values: Sequence[str]) -> Mask:
        """Return which cells of a column equal any of `values`, as numbers or ignoring case."""
        column, wanted = self._cells[index], {_comparable(value) for value in values}
        found = {cell for cell in set(column) if _comparable(cell) in wanted} if wanted else set()
        return np.array([cell in found for cell in column], dtype=bool)

    def _keep(self, rows: Mask) -> None:
        """Keep the given rows, and record the others as skipped."""
        self.skipped += compress(self.line_numbers, ~rows)
        self.line_numbers = list(compress(self.line_numbers, rows))
        self._cells = {index: list(compress(column, rows)) for index, column in self._cells.items()}


def _comparable(cell: str) -> str | float:
    """Normalise a cell, so that "0" equals "0.0 ms" and "OK" equals "ok"."""
    try:
        return float(cell.lower().removesuffix("ms").replace(",", "."))
    except ValueError:
        return cell.strip().lower()
