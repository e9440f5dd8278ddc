"""Conversions and integrals in terms of the normal score X of a continuous delay.

The *score* of a delay Y is the standard normal variable with the same quantile. It has nothing to
do with a policy's score. With F the delays' distribution function and Phi the standard normal one,

    X = Phi^-1(F(Y)),    and the next score is    X' = eta X + sqrt(1 - eta^2) W,

where the *noise* W is an independent standard normal variable.

A range of integration is divided into intervals called *panels*, whose ends are its *edges*. They
are values of the score, except for `noise_edges`, which are values of W. Quadrature is accurate
only if the integrand is smooth within each panel, so two kinds of score are added to the edges:

- *Breaks* are where the delay itself jumps or bends. They belong to the distribution.
- *Cuts* are where the caller's integrand jumps or bends, because of a policy or a penalty.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from aoi_gym.common.aliases import Array
from aoi_gym.numerics.quadrature import Integral, gauss_panels, integrate
from aoi_gym.waiting.delays.marginals import MAX_SCORE, Marginal

# An integral over the score starts from these panels, which are narrower where scores are likely.
_EDGES = np.concatenate(
    [np.arange(-MAX_SCORE, -4, 1), np.arange(-4, 5, 1 / 3), np.arange(5, MAX_SCORE)]
)


def density(score: Array) -> Array:
    """Return the standard normal density."""
    return np.exp(-0.5 * score * score) / math.sqrt(2 * math.pi)


class ScoreModel:
    """A distribution of delays, the correlation `eta` of successive scores, and a `cap` on a delay.

    Attributes:
        noise_scale: The standard deviation of the next score given the last, sqrt(1 - eta^2).
        max_score: The score above which all delays count as equal, either because they are capped
            or because the distribution's quantiles are no longer accurate.
        capped: Whether it is the cap that sets `max_score`.
        breaks: The scores at which every panel must end, because the delay is not smooth there.
    """

    def __init__(self, marginal: Marginal, eta: float, cap: float) -> None:
        self.marginal = marginal
        self.eta = eta
        self.cap = cap
        self.noise_scale = math.sqrt(1 - eta * eta)
        self.max_score = marginal.max_score
        if cap < math.inf:
            self.max_score = self._score_of_cap()
        self.capped = self.max_score < marginal.max_score
        self.breaks = marginal.breaks

    def _score_of_cap(self) -> float:
        """Return the lowest score at which the delay has reached the cap."""
        score, top = float(self.score(np.array(self.cap))), self.marginal.max_score

        def excess(score: float) -> float:
            return float(self.marginal.delay(np.array(score))) - self.cap

        # If the cap lies in a gap of the distribution's support, the delay jumps over it as the
        # score rises. The result must be just past that jump.
        if self.marginal.breaks.size and excess(-MAX_SCORE) < 0 < excess(top):
            return optimize.bisect(excess, -MAX_SCORE, top, xtol=1e-13) + 1e-12
        return score

    def delay(self, score: Array) -> Array:
        """Return the delay at each score, after capping."""
        delay = self.marginal.delay(score)
        return delay if self.cap == math.inf else np.minimum(delay, self.cap)

    def score(self, delay: Array) -> Array:
        """Return the score of each delay, clipped to a finite range."""
        with np.errstate(all="ignore"):
            return np.clip(self.marginal.score(delay), -MAX_SCORE, self.max_score)

    def successors(
        self, scores: Array, noise_edges: Array, parts: int = 1, cuts: Array | None = None
    ) -> tuple[Array, Array]:
        """Return quadrature nodes and weights for the delay that follows each score.

        The nodes are those of Gauss-Legendre panels over the noise W. One more node, the last,
        holds all the probability beyond the last edge or beyond `max_score`.

        Args:
            scores: The scores of the last delays.
            noise_edges: The edges of the panels in W, to which the breaks are added.
            parts: Each of the resulting panels is split into this many equal parts.
            cuts: Values of the next score X' on which panels must also end, with a row for each of
                the n scores.

        Returns:
            The m next delays and their weights. Each array has the shape (n, m), or (m,) if it is
            the same after every score, as both are with eta = 0 and no cuts.
        """
        # The next score is `centre + noise_scale * W`, so breaks and cuts are converted to noises.
        centre = self.eta * scores[:, None] if self.eta else np.zeros(1)
        if self.breaks.size:
            noise_edges = _insert_edges(noise_edges, (self.breaks - centre) / self.noise_scale)
        if parts > 1:
            noise_edges = _subdivide(noise_edges, parts)
        if cuts is not None:
            noise_edges = _insert_edges(noise_edges, (cuts - centre) / self.noise_scale)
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
        """Integrate `function` times the normal density, over the scores from `low` to `high`.

        For n scores the function returns the shape (k, n), and each of its k rows is integrated.
        """
        edges = self.panel_edges(low, high, cuts)
        return integrate(lambda x: function(x) * density(x), edges, tolerance, max_points)

    def panel_edges(self, low: float, high: float, cuts: Array | None) -> Array:
        """Divide a range of scores into panels that end on the breaks and on the `cuts`.

        If `low` is above `high`, the range is empty and the result is one panel of no width.
        """
        inner = np.union1d(_EDGES, self.breaks if cuts is None else np.append(self.breaks, cuts))
        return np.concatenate([[min(low, high)], inner[(low < inner) & (inner < high)], [high]])


def _insert_edges(edges: Array, extra: Array) -> Array:
    """Add more edges without widening the range. Each array is one row, or has a row per score."""
    extra = extra.clip(edges[..., :1], edges[..., -1:])
    edges = np.broadcast_to(edges, (*extra.shape[:-1], edges.shape[-1]))
    return np.sort(np.concatenate([edges, extra], axis=-1), axis=-1)


def _subdivide(edges: Array, parts: int) -> Array:
    """Split every panel into equal parts, along the last axis."""
    left = edges[..., :-1, None] + np.diff(edges)[..., None] * np.arange(parts) / parts
    flat_shape = (*edges.shape[:-1], left.shape[-2] * parts)
    return np.concatenate([left.reshape(flat_shape), edges[..., -1:]], axis=-1)
