"""Refuse tables that are not a single series of delays.

A table that mixes several hosts, a histogram, or a table of per-minute summaries would all parse as
numbers, but advice from them would be meaningless.
"""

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
_HISTOGRAM_WORD = re.compile(
    r"count|freq\w*|percent\w*|quantile|[cp]df|prob\w*y|density|bucket|bin|occur\w*"
)
_STATISTICS = [
    re.compile(rf"\b({words})\b") for words in ("avg|average|mean", "min|best", "max|wo?rst")
]


def is_series_title(key: str) -> bool:
    """Return whether a normalised title, such as "target", names a host or a series."""
    return bool(_HOST.fullmatch(key) or _SERIES.fullmatch(key))


def require_one_series(
    title: str, key: str, column: list[str], delays: Array, lines: Sequence[int]
) -> None:
    """Raise an InputError if a column shows that the rows belong to several series.

    Two different hosts are always two series. Under a title such as "sensor", two values count only
    if both repeat, since unique values may just identify the probes. Under any other title, they
    must alternate and have clearly different delays. `key` is the normalised title.
    """
    counts = Counter(value.lower() for value in column if not cells.is_missing(value))
    if len(counts) < 2:
        return
    (one, _), (other, repeats) = counts.most_common(2)
    are_hosts = _HOST.fullmatch(key) or all(
        ADDRESS.fullmatch(value) or _NAMED_HOST.fullmatch(value) for value in (one, other)
    )
    are_named = _SERIES.fullmatch(key) and repeats > 1
    if are_hosts or are_named or (repeats > 2 and _are_interleaved(column, delays, one, other)):
        first = next(value for value in column if value.lower() in counts)
        row = next(
            n
            for n, value in enumerate(column)
            if value.lower() in counts and value.lower() != first.lower()
        )
        raise InputError(
            f"line {lines[row]}: several {'hosts' if are_hosts else 'series'}, "
            f"{short_repr(first)} and {short_repr(column[row])}; choose one, as in "
            f"--where {short_repr(f'{title}={first}', 200)}"
        )


def _are_interleaved(column: list[str], delays: Array, one: str, other: str) -> bool:
    """Return whether the values alternate, and the delays of `one` and `other` clearly differ."""
    # Values alternate if at most a tenth of the rows repeat the value of the row before.
    if sum(a == b for a, b in pairwise(column)) > len(column) / 10:
        return False
    names = np.array([value.lower() for value in column], dtype=object)
    groups = [delays[(names == value) & ~np.isnan(delays)] for value in (one, other)]
    if not all(map(len, groups)):
        return False
    quartiles = np.array([np.quantile(group, [0.25, 0.75]) for group in groups])
    # One group's lower quartile must be 20% above the other's upper quartile.
    return bool(quartiles[:, 0].max() > 1.2 * quartiles[:, 1].min())


def require_single_probes(keys: list[str], sample: list[list[str]], is_whole_table: bool) -> None:
    """Raise an InputError if the rows are summaries or a histogram, and not single probes.

    `keys` holds the normalised titles, and `sample` the first rows. A histogram is recognised by
    its titles or, if the sample is the whole table, by its numbers.
    """
    has_single = any(re.fullmatch(r"(rtt|delay|latency|ping|time)( ms)?", key) for key in keys)
    if all(any(map(statistic.search, keys)) for statistic in _STATISTICS) and not has_single:
        raise InputError(
            "its rows seem to be summaries (a mean, a minimum and a maximum), not single "
            "probes; log each probe, or name a column with --column to read it anyway"
        )
    try:
        numbers = np.array([row[: len(keys)] for row in sample], dtype=float).T
    except ValueError:
        return
    # A histogram has a few numeric columns, and enough rows for its shape to be no coincidence.
    if len(sample) < 5 or not 2 <= len(keys) <= 4 or not np.isfinite(numbers).all():
        return
    rises = [bool((np.diff(column) > 0).all()) for column in numbers]
    is_delay = [bool(re.search(r"delay|laten|rtt|value|\bms\b", key)) for key in keys]
    has_sorted_delays = any(map(all, zip(rises, is_delay, strict=True)))
    title_words = " ".join(keys).split()
    has_histogram_titles = has_sorted_delays and any(map(_HISTOGRAM_WORD.fullmatch, title_words))
    has_distribution = any(rises) and any(map(_is_distribution, numbers))
    has_bin_counts = len(keys) == 2 and not any(is_delay) and _is_binned(*numbers)
    if has_histogram_titles or (is_whole_table and (has_distribution or has_bin_counts)):
        raise InputError(
            "it seems to be a histogram of delays, which does not show their order; give the "
            "delays themselves, or name a column with --column to read it anyway"
        )


def _is_distribution(column: Array) -> bool:
    """Return whether a column holds probabilities that sum to 1, or that accumulate to 1."""
    climbs = (np.diff(column) >= 0).all() and column[-1] == 1 and len(set(column)) > 2
    return bool(column.min() >= 0 and (climbs or abs(column.sum() - 1) < 1e-3))


def _is_binned(edges: Array, counts: Array) -> bool:
    """Return whether the edges are evenly spaced, and the counts rise to one peak and then fall."""
    steps, peak = np.diff(edges), int(np.argmax(counts))
    is_even = steps[0] > 0 and np.allclose(steps, steps[0]) and not (counts % 1).any()
    has_peak = (np.diff(counts[: peak + 1]) > 0).all() and (np.diff(counts[peak:]) <= 0).all()
    has_long_tail = 0 < peak < len(counts) - 3 and counts[peak] > 10 * counts[-1]
    return bool(is_even and has_peak and has_long_tail)
