"""The geometry of a continuous process: scores, their delays, and the law of the next score."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from aoi_gym.common.aliases import Array
from aoi_gym.numerics.quadrature import Integral, gauss_panels, integrate
from aoi_gym.waiting.delays.marginals import MAX_SCORE, Marginal

NEAR_CAP = 2e-7
"""A delay this near the cap, relatively, is the cap as a float32 observation shows it."""

_EDGES = np.concatenate(
    [np.arange(-MAX_SCORE, -4, 1), np.arange(-4, 5, 1 / 3), np.arange(5, MAX_SCORE)]
)


def density(score: Array) -> Array:
    return np.exp(-0.5 * score * score) / math.sqrt(2 * math.pi)


class ScoreModel:
    """Scores above `top` all give one delay: the cap, or the largest delay that we can compute."""

    def __init__(self, marginal: Marginal, eta: float, cap: float) -> None:
        self.marginal, self.eta, self.cap = marginal, eta, cap
        self.spread = math.sqrt(1 - eta * eta)
        self.top = marginal.max_score
        if cap < math.inf:
            self.top = float(self.score(np.array(cap)))
        self.capped = self.top < marginal.max_score

    def delay(self, score: Array) -> Array:
        delay = self.marginal.delay(score)
        return delay if self.cap == math.inf else np.minimum(delay, self.cap)

    def score(self, delay: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.clip(self.marginal.score(delay), -MAX_SCORE, self.top)

    def successors(self, scores: Array, edges: Array) -> tuple[Array, Array]:
        """Nodes and weights for the delay after each score, from panels over the noise W.

        The last node holds all the probability past the last edge, or past `top`.
        """
        centre = self.eta * scores[:, None] if self.eta else np.zeros(1)
        limit = (self.top - centre) / self.spread
        if edges.max() > limit.min():
            edges = np.minimum(edges, limit)
        noise, weights = gauss_panels(edges)
        last = edges[..., -1:]
        weights = np.concatenate([weights * density(noise), special.ndtr(-last)], axis=-1)
        return self.delay(centre + self.spread * np.concatenate([noise, last], axis=-1)), weights

    def integrate(
        self,
        function: Callable[[Array], Array],
        low: float,
        high: float,
        tolerance: float,
        max_points: int,
        cuts: Array | None = None,
    ) -> Integral:
        """E[function(X); low < X < high], for k functions at once. Panels also end on `cuts`."""
        edges = edges_between(low, high, cuts)
        return integrate(lambda x: function(x) * density(x), edges, tolerance, max_points)


def edges_between(low: float, high: float, cuts: Array | None) -> Array:
    inner = _EDGES if cuts is None else np.union1d(_EDGES, cuts)
    return np.concatenate([[min(low, high)], inner[(low < inner) & (inner < high)], [high]])
