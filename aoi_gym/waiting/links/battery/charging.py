"""The distribution of a battery's charge after a Poisson number of units has arrived."""

import numpy as np
from scipy import sparse, special

from aoi_gym.common.aliases import Array, Indices

MAX_MEAN_ARRIVALS = 1e9
"""A mean that fills any battery, and that is still within the range of NumPy's Poisson sampler."""

# A Poisson count is within 8 standard deviations of its mean, or at most 10 more above it, except
# with a probability below 1e-14. Only those counts are kept, so that the matrices are sparse.
_STANDARD_DEVIATIONS = 8
_UPPER_MARGIN = 10
_MIN_LOG_PROBABILITY = -200  # This avoids subnormal numbers, which are very slow.


def after_charging(charges: Indices, mean_arrivals: Array, capacity: int) -> sparse.csr_array:
    """Return a row for each charge, with its distribution over 0..capacity after the arrivals."""
    means = np.minimum(mean_arrivals, MAX_MEAN_ARRIVALS)
    room = capacity - charges
    spread = _STANDARD_DEVIATIONS * np.sqrt(means)
    min_counts = np.minimum((means - spread).clip(0), room).astype(np.intp)
    max_counts = np.ceil(means + spread + _UPPER_MARGIN * (means > 0))
    max_counts = np.minimum(max_counts, room).astype(np.intp)

    # The rows' counts are laid end to end in one array, as the CSR format stores them.
    lengths = max_counts - min_counts + 1
    row_starts = np.append(0, np.cumsum(lengths))
    counts = np.arange(row_starts[-1]) - (row_starts[:-1] - min_counts).repeat(lengths)
    log_means = np.log(np.maximum(means, 1e-300))
    log_factorials = special.gammaln(np.arange(1.0, capacity + 2))
    logs = counts * log_means.repeat(lengths) - means.repeat(lengths) - log_factorials[counts]
    probabilities = np.exp(np.maximum(logs, _MIN_LOG_PROBABILITY))

    # A row's last entry takes all the remaining probability, which includes any overflow.
    row_ends = row_starts[1:] - 1
    probabilities[row_ends] = 0
    probabilities[row_ends] = (1 - np.add.reduceat(probabilities, row_starts[:-1])).clip(0)
    new_charges = counts + charges.repeat(lengths)
    shape = (len(charges), capacity + 1)
    return sparse.csr_array((probabilities, new_charges, row_starts), shape=shape)


def after_sending(charges: Indices, mean_arrivals: Array, capacity: int) -> sparse.csr_array:
    """Return each charge's distribution over 0..capacity - 1, after the arrivals and one send.

    A battery that is still empty spends the next unit to arrive, and so stays at 0.
    """
    charged = after_charging(charges, mean_arrivals, capacity)
    remaining = np.maximum(charged.indices - 1, 0)
    shape = (len(charges), capacity)
    return sparse.csr_array((charged.data, remaining, charged.indptr), shape=shape)
