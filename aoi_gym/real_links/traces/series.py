"""Tables that are not one link's delays: several series in one, a histogram, or summaries."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from aoi_gym.common.aliases import Array
from aoi_gym.common.errors import InputError, short_repr
from aoi_gym.real_links.traces import cells
from aoi_gym.real_links.traces.ping_lines import ADDRESS

_HOST = re.compile(
    r"((remote|target|dest\w*|dst) )?"
    r"(host( ?name)?|target|dest\w*|dst|server|peer|ip|addr\w*)( ip)?"
)
_SERIES = re.compile(
    r"(metric|series|label|url|endpoint|name|device|sensor|node|topic|flow|stream|link|probe|hop"
    r"|client|source|src|site|region|direction|dir)( name| id)?"
)
_NAMED_HOST = re.compile(r"(\w+://)?([\w-]+\.)+[a-z]{2,}(:\d+)?(/\S*)?", re.I)
_TALLY = re.compile(
    r"count|freq\w*|percent\w*|quantile|[cp]df|prob\w*y|density|bucket|bin|occur\w*"
)
_STATISTICS = [
    re.compile(rf"\b({words})\b") for words in ("avg|average|mean", "min|best", "max|wo?rst")
]


def is_series_header(key: str) -> bool:
    return bool(_HOST.fullmatch(key) or _SERIES.fullmatch(key))


def require_one_series(
    title: str, key: str, column: list[str], delays: Array, lines: Sequence[int]
) -> None:
    """Hosts are series however they fall. Other names must repeat; unknown ones, take turns too."""
    counts = Counter(value.lower() for value in column if not cells.is_loss(value))
    if len(counts) < 2:
        return
    (one, _), (other, repeats) = counts.most_common(2)
    are_hosts = _HOST.fullmatch(key) or all(
        ADDRESS.fullmatch(v) or _NAMED_HOST.fullmatch(v) for v in (one, other)
    )
    are_named = _SERIES.fullmatch(key) and repeats > 1
    if are_hosts or are_named or (repeats > 2 and _take_turns(column, delays, one, other)):
        first = next(value for value in column if value.lower() in counts)
        row = next(
            n for n, v in enumerate(column) if v.lower() in counts and v.lower() != first.lower()
        )
        raise InputError(
            f"line {lines[row]}: several {'hosts' if are_hosts else 'series'}, {short_repr(first)} and "
            f"{short_repr(column[row])}; choose one, as in --where {short_repr(f'{title}={first}', 200)}"
        )


def _take_turns(column: list[str], delays: Array, one: str, other: str) -> bool:
    """Whether two values come round in turn, and with delays of unlike sizes."""
    if sum(a == b for a, b in pairwise(column)) > len(column) / 10:
        return False
    names = np.array([value.lower() for value in column], dtype=object)
    groups = [delays[(names == value) & ~np.isnan(delays)] for value in (one, other)]
    if not all(map(len, groups)):
        return False
    quartiles = np.array([np.quantile(group, [0.25, 0.75]) for group in groups])
    return bool(quartiles[:, 0].max() > 1.2 * quartiles[:, 1].min())


def require_single_probes(keys: list[str], sample: list[list[str]], is_whole: bool) -> None:
    """`sample` is the first rows, and may be the whole table."""
    has_single = any(re.fullmatch(r"(rtt|delay|latency|ping|time)( ms)?", key) for key in keys)
    if all(any(map(statistic.search, keys)) for statistic in _STATISTICS) and not has_single:
        raise InputError(
            "its rows seem to be summaries (a mean, a least and a most), not single probes; "
            "log each probe, or insist with --column"
        )
    try:
        numbers = np.array([row[: len(keys)] for row in sample], dtype=float).T
    except ValueError:
        return
    if len(sample) < 5 or not 2 <= len(keys) <= 4 or not np.isfinite(numbers).all():
        return
    rises = [bool((np.diff(column) > 0).all()) for column in numbers]
    is_delay = [bool(re.search(r"delay|laten|rtt|value|\bms\b", key)) for key in keys]
    is_named = any(map(_TALLY.fullmatch, " ".join(keys).split())) and any(map(min, rises, is_delay))
    is_shaped = any(rises) and any(map(_is_distribution, numbers))
    is_counted = len(keys) == 2 and not any(is_delay) and _is_binned(*numbers)
    if is_named or (is_whole and (is_shaped or is_counted)):
        raise InputError(
            "it seems to be a histogram of delays, which does not show their order; give the "
            "delays themselves, or insist with --column"
        )


def _is_distribution(column: Array) -> bool:
    """Shares that sum to 1, or that climb to it."""
    climbs = (np.diff(column) >= 0).all() and column[-1] == 1 and len(set(column)) > 2
    return bool(column.min() >= 0 and (climbs or abs(column.sum() - 1) < 1e-3))


def _is_binned(edges: Array, counts: Array) -> bool:
    """Even bins, with whole counts that rise to one high peak and fall away."""
    steps, peak = np.diff(edges), int(np.argmax(counts))
    is_even = steps[0] > 0 and np.allclose(steps, steps[0]) and not (counts % 1).any()
    has_peak = (np.diff(counts[: peak + 1]) > 0).all() and (np.diff(counts[peak:]) <= 0).all()
    return bool(
        is_even and has_peak and 0 < peak < len(counts) - 3 and counts[peak] > 10 * counts[-1]
    )
