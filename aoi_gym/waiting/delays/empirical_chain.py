"""A Markov chain of delays that is estimated from measured ones.

The measured delays are rounded to at most 512 *levels*, which are the chain's states. A trace is
too short to estimate 512 x 512 transition probabilities, so the levels are grouped into a few
equally likely *bins*, and all levels in a bin share one distribution of the next delay.
"""

from typing import Any

import numpy as np

from aoi_gym.common.checks import check_integer, check_non_negative
from aoi_gym.common.errors import InputError
from aoi_gym.numerics.binning import quantile_bins, round_to_levels
from aoi_gym.waiting.delays.chain import Chain, check_size

MAX_LEVELS = 512
_SAMPLES_PER_BIN = 200
_MAX_DEFAULT_BINS = 16


def measured(delays: Any, bins: int | None = None) -> Chain:
    """Estimate a Markov chain from a sequence of measured delays.

    The delays are sorted into about equally full bins. The chain draws its next delay from those
    that really followed a delay in the same bin as the last one. The first delay counts as
    following the last, so the chain has the same distribution as the measurements, including their
    tail. If there are more than 512 distinct values, close ones are merged into their mean.

    Args:
        delays: The delays, in the order in which they were measured.
        bins: The number of bins, up to 512. With 1 the delays are independent. The default is one
            bin for each 200 delays, up to 16.

    Returns:
        A `Chain` to pass to `Problem`.

    Raises:
        InputError: If there are fewer than two delays, or one is negative or not finite.

    Example:
        >>> chain = aoi_gym.measured([20, 22, 20, 180, 150, 22, 20, 22], bins=2)
        >>> round(chain.mean, 6)
        57.0
    """
    trace = check_non_negative("delays", delays).ravel()
    if len(trace) < 2:
        raise InputError("a trace needs at least 2 delays")
    if bins is None:
        bins = min(max(len(trace) // _SAMPLES_PER_BIN, 1), _MAX_DEFAULT_BINS)
    bins = check_integer("bins", bins, at_most=MAX_LEVELS)

    level_of_sample = round_to_levels(trace, MAX_LEVELS)
    levels = np.bincount(level_of_sample, trace) / np.bincount(level_of_sample)
    bin_of_sample = quantile_bins(levels[level_of_sample], bins)
    bin_of_level = np.zeros(len(levels), dtype=int)
    bin_of_level[level_of_sample] = bin_of_sample

    counts = np.zeros((bin_of_level.max() + 1, len(levels)), dtype=int)
    np.add.at(counts, (bin_of_sample, np.roll(level_of_sample, -1)), 1)
    return binned(levels, bin_of_level, counts)


def binned(levels: Any, bin_of: Any, counts: Any) -> Chain:
    """A measured chain is stored in this form.

    Level i is in the bin `bin_of[i]`, and level j followed a delay in bin b `counts[b][j]` times.
    """
    check_size(len(check_non_negative("levels", levels)))
    table, rows = check_non_negative("counts", counts), check_non_negative("bin_of", bin_of)
    if table.ndim != 2 or rows.ndim != 1 or rows.max() >= len(table) or not table.any(1).all():
        raise InputError("counts needs one row for each bin, and none all zero")
    if not len(rows) == table.shape[1] == np.size(levels):
        raise InputError("bin_of, and each row of counts, needs one entry for each level")
    probabilities = table / table.sum(axis=1, keepdims=True)
    chain = Chain(levels, probabilities[rows.astype(int)])
    chain.spec = {
        "name": "binned",
        "levels": chain.states()[0][:, 0].tolist(),
        "bin_of": rows.astype(int).tolist(),
        "counts": np.asarray(counts).tolist(),
    }
    return chain
