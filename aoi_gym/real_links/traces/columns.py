"""Decide which columns of a table hold the delays, the timestamps and the sequence numbers.

The evidence is each column's title and its first cells, which are called its sample. The patterns
below are matched against a title's key, which is the title as `words` normalises it. Columns are
identified by their index, from 0.
"""

import re
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from aoi_gym.common.errors import InputError, short_repr, unknown_name_error
from aoi_gym.real_links.traces import cells, clocks
from aoi_gym.real_links.traces.layout import Layout
from aoi_gym.real_links.traces.trace import UNITS

# Words for a delay in English, German, French, Spanish, Italian and Portuguese.
_DELAY = re.compile(
    r"delay|laten[ctz]|rtt|\b(owd|lag|ping)\b|round ?trip|response ?time|verz\w+gerung|laufzeit"
    r"|d\wlai\b|retard|ritardo|atraso"
)
_SEND = re.compile(r"\b(sen[dt]|tx|pub|start|begin|depart|transmit|request|created|generat|t1\b)")
_RECEIVE = re.compile(r"\b(rec(v|ei)|rcv|rx|sub|end|finish|arriv|deliver|repl[yi]|respon|ack|t2\b)")
_NOT_A_TIME = re.compile(
    r"\b(id|index|seq\w*|no|nr|num\w*|count|size|bytes?|len(gth)?|ttl|port|jitter|loss|lost|code"
    r"|status|unnamed|rssi|snr)\b"
)
_ATTEMPT = re.compile(r"(attempts?|(re)?tr(y|ies))")
_RESPONSE = re.compile(r"(response|reply)( [^ ]+)?")
_DURATION_TITLE = re.compile(r"time|duration|elapsed|zeit|temps")
_TIMESTAMP_TITLE = re.compile(r"time|stamp|date|epoch|zeit|\b(t|ts|at|when|clock)\b")
_SEQUENCE = re.compile(
    r"(icmp )?seq(uence|no)?( (no|nr|num|number))?|(ping|probe) (no|nr|num|number)"
)
# Real delays do not rise this many times in a row, mostly by exactly one.
_MIN_COUNTER_STEPS = 8
# Timestamps correlate with the row number at least this strongly, even if some are out of order.
_MIN_TREND = 0.8


def words(name: str) -> str:
    """Normalise a title to lower-case words, so that "sendTime_ms" becomes "send time ms"."""
    spaced = re.sub(
        r"(?<=[a-z])(?=[A-Z][a-z])|(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{3})(?=ms\b)", " ", name
    )
    return " ".join(re.findall(r"[^\W_]+", spaced.lower()))


def unit_of(name: str) -> str | None:
    """Return the unit of time in a title such as "RTT (ms)" or "delay_us", if it has one."""
    *before, last = words(name).split() or [""]
    bracketed = re.search(r"[(\[]\s*(\w+)\s*[)\]]", name)
    if bracketed and bracketed[1].lower() in UNITS:
        return UNITS[bracketed[1].lower()]
    if last == "s" and re.search(r"[\ufffd\u00e6]s\b", name):  # A wrongly decoded micro sign.
        return "us"
    # "min" may mean a minimum, and "us" or "s" count as units only at the end of a title.
    candidates = [word for word in before if len(word) > 1 and word != "us"] + [last]
    suffix = re.search(r"(?:delay|latency|rtt|time)(ms|us|ns)$", last)
    return next(
        (UNITS[word] for word in candidates if word in UNITS and word != "min"),
        suffix and suffix[1],
    )


def names(layout: Layout) -> list[str]:
    """Return the title of each column. A column without one is named by its position, from 1."""
    return [name or str(n) for n, name in enumerate(layout.header or [""] * layout.width, 1)]


def named(layout: Layout, column: str) -> list[int]:
    """Find the column that the user named, or the two columns in "SEND,RECEIVE".

    A name matches a title exactly, or else after normalising, or else without the title's unit.
    Failing that, a number is a position from 1.
    """
    titles = names(layout)

    def index_of(wanted: str) -> int:
        unitless = [
            " ".join(word for word in words(title).split() if word not in UNITS) for title in titles
        ]
        for keys, key in (
            (titles, wanted),
            (list(map(words, titles)), words(wanted)),
            (unitless, words(wanted)),
        ):
            if keys.count(key) == 1:
                return keys.index(key)
        if wanted.isdecimal() and len(wanted) < 9 and 1 <= int(wanted) <= len(titles):
            return int(wanted) - 1
        if wanted in titles:
            raise InputError(
                f"several columns are called {short_repr(wanted)}; give --column the position of "
                "one, counted from 1"
            )
        raise unknown_name_error("--column", wanted, titles)

    parts = [column] if column in titles or column.count(",") != 1 else column.split(",")
    return [index_of(part.strip()) for part in parts]


def guess(layout: Layout) -> list[int]:
    """Find the column of delays, or a pair of columns with the send and receive times.

    A column that is named like a delay comes first, then a pair of timestamps, and then the only
    remaining column that could hold delays.

    Raises:
        InputError: If no column qualifies, or several do.
    """
    titles = names(layout)
    keys = [words(title) for title in titles]
    samples = [_sample(layout, i) for i in range(len(keys))]
    eligible = [
        i for i, key in enumerate(keys) if not (_NOT_A_TIME.search(key) or _ATTEMPT.fullmatch(key))
    ]
    numeric = [i for i in eligible if _mostly(cells.is_number, samples[i])]
    clock_times = [i for i in eligible if _mostly(cells.is_clock, samples[i])]
    # These need not be numeric, since a column's first cells may all be lost or misspelled.
    delay_titled = [
        i
        for i in eligible
        if _DELAY.search(keys[i]) and i not in clock_times and not _is_epoch(samples[i])
    ]
    # A lone column is taken for delays even if it counts up, unless its title says otherwise.
    if len(keys) > 1 or _is_sequence_title(titles[0]):
        counters = [i for i in numeric if _is_counter(titles[i], samples[i])]
        delay_titled = [i for i in delay_titled if i not in counters]
        numeric = [i for i in numeric if i not in counters]

    chosen = [i for i in delay_titled if i in numeric] or delay_titled
    if len(chosen) > 1:  # A column called "Ping" may only number the pings.
        # Fewer than four delays may well rise by chance.
        chosen = [
            i for i in chosen if not _is_increasing(samples[i]) or len(samples[i]) < 4
        ] or chosen
    if chosen:
        return _only_candidate(chosen, titles)

    stamp_columns = sorted({*numeric, *clock_times})
    sends, receives = _sends_and_receives(keys, stamp_columns)
    # A title such as "Response (ms)" may stand above moments or above durations.
    durations = [
        i for i in sends + receives if i in numeric and _holds_durations(titles[i], samples[i])
    ]
    if len(sends) == len(receives) == 1:
        pair = sends + receives
        if len(durations) != 1 or not _mostly_before(layout, receives[0], sends[0]):
            return pair

    # No title names a delay or a pair of timestamps, so look for numbers that are not timestamps.
    chosen = [i for i in numeric if not _is_epoch(samples[i])]
    if len(keys) > 1:
        chosen = [i for i in chosen if not _is_increasing(samples[i]) and i not in sends + receives]
    if chosen or durations:
        time_titled = [i for i in chosen if unit_of(titles[i]) or _DURATION_TITLE.search(keys[i])]
        return _only_candidate(time_titled or durations or chosen, titles)

    if not layout.header and len(stamp_columns) == len(keys) == 2:
        return stamp_columns
    sends, receives = _sends_and_receives(keys, eligible)
    if len(sends) == len(receives) == 1:
        return sends + receives  # Parsing them will report what is wrong with their cells.
    return _only_candidate([], titles)


def _only_candidate(candidates: list[int], titles: list[str]) -> list[int]:
    """Return the candidates if there is exactly one, and otherwise ask the user to choose."""
    if len(candidates) == 1:
        return candidates
    listed = ", ".join(short_repr(titles[i], 30) for i in (candidates or range(len(titles)))[:12])
    problem = "several columns could be the delay" if candidates else "no column looks like a delay"
    raise InputError(f"{problem} ({listed}); choose with --column NAME, or --column SEND,RECEIVE")


def _holds_durations(title: str, sample: list[str]) -> bool:
    """Return whether a column has a unit of time, and does not advance as timestamps do."""
    has_unit = unit_of(title) or _mostly(lambda cell: cell[-1].isalpha(), sample)
    if not has_unit or _is_epoch(sample):
        return False
    values = np.array([cells.leading_number(cell) for cell in sample if cells.is_number(cell)])
    if len(values) <= _MIN_COUNTER_STEPS:  # So few delays may rise by chance, so the title decides.
        is_monotonic = (np.diff(values) >= 0).all() or (np.diff(values) <= 0).all()
        return bool(_RESPONSE.fullmatch(words(title))) or not is_monotonic
    if values.min() == values.max():
        return True
    return bool(abs(np.corrcoef(values, np.arange(len(values)))[0, 1]) < _MIN_TREND)


def _mostly_before(layout: Layout, one: int, other: int) -> bool:
    """Return whether the column `one` has the smaller number in most of the first rows."""
    pairs = [
        (cells.leading_number(row[one]), cells.leading_number(row[other])) for row in layout.sample
    ]
    return sum(a < b for a, b in pairs) > sum(a >= b for a, b in pairs)


def _sample(layout: Layout, index: int) -> list[str]:
    """Return a column's first cells, without the losses."""
    return [row[index] for row in layout.sample if not cells.is_missing(row[index])]


def sequence(layout: Layout) -> int | None:
    """Find the column of sequence numbers, if there is one."""
    return next((i for i, name in enumerate(names(layout)) if _is_sequence_title(name)), None)


def clock(layout: Layout, taken: list[int]) -> tuple[int | None, bool | None]:
    """Find a column of timestamps that is not yet `taken`, preferring send times.

    Returns:
        Its index, and whether it holds arrival times. Either is None if it is unknown.
    """
    keys = [words(title) for title in names(layout)]

    def is_time(index: int) -> bool:
        sample = _sample(layout, index)
        if _is_epoch(sample) or _mostly(lambda cell: clocks.time_of_day(cell[:48]) >= 0, sample):
            return True
        is_named = (
            _TIMESTAMP_TITLE.search(keys[index])
            or _SEND.search(keys[index])
            or _RECEIVE.search(keys[index])
        )
        return bool(is_named) and not _NOT_A_TIME.search(keys[index]) and _is_increasing(sample)

    stamps = [index for index in range(len(keys)) if index not in taken and is_time(index)]
    sends, receives = _sends_and_receives(keys, stamps)
    ranked = [
        *((i, False) for i in sends),
        *((i, None) for i in stamps if i not in receives),
        *((i, True) for i in receives),
    ]
    return ranked[0] if ranked else (None, None)


def may_hold_labels(layout: Layout, index: int) -> bool:
    """Return whether a column holds words or flags, and so may give a status or a host.

    An empty sample counts too, because a column of error messages is empty until the first error.
    """
    sample = _sample(layout, index)
    return set(sample) <= {"0", "1"} or not _mostly(
        lambda cell: cells.is_number(cell) or clocks.time_of_day(cell[:48]) >= 0, sample
    )


def _sends_and_receives(keys: list[str], among: list[int]) -> tuple[list[int], list[int]]:
    """Return the columns, of those in `among`, that are named like sends and like arrivals."""
    sends = [i for i in among if _SEND.search(keys[i])]
    return sends, [i for i in among if _RECEIVE.search(keys[i]) and i not in sends]


def _mostly(test: Callable[[str], bool], sample: list[str]) -> bool:
    """Return whether more than half of the cells pass a test."""
    return 2 * sum(map(test, sample)) > len(sample)


def _is_epoch(sample: list[str]) -> bool:
    """Return whether most cells are Unix times since 2001, in any unit from s to ns."""
    dated = [cell for cell in sample if re.fullmatch(r"[12]\d{9}(\d{3}){0,3}([.,]\d*)?", cell)]
    # The first two digits of a Unix time change only every three years.
    return 2 * len(dated) > len(sample) and len({cell[:2] for cell in dated}) <= 2


def _is_sequence_title(title: str) -> bool:
    return bool(_SEQUENCE.fullmatch(words(title.replace("#", " no"))))


def _is_counter(title: str, sample: list[str]) -> bool:
    """Return whether a column only numbers the rows, with integers that mostly rise by one.

    A column that is titled like a delay needs stronger evidence than any other.
    """
    sample = [re.sub(r"[.,]0{1,2}$", "", cell) for cell in sample]  # pandas may write 3 as 3.0.
    if not all(cell.isdecimal() and len(cell) < 16 for cell in sample):
        return False
    steps = [int(b) - int(a) for a, b in pairwise(sample)]
    mostly_by_one = 2 * steps.count(1) > len(steps)
    if unit_of(title) or _DELAY.search(words(title).replace("ping", "")):
        return mostly_by_one and len(steps) >= _MIN_COUNTER_STEPS and min(steps) > 0
    return "#" in title or (
        mostly_by_one and 0 not in steps and (int(sample[0]) <= 1 or min(steps) > 0)
    )


def _is_increasing(sample: list[str]) -> bool:
    """Return whether the cells are numbers that never fall, and end higher than they start."""
    try:
        values = [float(cell.replace(",", ".")) for cell in sample]
    except ValueError:
        return False
    return len(values) > 1 and values[0] < values[-1] and all(a <= b for a, b in pairwise(values))
