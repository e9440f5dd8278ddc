"""A prior for a Markov source's probabilities, which lets rare states learn from common ones.

A *row* is a state with an action. In most models many rows have the same probabilities: a send is
lost equally often at every age, for example. Whether that holds for a given source is not known, so
it is decided from that source's own counts, by empirical Bayes.

Rows are *alike* if they have the same action and the same number of outcomes. A *pool* is a set of
such rows: either all of them, or those that also agree in one component of the state. Each row gets
a Dirichlet prior, whose mean is the frequencies of the first, second and later outcomes in the
other rows of its pool. For each set of rows that are alike, the way of pooling and the strength of
the prior are those under which the counts are most likely. Where the rows have nothing in common,
that is a weak prior, and each row is left to its own counts.
"""

import numpy as np
from scipy.special import gammaln

from aoi_gym.agent_api import Array, Indices, SourceStructure

_STRENGTHS = 4.0 ** np.arange(9)  # A prior counts for this many slots, from 1 to 65,536.


def with_prior(structure: SourceStructure, counts: Array) -> Array:
    """Add the prior to the count of each outcome, which makes all the counts positive."""
    rows, sizes = structure.rows, np.diff(structure.offsets)
    states, actions = np.divmod(np.arange(len(sizes)), structure.actions)
    alike = _number_pairs(actions, sizes)
    poolings = [alike] + [_number_pairs(alike, column[states]) for column in structure.states.T]
    means = np.array([_pooled_means(structure, counts, pools) for pools in poolings])

    # Only the rows that were visited bear on the likelihood, and they are often few.
    visits = np.bincount(rows, counts)
    seen, visited = np.flatnonzero(counts), np.flatnonzero(visits)
    # These are Dirichlet-multinomial log-likelihoods, by pooling, strength and set of alike rows.
    likelihoods = np.zeros((len(poolings), len(_STRENGTHS), alike.max() + 1))
    for pooling, level in np.ndindex(likelihoods.shape[:2]):
        strength, total = _STRENGTHS[level], likelihoods[pooling, level]
        prior = strength * means[pooling, seen]
        np.add.at(total, alike[rows[seen]], gammaln(prior + counts[seen]) - gammaln(prior))
        np.add.at(total, alike[visited], gammaln(strength) - gammaln(strength + visits[visited]))

    best = likelihoods.reshape(-1, likelihoods.shape[2]).argmax(axis=0)[alike[rows]]
    best_poolings, best_levels = np.divmod(best, len(_STRENGTHS))
    return counts + _STRENGTHS[best_levels] * means[best_poolings, np.arange(len(rows))]


def _pooled_means(structure: SourceStructure, counts: Array, pools: Indices) -> Array:
    """Return each outcome's frequency in its pool's other rows.

    One extra count is spread evenly over a row's outcomes, so that no frequency is zero.
    """
    rows = structure.rows
    positions = np.arange(len(rows)) - structure.offsets[rows]
    shared = _number_pairs(pools[rows], positions)
    others = np.bincount(shared, counts)[shared] - counts + 1 / np.diff(structure.offsets)[rows]
    return others / np.bincount(rows, others)[rows]


def _number_pairs(first: Indices, second: Array | Indices) -> Indices:
    """Give the same number, counting from 0, to the positions that are equal in both arrays."""
    values, ranks = np.unique(second, return_inverse=True)
    return np.unique(first * len(values) + ranks, return_inverse=True)[1]
