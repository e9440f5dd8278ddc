"""Expectations under a continuous process: an adaptive integral over X of a fixed one over W.

Heavy tails and strong correlation are both tame in these coordinates. The inner panels end on the
cap and on the penalty's jumps, so that each holds a smooth integrand.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray
from scipy import special

from aoi_gym.common.aliases import Array
from aoi_gym.common.errors import InputError
from aoi_gym.numerics.quadrature import gauss_panels
from aoi_gym.penalties import Penalty
from aoi_gym.waiting.delays import tails
from aoi_gym.waiting.delays.process import DelayProcess
from aoi_gym.waiting.delays.rule import ALL, ConditionalExpectation, Mesh, OfAge, Rows
from aoi_gym.waiting.delays.scores import NEAR_CAP, ScoreModel, density, edges_between
from aoi_gym.waiting.delays.sums import Nodes, weighted_sum

_BATCH = 1024  # rows at a time, to stay in cache and bound the memory
_MESH_TOP = 16.0  # the largest score in a mesh, whose functions grow like g and not like G
_MOST_ETA = 0.999  # past it a mesh needs thousands of hidden states


class GaussianRule:
    def __init__(self, model: ScoreModel, penalty: Penalty, delay: DelayProcess) -> None:
        self._model, self._penalty, self._mean = model, penalty, delay.mean
        with np.errstate(all="ignore"):
            self._extent = tails.extent(model, penalty, delay)
        self._has_breaks = penalty.breaks(np.zeros(1), 1).size > 0
        self._low, high = self._extent.scores
        self._has_atom = model.capped and model.top < high
        if self._has_atom:
            high = float(model.score(np.array(model.cap * (1 - 2 * NEAR_CAP))))
        self._high = min(high, model.top)

    @cached_property
    def offset(self) -> float:
        model, area = self._model, self._penalty.area
        (mean,), _, _ = model.integrate(
            lambda x: area(model.delay(x))[None], self._low, self._high, 1e-9, 50_000
        )
        if self._has_atom:
            mean += special.ndtr(-self._high) * area(np.array(model.cap))
        return float(mean) - self._extent.remainder

    @property
    def remainder(self) -> float:
        return self._extent.remainder

    @property
    def error(self) -> float:
        return self._refinement[1] + self._extent.error + self._penalty.precision + 2e-9

    def given(self, observations: Array) -> ConditionalExpectation:
        model, delays = self._model, observations[:, -1]
        inside = self._at(model.score(delays), observations)
        at_cap = delays >= model.cap * (1 - NEAR_CAP)
        if not (self._has_atom and model.eta and at_cap.any()):
            return inside
        # A capped delay hides its score, so the next delay mixes the laws after all those scores.
        start = max(model.top, self._low)
        scores, weights = gauss_panels(np.linspace(start, max(start, 0) + 7, 29))
        weights *= density(scores)
        return _WithAtom(inside, at_cap, self._at(scores, scores[:, None]), weights / weights.sum())

    def average(
        self,
        function: Callable[[ConditionalExpectation], Array],
        tolerance: float,
        max_points: int,
        cuts: Array | None = None,
    ) -> tuple[Array, float]:
        def integrand(scores: Array) -> Array:
            batches = (scores[i : i + _BATCH] for i in range(0, len(scores), _BATCH))
            return np.hstack(
                [function(self._at(x, self._model.delay(x)[:, None])) for x in batches]
            )

        tolerance = max(tolerance, self._refinement[1])
        means, error, _ = self._model.integrate(
            integrand, self._low, self._high, tolerance, max_points, cuts
        )
        if self._has_atom:
            atom = function(self.given(np.array([[self._model.cap]])))[:, 0]
            means = means + special.ndtr(-self._high) * atom
        return means, error

    def mesh(
        self,
        fit: Callable[[Array], Array] | None = None,
        max_nodes: int = 0,
        cuts: Array | None = None,
    ) -> Mesh:
        """One AR(1) step is two steps of the root of eta. The score between is the hidden state."""
        model, eta = self._model, abs(self._model.eta)
        if eta > _MOST_ETA:
            raise InputError(f"on this link eta must be between -{_MOST_ETA} and {_MOST_ETA}")
        low, high, error = self._low, min(self._high, _MESH_TOP), 0.0
        edges = edges_between(low, high, cuts)
        if fit is not None:
            _, error, edges = model.integrate(
                lambda x: fit(model.delay(x)), low, high, 1e-7, 2 * max_nodes, cuts
            )
        if self._has_atom:
            edges = np.union1d(edges, np.linspace(high, max(high, 0) + 7, 15))
        if eta > 0.6:  # then a step's law is narrower than the usual panels
            edges = np.union1d(edges, np.arange(edges[0], edges[-1], 1.5 * math.sqrt(1 - eta)))
        scores, widths = gauss_panels(edges)
        probabilities = widths * density(scores) / (widths @ density(scores))
        given = self._at(np.minimum(scores, model.marginal.max_score), self._delays(scores))
        if not eta:
            return Mesh(given, probabilities, np.ones((len(scores), 1)), probabilities[None], error)
        centres = math.copysign(math.sqrt(eta), model.eta) * self._hidden_scores
        from_hidden = _normal_rows(centres, math.sqrt(1 - eta), scores, widths)
        return Mesh(given, probabilities, self._to_hidden(scores), from_hidden, error)

    def hidden_after(self, mesh: Mesh, observations: Array) -> Array:
        model, delays = self._model, observations[:, -1]
        if not model.eta:
            return np.ones((len(delays), 1))
        laws = self._to_hidden(model.score(delays))
        if self._has_atom:
            capped = mesh.probabilities * (mesh.given.observations[:, -1] == model.cap)
            laws[delays >= model.cap * (1 - NEAR_CAP)] = capped @ mesh.to_hidden / capped.sum()
        return laws

    def _delays(self, scores: Array) -> Array:
        delays = self._model.delay(np.minimum(scores, self._model.top))
        return np.where(self._has_atom & (scores > self._high), self._model.cap, delays)[:, None]

    @cached_property
    def _hidden_scores(self) -> Array:
        """Evenly spaced, since the trapezoid rule is all but exact on a Gaussian."""
        eta = abs(self._model.eta)
        widest = min(max(-self._low, self._extent.scores[1]), _MESH_TOP) + 1
        return np.arange(-widest, widest, 0.9 * math.sqrt((1 - eta) / (1 + eta)))

    def _to_hidden(self, scores: Array) -> Array:
        eta = abs(self._model.eta)
        return _normal_rows(math.sqrt(eta) * scores, math.sqrt(1 - eta), self._hidden_scores, 1.0)

    def _at(
        self, scores: Array, observations: Array, level: int | None = None
    ) -> ConditionalExpectation:
        fineness = 2 ** (self._refinement[0] if level is None else level)
        low, high = self._extent.noises
        edges = np.linspace(low, high, round(high - low) * fineness + 1)
        if self._has_breaks:
            return _CutNodes(self._model, self._penalty, observations, scores, edges, 16 * fineness)
        return Nodes(self._penalty, observations, *self._model.successors(scores, edges))

    @cached_property
    def _refinement(self) -> tuple[int, float]:
        """How often to halve the inner panels until one more halving changes nothing."""
        scores = np.tile(np.linspace(min(self._low, self._high), self._high, 41), 3)
        delays = self._model.delay(scores)
        ages = delays + self._mean * np.repeat([0, 0.37, 1.93], 41)

        def probe(level: int) -> Array:
            return self._at(scores, delays[:, None], level).mean_area(ages) * density(scores)

        coarse = probe(0)
        for level in range(4 if self._has_breaks else 6):
            fine = probe(level + 1)
            change = float(abs(fine - coarse).sum() / max(fine.sum(), 1e-300))
            if change < (1e-7 if self._has_breaks else 1e-9):
                return level, 2 * change
            coarse = fine
        return level + 1, 2 * change


def _normal_rows(centres: Array, spread: float, points: Array, widths: Array | float) -> Array:
    """For each centre, a normal law on the points. None is so small as to be subnormal."""
    squares = ((points - centres[:, None]) / spread) ** 2
    rows = widths * np.exp(-0.5 * np.minimum(squares - squares.min(axis=1, keepdims=True), 400))
    return rows / rows.sum(axis=1, keepdims=True)


class _CutNodes:
    """A `ConditionalExpectation` whose panels are cut afresh, for each age, where the penalty next breaks."""

    def __init__(
        self,
        model: ScoreModel,
        penalty: Penalty,
        observations: Array,
        scores: Array,
        edges: Array,
        cuts: int,
    ) -> None:
        self.observations = observations
        self._model, self._penalty = model, penalty
        self._scores, self._edges, self._cuts = scores, edges, cuts

    def mean_rate(self, ages: Array, rows: Rows = ALL) -> Array:
        return self._mean(self._penalty.rate, self._penalty.smoothed().rate, ages, rows)

    def mean_area(self, ages: Array, rows: Rows = ALL) -> Array:
        return self._mean(self._penalty.area, self._penalty.smoothed().area, ages, rows)

    def mean(self, function: OfAge, ages: Array, rows: Rows = ALL) -> Array:
        return self._mean(function, function, ages, rows)

    def _mean(
        self,
        exact: Callable[[Array], Array],
        smooth: Callable[[Array], Array],
        ages: Array,
        rows: Rows,
    ) -> Array:
        model, scores, edges = self._model, self._scores[rows], self._edges
        centre = model.eta * scores
        breaks = self._penalty.breaks(ages + model.delay(centre - 5 * model.spread), self._cuts)
        cuts = (model.score((breaks - ages[:, None]).clip(0)) - centre[:, None]) / model.spread
        edges = np.hstack([np.tile(edges, (len(ages), 1)), cuts.clip(edges[0], edges[-1])])
        delays, weights = model.successors(scores, np.sort(edges, axis=1))
        reached = ages[:, None] + delays
        unresolved = reached > breaks[:, -1:]
        unresolved[:, -1] = False  # an atom at the cap is a point, not an average
        return weighted_sum(np.where(unresolved, smooth(reached), exact(reached)), weights)


class _WithAtom:
    """A `ConditionalExpectation` that follows `inside`, except at the cap, where it mixes the rows of `hidden`."""

    def __init__(
        self,
        inside: ConditionalExpectation,
        at_cap: NDArray[np.bool],
        hidden: ConditionalExpectation,
        weights: Array,
    ) -> None:
        self.observations = inside.observations
        self._inside, self._at_cap, self._hidden, self._weights = inside, at_cap, hidden, weights

    def mean_rate(self, ages: Array, rows: Rows = ALL) -> Array:
        return self._mix(self._inside.mean_rate(ages, rows), self._hidden.mean_rate, ages, rows)

    def mean_area(self, ages: Array, rows: Rows = ALL) -> Array:
        return self._mix(self._inside.mean_area(ages, rows), self._hidden.mean_area, ages, rows)

    def mean(self, function: OfAge, ages: Array, rows: Rows = ALL) -> Array:
        hidden = partial(self._hidden.mean, function)
        return self._mix(self._inside.mean(function, ages, rows), hidden, ages, rows)

    def _mix(
        self, means: Array, hidden: Callable[[Array], Array], ages: Array, rows: Rows
    ) -> Array:
        for age in np.unique(ages[self._at_cap[rows]]):
            mixed = hidden(np.full(len(self._weights), age)) @ self._weights
            means[self._at_cap[rows] & (ages == age)] = mixed
        return means
