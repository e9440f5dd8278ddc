"""Which of a table's columns hold the delays."""

import re
from collections.abc import Callable
from itertools import pairwise

from aoi_gym.common.errors import InputError, short_repr, unknown_name_error
from aoi_gym.real_links.traces import cells, clocks
from aoi_gym.real_links.traces.layout import Layout
from aoi_gym.real_links.traces.trace import UNITS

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
_TIME = re.compile(r"time|duration|elapsed|zeit|temps")
_WHEN = re.compile(r"time|stamp|date|epoch|zeit|\b(t|ts|at|when|clock)\b")
_SEQUENCE = re.compile(
    r"(icmp )?seq(uence|no)?( (no|nr|num|number))?|(ping|probe) (no|nr|num|number)"
)
_SURE_COUNT = 8  # steps of one, which no real delays take


def words(name: str) -> str:
    """A header's words in lower case, however they were joined."""
    spaced = re.sub(
        r"(?<=[a-z])(?=[A-Z][a-z])|(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{3})(?=ms\b)", " ", name
    )
    return " ".join(re.findall(r"[^\W_]+", spaced.lower()))


def unit_of(name: str) -> str | None:
    *before, last = words(name).split() or [""]
    bracketed = re.search(r"[(\[]\s*(\w+)\s*[)\]]", name)
    if bracketed and bracketed[1].lower() in UNITS:
        return UNITS[bracketed[1].lower()]
    if last == "s" and re.search(r"[\ufffd\u00e6]s\b", name):  # a micro sign from a DOS code page
        return "us"
    # "min" alone is as likely a minimum, and "us" or "s" before the end a mere word.
    found = [w for w in before if len(w) > 1 and w != "us"] + [last]
    glued = re.search(r"(?:delay|latency|rtt|time)(ms|us|ns)$", last)
    return next((UNITS[w] for w in found if w in UNITS and w != "min"), glued and glued[1])


def names(layout: Layout) -> list[str]:
    return [name or str(n) for n, name in enumerate(layout.header or [""] * layout.width, 1)]


def named(layout: Layout, column: str) -> list[int]:
    """The one column, or the two of timestamps, that the user asked for."""
    titles = names(layout)

    def one(wanted: str) -> int:
        bare = [" ".join(w for w in words(title).split() if w not in UNITS) for title in titles]
        for keys, key in (
            (titles, wanted),
            (list(map(words, titles)), words(wanted)),
            (bare, words(wanted)),
        ):
            if keys.count(key) == 1:
                return keys.index(key)
        if wanted.isdecimal() and len(wanted) < 9 and 1 <= int(wanted) <= len(titles):
            return int(wanted) - 1
        if wanted in titles:
            raise InputError(
                f"several columns are called {short_repr(wanted)}; give --column a position"
            )
        raise unknown_name_error("--column", wanted, titles)

    parts = [column] if column in titles or column.count(",") != 1 else column.split(",")
    return [one(part.strip()) for part in parts]


def guess(layout: Layout) -> list[int]:
    """A column named as a delay, else send and receive times, else the only one that could be."""
    titles = names(layout)
    keys = [words(title) for title in titles]
    samples = [
        [row[i] for row in layout.sample if not cells.is_loss(row[i])] for i in range(len(keys))
    ]
    possible = [i for i, key in enumerate(keys) if not _NOT_A_TIME.search(key)]
    numeric = [i for i in possible if _mostly(cells.is_number, samples[i])]
    # One whose first rows are all lost, or whose cells are misspelled, is still the one meant.
    delays = [
        i for i in possible if _DELAY.search(keys[i]) and not _mostly(cells.is_clock, samples[i])
    ]
    delays = [i for i in delays if not _is_epoch(samples[i])]
    if len(keys) > 1 or _numbers_probes(titles[0]):
        counters = [i for i in numeric if _counts_rows(titles[i], samples[i])]
        delays, numeric = ([i for i in own if i not in counters] for own in (delays, numeric))
    chosen = [i for i in delays if i in numeric] or delays
    if len(chosen) > 1:  # a column called Ping may only number the pings
        chosen = [i for i in chosen if not _counts_up(samples[i]) or len(samples[i]) < 4] or chosen
    if not chosen:
        stamps = [i for i in possible if i in numeric or _mostly(cells.is_clock, samples[i])]
        sends, receives = _sends_and_receives(keys, stamps)
        if len(sends) == len(receives) == 1:
            return sends + receives
        chosen = [i for i in numeric if not _is_epoch(samples[i])]
        if len(keys) > 1:
            chosen = [i for i in chosen if not _counts_up(samples[i]) and i not in sends + receives]
        if not chosen and not layout.header and len(stamps) == 2 and len(keys) == 2:
            return stamps
        sends, receives = _sends_and_receives(keys, possible)
        if not chosen and len(sends) == len(receives) == 1:
            return sends + receives  # whose cells will say what is wrong with them
        chosen = [i for i in chosen if unit_of(titles[i]) or _TIME.search(keys[i])] or chosen
    if len(chosen) == 1:
        return chosen
    listed = ", ".join(short_repr(titles[i], 30) for i in (chosen or range(len(titles)))[:12])
    problem = "several columns could be the delay" if chosen else "no column looks like a delay"
    raise InputError(f"{problem} ({listed}); choose with --column NAME, or --column SEND,RECEIVE")


def sequence(layout: Layout) -> int | None:
    """The column that numbers the probes."""
    return next((i for i, name in enumerate(names(layout)) if _numbers_probes(name)), None)


def clock(layout: Layout, taken: list[int]) -> tuple[int | None, bool | None]:
    """Any column of timestamps, and whether they are known to be arrivals or sends."""
    keys = [words(title) for title in names(layout)]

    def is_time(index: int) -> bool:
        sample = [row[index] for row in layout.sample if not cells.is_loss(row[index])]
        if _is_epoch(sample) or _mostly(lambda cell: clocks.time_of_day(cell[:48]) >= 0, sample):
            return True
        is_named = (
            _WHEN.search(keys[index]) or _SEND.search(keys[index]) or _RECEIVE.search(keys[index])
        )
        return bool(is_named) and not _NOT_A_TIME.search(keys[index]) and _counts_up(sample)

    stamps = [index for index in range(len(keys)) if index not in taken and is_time(index)]
    sends, receives = _sends_and_receives(keys, stamps)
    ranked = [
        *((i, False) for i in sends),
        *((i, None) for i in stamps if i not in receives),
        *((i, True) for i in receives),
    ]
    return ranked[0] if ranked else (None, None)


def holds_words(layout: Layout, index: int) -> bool:
    """Or only 0 and 1; or nothing at all, as a column of error messages may at first."""
    sample = [row[index] for row in layout.sample if not cells.is_loss(row[index])]
    return set(sample) <= {"0", "1"} or not _mostly(
        lambda cell: cells.is_number(cell) or clocks.time_of_day(cell[:48]) >= 0, sample
    )


def _sends_and_receives(keys: list[str], among: list[int]) -> tuple[list[int], list[int]]:
    sends = [i for i in among if _SEND.search(keys[i])]
    return sends, [i for i in among if _RECEIVE.search(keys[i]) and i not in sends]


def _mostly(test: Callable[[str], bool], sample: list[str]) -> bool:
    return 2 * sum(map(test, sample)) > len(sample)


def _is_epoch(sample: list[str]) -> bool:
    """Whether the numbers are dates since 2001 in seconds, milli-, micro- or nanoseconds."""
    dated = [cell for cell in sample if re.fullmatch(r"[12]\d{9}(\d{3}){0,3}([.,]\d*)?", cell)]
    return 2 * len(dated) > len(sample) and len({cell[:2] for cell in dated}) <= 2


def _numbers_probes(title: str) -> bool:
    return bool(_SEQUENCE.fullmatch(words(title.replace("#", " no"))))


def _counts_rows(title: str, sample: list[str]) -> bool:
    """Whole numbers that mostly rise by one. Under a delay's title, only a long run of them."""
    sample = [re.sub(r"[.,]0{1,2}$", "", cell) for cell in sample]  # as pandas may write them
    if not all(cell.isdecimal() and len(cell) < 16 for cell in sample):
        return False
    steps = [int(b) - int(a) for a, b in pairwise(sample)]
    mostly_by_one = 2 * steps.count(1) > len(steps)
    if unit_of(title) or _DELAY.search(words(title).replace("ping", "")):
        return mostly_by_one and len(steps) >= _SURE_COUNT and min(steps) > 0
    return "#" in title or (
        mostly_by_one and 0 not in steps and (int(sample[0]) <= 1 or min(steps) > 0)
    )


def _counts_up(sample: list[str]) -> bool:
    try:
        values = [float(cell.replace(",", ".")) for cell in sample]
    except ValueError:
        return False
    return len(values) > 1 and values[0] < values[-1] and all(a <= b for a, b in pairwise(values))
