"""A delay process made from measured delays."""

from typing import Any

import numpy as np

from aoi_gym.common.checks import check_integer, check_non_negative
from aoi_gym.common.errors import InputError
from aoi_gym.numerics.binning import quantile_bins, round_to_levels
from aoi_gym.waiting.delays.chain import Chain, check_size

MAX_LEVELS = 512


def measured(delays: Any, bins: int | None = None) -> Chain:
    """A chain that draws the next delay from the real successors of the last delay's quantile bin.

    The trace is closed into a cycle, so the chain is stationary with the trace's own distribution,
    tail included. Past 512 distinct values, near neighbours are merged into their mean. By default
    there is one bin for each 200 samples, up to 16.
    """
    trace = check_non_negative("delays", delays).ravel()
    if len(trace) < 2:
        raise InputError("a trace needs at least 2 delays")
    bins = (
        min(max(len(trace) // 200, 1), 16)
        if bins is None
        else check_integer("bins", bins, at_most=512)
    )
    level = round_to_levels(trace, MAX_LEVELS)
    levels = np.bincount(level, trace) / np.bincount(level)
    bin_at = quantile_bins(levels[level], bins)
    bin_of = np.zeros(len(levels), dtype=int)
    bin_of[level] = bin_at
    counts = np.zeros((bin_of.max() + 1, len(levels)), dtype=int)
    np.add.at(counts, (bin_at, np.roll(level, -1)), 1)
    return binned(levels, bin_of, counts)


def binned(levels: Any, bin_of: Any, counts: Any) -> Chain:
    """How a measured chain is stored: `counts[b][j]` times, level j followed a delay in bin b."""
    check_size(len(check_non_negative("levels", levels)))
    table, rows = check_non_negative("counts", counts), check_non_negative("bin_of", bin_of)
    if table.ndim != 2 or rows.ndim != 1 or rows.max() >= len(table) or not table.any(1).all():
        raise InputError("counts needs one row for each bin, and none all zero")
    if not len(rows) == table.shape[1] == np.size(levels):
        raise InputError("bin_of, and each row of counts, needs one entry for each level")
    chain = Chain(levels, (table / table.sum(axis=1, keepdims=True))[rows.astype(int)])
    chain.spec = {
        "name": "binned",
        "levels": chain.states()[0][:, 0].tolist(),
        "bin_of": rows.astype(int).tolist(),
        "counts": np.asarray(counts).tolist(),
    }
    return chain
