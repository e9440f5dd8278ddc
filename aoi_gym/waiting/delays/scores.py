"""Conversions and integrals in terms of the normal score X of a continuous delay.

`continuous.py` defines the score, and the noise W that leads from one score to the next. A *panel*
is one of the intervals into which a range of integration is divided, and *edges* are their ends.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from aoi_gym.common.aliases import Array
from aoi_gym.numerics.quadrature import Integral, gauss_panels, integrate
from aoi_gym.waiting.delays.marginals import MAX_SCORE, Marginal

NEAR_CAP = 2e-7
"""A delay within this relative distance of the cap may be the cap, rounded to float32."""

# The first panels of an integral over the score. They are narrower where the scores are likely.
_EDGES = np.concatenate(
    [np.arange(-MAX_SCORE, -4, 1), np.arange(-4, 5, 1 / 3), np.arange(5, MAX_SCORE)]
)


def density(score: Array) -> Array:
    """Return the standard normal density."""
    return np.exp(-0.5 * score * score) / math.sqrt(2 * math.pi)


class ScoreModel:
    """A distribution of delays, with the correlation `eta` of their scores and a `cap`.

    Attributes:
        noise_scale: The standard deviation of the next score given the last, sqrt(1 - eta^2).
        max_score: The score above which all delays count as equal, either because they are capped
            or because the distribution's quantiles are no longer accurate.
        capped: Whether it is the cap that sets `max_score`.
    """

    def __init__(self, marginal: Marginal, eta: float, cap: float) -> None:
        self.marginal = marginal
        self.eta = eta
        self.cap = cap
        self.noise_scale = math.sqrt(1 - eta * eta)
        self.max_score = marginal.max_score
        if cap < math.inf:
            self.max_score = float(self.score(np.array(cap)))
        self.capped = self.max_score < marginal.max_score

    def delay(self, score: Array) -> Array:
        """Return the delay at each score, after capping."""
        delay = self.marginal.delay(score)
        return delay if self.cap == math.inf else np.minimum(delay, self.cap)

    def score(self, delay: Array) -> Array:
        """Return the score of each delay, clipped to a finite range."""
        with np.errstate(all="ignore"):
            return np.clip(self.marginal.score(delay), -MAX_SCORE, self.max_score)

    def successors(self, scores: Array, noise_edges: Array) -> tuple[Array, Array]:
        """Return quadrature nodes and weights for the delay that follows each score.

        The nodes are those of Gauss-Legendre panels over the noise W. One more node, the last,
        holds all the probability beyond the last edge or beyond `max_score`.
        """
        centre = self.eta * scores[:, None] if self.eta else np.zeros(1)
        max_noise = (self.max_score - centre) / self.noise_scale
        if noise_edges.max() > max_noise.min():
            noise_edges = np.minimum(noise_edges, max_noise)
        noise, widths = gauss_panels(noise_edges)
        last_edge = noise_edges[..., -1:]
        weights = np.concatenate([widths * density(noise), special.ndtr(-last_edge)], axis=-1)
        noise = np.concatenate([noise, last_edge], axis=-1)
        return self.delay(centre + self.noise_scale * noise), weights

    def integrate(
        self,
        function: Callable[[Array], Array],
        low: float,
        high: float,
        tolerance: float,
        max_points: int,
        cuts: Array | None = None,
    ) -> Integral:
        """Integrate k functions of the score against its density, from `low` to `high`."""
        edges = self.panel_edges(low, high, cuts)
        return integrate(lambda x: function(x) * density(x), edges, tolerance, max_points)

    def panel_edges(self, low: float, high: float, cuts: Array | None) -> Array:
        """Divide a range of scores into panels, with an edge on each of the `cuts` inside it."""
        inner = _EDGES if cuts is None else np.union1d(_EDGES, cuts)
        return np.concatenate([[min(low, high)], inner[(low < inner) & (inner < high)], [high]])
