"""Open a log of delays, detect its format, and pass it to the right reader."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from aoi_gym.common import files
from aoi_gym.common.aliases import Json
from aoi_gym.common.errors import InputError, unknown_name_error
from aoi_gym.real_links.traces import layout, ping, records, table
from aoi_gym.real_links.traces.table import ReadOptions
from aoi_gym.real_links.traces.tidying import tidy
from aoi_gym.real_links.traces.trace import SECONDS, UNITS, LineCounts, Trace, unit_factor

MAX_BYTES = 256 * 2**20
MAX_LINES = 5_000_000
MAX_LINE_LENGTH = 10_000

_ANSI_CODES = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
# A line of `fping -C`, such as "example.org : 12.5 - 13.1", in which a dash is a loss.
_FPING_LIST = re.compile(r"^(\S+) +: ((?:\d+\.\d+|\d+|-)(?: (?:\d+\.\d+|\d+|-))++) *$", re.M)

CellValues = str | float | Iterable[str | float]


def read_trace(
    path: files.PathLike,
    *,
    column: str | int | None = None,
    unit: str | None = None,
    interval: float | str | None = None,
    where: Mapping[str, CellValues] | None = None,
    ok: Mapping[str, CellValues] | None = None,
    lost: CellValues = (),
) -> Trace:
    """Read a log of measured delays: the output of ping, a list of numbers, a table or JSON.

    The text may be gzipped and may hold ANSI colour codes. It may be in UTF-8, UTF-16 or a Windows
    code page, with any line endings. A file may have 256 MB after unpacking, 5,000,000 lines, and
    10,000 characters in a line. One JSON value may have 64 MB, 20 levels, and 200 keys in a record.

    **Ping.** This covers ping on Linux, macOS, BSD, BusyBox and Windows, and similar tools such as
    fping, irtt and tcping. Replies are ordered by sequence number, also where the numbers wrap
    around or several runs were appended. Only the first reply to each request counts. Losses are
    found from gaps in the numbers, from the summary, and from lines that report one. "<1ms" counts
    as 0.5 ms. A timestamp at the start of a reply's line is its arrival time, and a timestamp on a
    line of its own is the send time of the next probe.

    **Tables.** Cells may be separated by commas, semicolons, tabs, bars or spaces, or aligned under
    underlined titles. A heading, comments, blank rows, decimal commas, and units in the titles or
    the cells are understood, as are the tables of JMeter, k6, irtt and Wireshark. The delays come
    from the column that is named like a delay, or else from the difference of send and receive
    times, or else from the only column that could hold them.

    Empty, "NA" and "timeout" cells are losses, and so are gaps in a `seq` column and rows whose
    status marks a failure. In a single column a blank line is not a loss, so write NA. Timestamps
    may be Unix times, ISO times, or dates with a time of day. Other numbers need a unit in their
    title to serve as timestamps, and the delays then need one too. Probes that share a coarse
    timestamp are spread evenly over its duration.

    Args:
        path: The file, or "-" for standard input.
        column: The column of delays, as a title or a position from 1. "SEND,RECEIVE" names two
            columns of timestamps to subtract.
        unit: The unit of the result: "ns", "us", "ms", "s" or "min". Numbers without a unit are
            taken to be in it, and delays whose unit the file states are converted to it.
        interval: The time between probes, as a number or as text such as "0.2s". It replaces
            any timestamps in the log.
        where: Maps titles to one or more values. Only rows with those values are read.
        ok: Maps titles to one or more values. Rows with other values count as lost probes.
        lost: One or more delays that stand for a lost probe in a table, such as 0 or -1.

    Returns:
        The delays in the order of sending, with notes on how they were read.

    Raises:
        InputError: If the file cannot be read, is past a limit, or is ambiguous. Examples are
            two plausible columns, several hosts, a status of unknown meaning, a histogram, rows
            of summaries, a negative delay, or a number such as 1,234 that has two readings.

    Example:
        >>> with open("log.csv", "w") as file:
        ...     for line in ["seq,rtt_ms", "1,20.5", "2,timeout", "3,31"]:
        ...         print(line, file=file)
        >>> trace = aoi_gym.read_trace("log.csv")
        >>> trace.delays.tolist(), trace.unit, trace.lost
        ([20.5, 31.0], 'ms', 1)
    """
    if unit is not None and str(unit).lower() not in UNITS:
        raise unknown_name_error("unit", unit, SECONDS.keys())  # List one spelling of each unit.
    options = ReadOptions(
        None if column is None else str(column),
        UNITS[unit.lower()] if unit else None,
        {name: _as_strings(values) for name, values in (where or {}).items()},
        {name: _as_strings(values) for name, values in (ok or {}).items()},
        _as_strings(lost),
    )
    text = files.read_text(path, MAX_BYTES)
    try:
        trace = parse(text, options)
    except InputError as error:
        raise InputError(f"{'standard input' if path == '-' else path}: {error}") from None
    return trace if interval is None else trace.at_interval(interval)


def parse(text: str, options: ReadOptions) -> Trace:
    """Read the text of a log, convert it to the requested unit, and check its range."""
    if "\x1b" in text:
        text = _ANSI_CODES.sub("", text)
    trace, unit = _read_any_format(text, options), options.unit
    if not len(trace.delays):
        raise InputError(f"it holds no delays: 0 replies, {trace.lost} lost")
    if unit and trace.unit and unit != trace.unit:
        scale, note = (
            unit_factor(trace.unit, unit),
            f"the file's {trace.unit} were converted to {unit}",
        )
        scaled: Json = {
            name: value * scale
            for name, value in vars(trace).items()
            if isinstance(value, np.ndarray)
        }
        trace = replace(trace, **scaled, notes=(*trace.notes, note))
    if not np.max(trace.delays) < 1e30:
        raise InputError(f"a delay of {np.max(trace.delays):g} is past the limit of 1e30")
    if trace.send_times is not None and not 0 < trace.send_times[-1] < 1e35:
        note = "the timestamps were not used, because they span no time or an impossibly long one"
        trace = replace(trace, send_times=None, clock=None, notes=(*trace.notes, note))
    return replace(trace, unit=unit or trace.unit)


def _read_any_format(text: str, options: ReadOptions) -> Trace:
    """Try JSON, then fping's list, then ping's lines, and finally a table."""
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if value := records.extract_json(text):
        is_json_lines = records.is_json_lines(value)
        sheet = (
            records.from_lines(_split_lines(text))
            if is_json_lines
            else records.from_document(value)
        )
        return replace(table.read(sheet, options), format="json")
    has_table_options = options.column is not None or options.where or options.ok or options.lost
    if _FPING_LIST.match(text.lstrip()) and (listed := _read_fping_list(text)):
        note = "--column, --where, --ok and --lost were ignored, because fping's list is no table"
        return replace(listed, notes=(note,)) if has_table_options else listed
    lines = _split_lines(text)
    if ping.recognises(lines) and not has_table_options:
        return ping.read(lines)
    try:
        rows = tidy(lines)
        table_layout = layout.find(rows, wants_column=options.column is not None)
        return table.read(layout.Sheet(table_layout, rows, written=lines), options)
    except InputError as error:
        if has_table_options and ping.recognises(lines):
            fix = "if it is ping's output, leave out --column, --where, --ok and --lost"
            raise InputError(f"{error}; {fix}") from None
        raise


def _read_fping_list(text: str) -> Trace | None:
    """Read the output of `fping -C`, with all delays on one line. Return None for other text."""
    found = _FPING_LIST.findall(text)
    if len(found) != len([line for line in text.splitlines() if line.strip()]):
        return None
    hosts = list(dict.fromkeys(host for host, _ in found))
    if len(hosts) > 1:
        raise InputError(
            f"several hosts, {hosts[0]} and {hosts[1]}; give one host's line at a time"
        )
    delays = np.array(
        " ".join(values for _, values in found).replace("-", "nan").split(), dtype=float
    )
    return Trace.of(delays, "ms", "ping", lines=LineCounts(used=len(found)))


def _as_strings(values: CellValues) -> list[str]:
    return [str(values)] if isinstance(values, str | int | float) else list(map(str, values))


def _split_lines(text: str) -> list[str]:
    """Split a text into lines, and check the limits on their number and length."""
    text = text.rstrip("\0\x1a")  # A crash, or DOS, leaves these at the end of a file.
    if "\0" in text[:4096]:
        raise InputError("this is not a text file; save a spreadsheet as CSV")
    if text.count("\n") > MAX_LINES:
        raise InputError(f"it is past the limit of {MAX_LINES:,} lines; split it")
    lines = text.replace("\ufeff", "").split("\n")  # Joined files have several byte order marks.
    if max(map(len, lines)) > MAX_LINE_LENGTH:
        number = next(n for n, line in enumerate(lines, 1) if len(line) > MAX_LINE_LENGTH)
        raise InputError(f"line {number} is past the limit of {MAX_LINE_LENGTH:,} characters")
    return lines
