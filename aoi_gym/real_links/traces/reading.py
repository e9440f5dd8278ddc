"""A delay log of any known form, as a `Trace`."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from aoi_gym.common import files
from aoi_gym.common.aliases import Json
from aoi_gym.common.errors import InputError, unknown_name_error
from aoi_gym.real_links.traces import layout, ping, records, table
from aoi_gym.real_links.traces.table import Choices
from aoi_gym.real_links.traces.tidying import tidied
from aoi_gym.real_links.traces.trace import SECONDS, UNITS, Lines, Trace, factor

MAX_BYTES = 256 * 2**20
MAX_LINES = 5_000_000
MAX_LINE = 10_000

_COLOURS = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
_FPING_LIST = re.compile(r"^(\S+) +: ((?:\d+\.\d+|\d+|-)(?: (?:\d+\.\d+|\d+|-))++) *$", re.M)

Values = str | float | Iterable[str | float]


def read_trace(
    path: files.PathLike,
    *,
    column: str | int | None = None,
    unit: str | None = None,
    interval: float | str | None = None,
    where: Mapping[str, Values] | None = None,
    ok: Mapping[str, Values] | None = None,
    lost: Values = (),
) -> Trace:
    """Reads ping's output, one number a line, a table or JSON; gzipped or not; "-" is stdin.

    `column` is a name, a position from 1, or "SEND,RECEIVE" for two columns of timestamps.
    `unit` is that of bare numbers. Delays whose unit the file states are converted to it.
    `interval` is the time between probes, in place of any clock that the log has.
    In a table, `where` keeps the rows with the given values in the given columns, `ok` counts all
    other rows as lost, and `lost` names delays that stand for a loss.

    Text may be coloured, and in UTF-8, UTF-16 or a Windows code page, with any line ends. A file
    may have 256 MB unpacked, 5,000,000 lines, and 10,000 characters a line. One JSON value may have
    64 MB, 20 levels and 200 keys a record.

    **A line a probe**: ping from Linux, macOS, BSD, busybox and Windows, and fping, irtt, tcping
    and their like. Replies are ordered by sequence number, across its wrap and across appended
    runs, and only the first to each request counts. Losses come from the gaps, the summary and
    lines that tell of one. "<1ms" counts as 0.5. A time before a line is that of the reply; on a
    line of its own, that of the next send.

    **A table** has commas, semicolons, tabs, bars, spaces or underlined headings. A title,
    comments, blank rows, decimal commas and units in the header or the cells are understood, as are
    the columns of JMeter, k6, irtt and Wireshark. The delays are the column named like a delay;
    else the difference of send and receive timestamps; else the only column that could be a delay.
    Empty, NA and "timeout" cells are losses, as are gaps in a `seq` column and rows marked as
    failed. In a single column a blank line is no loss: write NA. Timestamps are epoch, ISO, or
    dates with a time of day; bare ones need a unit in their header, and the delays need one too.
    Those that are coarser than the pace are spread out within each tick.

    Two plausible columns, several series, a status of unknown meaning, a histogram, summaries, a
    negative delay, or a number such as 1,234 that could be read two ways raise `InputError`.
    """
    if unit is not None and str(unit).lower() not in UNITS:
        raise unknown_name_error("unit", unit, SECONDS)
    choices = Choices(
        None if column is None else str(column),
        UNITS[unit.lower()] if unit else None,
        {name: _texts(values) for name, values in (where or {}).items()},
        {name: _texts(values) for name, values in (ok or {}).items()},
        _texts(lost),
    )
    text = files.read_text(path, MAX_BYTES)
    try:
        trace = parse(text, choices)
    except InputError as error:
        raise InputError(f"{'standard input' if path == '-' else path}: {error}") from None
    return trace if interval is None else trace.at_interval(interval)


def parse(text: str, choices: Choices) -> Trace:
    trace, unit = _read(_COLOURS.sub("", text) if "\x1b" in text else text, choices), choices.unit
    if not len(trace.delays):
        raise InputError(f"it holds no delays: 0 replies, {trace.lost} lost")
    if unit and trace.unit and unit != trace.unit:
        scale, note = factor(trace.unit, unit), f"the file's {trace.unit} were converted to {unit}"
        scaled: Json = {k: v * scale for k, v in vars(trace).items() if isinstance(v, np.ndarray)}
        trace = replace(trace, **scaled, notes=(*trace.notes, note))
    if not np.max(trace.delays) < 1e30:
        raise InputError(f"a delay of {np.max(trace.delays):g} is past the limit of 1e30")
    if trace.send_times is not None and not 0 < trace.send_times[-1] < 1e35:
        trace = replace(trace, send_times=None, clock=None)
    return replace(trace, unit=unit or trace.unit)


def _read(text: str, choices: Choices) -> Trace:
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if value := records.json_in(text):
        is_lines = records.is_lines(value)
        sheet = records.from_lines(_lines(text)) if is_lines else records.from_document(value)
        return replace(table.read(sheet, choices), format="json")
    if _FPING_LIST.match(text.lstrip()) and (listed := _fping_list(text)):
        return listed
    lines = _lines(text)
    is_for_tables = choices.column is not None or choices.where or choices.ok or choices.lost
    if ping.recognises(lines) and not is_for_tables:
        return ping.read(lines)
    try:
        plain = tidied(lines)
        return table.read(
            layout.Sheet(layout.find(plain, choices.column is not None), plain, lines), choices
        )
    except InputError as error:
        if is_for_tables and ping.recognises(lines):
            mend = "if it is ping's output, leave out --column, --where, --ok and --lost"
            raise InputError(f"{error}; {mend}") from None
        raise


def _fping_list(text: str) -> Trace | None:
    """What fping -C prints: all of a host's delays on one line."""
    found = _FPING_LIST.findall(text)
    if len(found) != len([line for line in text.splitlines() if line.strip()]):
        return None
    hosts = list(dict.fromkeys(host for host, _ in found))
    if len(hosts) > 1:
        raise InputError(
            f"several hosts, {hosts[0]} and {hosts[1]}; give one host's line at a time"
        )
    delays = np.array(" ".join(own for _, own in found).replace("-", "nan").split(), dtype=float)
    return Trace.of(delays, "ms", "ping", lines=Lines(used=len(found)))


def _texts(values: Values) -> list[str]:
    return [str(values)] if isinstance(values, str | int | float) else list(map(str, values))


def _lines(text: str) -> list[str]:
    text = text.rstrip("\0\x1a")  # what a crash or DOS leaves at the end
    if "\0" in text[:4096]:
        raise InputError("this is not a text file; save a spreadsheet as CSV")
    if text.count("\n") > MAX_LINES:
        raise InputError(f"it is past the limit of {MAX_LINES:,} lines; split it")
    lines = text.replace("\ufeff", "").split("\n")  # joined files keep each one's mark
    if max(map(len, lines)) > MAX_LINE:
        number = next(n for n, line in enumerate(lines, 1) if len(line) > MAX_LINE)
        raise InputError(f"line {number} is past the limit of {MAX_LINE:,} characters")
    return lines
