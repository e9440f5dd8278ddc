"""The quadrature rule for continuous delays.

Expectations are integrals over two independent standard normal variables: the normal score X of the
last delay, and the noise W that leads to the next. In these variables the integrand is well behaved
even if the delays have a heavy tail or a strong correlation. `scores.py` defines both, and also the
words panel, edge, break and cut. As elsewhere, g is the penalty and G is its integral.

- The outer integral, over X, is adaptive, because a policy may jump or bend anywhere.
- The inner integral, over W, uses Gauss-Legendre panels of equal width. The width is chosen once,
  by halving it until the result stops changing.

In both, panels also end wherever the delay jumps or bends, as it does at a gap in its support.
A cap gives one delay a positive probability. That point mass is added to each integral separately.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import special

from aoi_gym.common.aliases import Array
from aoi_gym.common.errors import InputError
from aoi_gym.numerics.quadrature import gauss_panels
from aoi_gym.penalties import Penalty
from aoi_gym.waiting.delays.next_delay import MixedAtCap, SplitAtBreaks
from aoi_gym.waiting.delays.process import DelayProcess
from aoi_gym.waiting.delays.rule import ConditionalExpectation, Mesh
from aoi_gym.waiting.delays.scores import ScoreModel, density
from aoi_gym.waiting.delays.sums import Nodes
from aoi_gym.waiting.delays.tails import integration_region

_BATCH = 1024  # Scores are integrated this many at a time, so that the arrays stay in the cache.
_MAX_INNER_PANELS = 4000  # This bounds the memory for a distribution with many breaks.
_OFFSET_TOLERANCE = 1e-9
_NEAR_CAP = 2e-7  # A delay within this relative distance of the cap may be the cap as a float32.
_SCORES_ABOVE_CAP = 7  # Scores that are further above the cap's have negligible probability.
_MAX_MESH_SCORE = 16.0  # This is enough, since a mesh's functions grow like g and not like G.
_MAX_MESH_ETA = 0.999  # With a stronger correlation, a mesh needs thousands of hidden states.


class GaussianRule:
    """The `QuadratureRule` of a continuous delay process. That interface documents the methods."""

    def __init__(self, model: ScoreModel, penalty: Penalty, delay: DelayProcess) -> None:
        self._model = model
        self._penalty = penalty
        self._mean_delay = delay.mean
        with np.errstate(all="ignore"):
            self._region = integration_region(model, penalty, delay)
        self._penalty_has_breaks = penalty.breaks(np.zeros(1), 1).size > 0

        # The outer integral runs from `_low` to `_high`. Any point mass at the cap lies above that.
        self._low, high = self._region.scores
        self._has_mass_at_cap = model.capped and model.max_score < high
        if self._has_mass_at_cap:
            high = float(model.score(np.array(model.cap * (1 - 2 * _NEAR_CAP))))
        self._high = min(high, model.max_score)

    @cached_property
    def offset(self) -> float:
        model, area = self._model, self._penalty.area
        (mean_area,), _, _ = model.integrate(
            lambda x: area(model.delay(x))[None], self._low, self._high, _OFFSET_TOLERANCE, 50_000
        )
        if self._has_mass_at_cap:
            mean_area += special.ndtr(-self._high) * area(np.array(model.cap))
        return float(mean_area) - self._region.remainder

    @property
    def remainder(self) -> float:
        return self._region.remainder

    @property
    def error(self) -> float:
        _, inner_error = self._halvings_and_error
        error = inner_error + self._region.error + self._penalty.precision + 2 * _OFFSET_TOLERANCE
        return error + self._table_error

    @cached_property
    def _table_error(self) -> float:
        """The relative error that comes from approximating the distribution's quantiles.

        It is how much E[Y] and E[G(Y + E[Y])] can change within the distribution's `uncertainty`.
        """
        model, mean = self._model, self._mean_delay
        probabilities, *bounds = model.marginal.uncertainty
        shortest, longest = np.minimum(bounds, model.cap)
        matters = shortest <= model.delay(np.array(self._region.scores[1]))
        probabilities, shortest, longest = (x[matters] for x in (probabilities, shortest, longest))
        scores, widths = gauss_panels(model.panel_edges(*self._region.scores, None))
        with np.errstate(all="ignore"):
            total = widths * density(scores) @ self._penalty.area(model.delay(scores) + mean)
            changes = self._penalty.area(longest + mean) - self._penalty.area(shortest + mean)
        return float(probabilities @ (changes / (total or math.inf) + (longest - shortest) / mean))

    def given(self, observations: Array) -> ConditionalExpectation:
        model, delays = self._model, observations[:, -1]
        uncapped = self._given_scores(model.score(delays), observations)
        at_cap = delays >= model.cap * (1 - _NEAR_CAP)
        if not (self._has_mass_at_cap and model.eta and at_cap.any()):
            return uncapped
        # A capped delay may have had any score above the cap's, so those scores are averaged over.
        start = max(model.max_score, self._low)
        scores, weights = gauss_panels(np.linspace(start, max(start, 0) + _SCORES_ABOVE_CAP, 29))
        weights *= density(scores)
        above_cap = self._given_scores(scores, scores[:, None])
        return MixedAtCap(uncapped, at_cap, above_cap, weights / weights.sum())

    def average(
        self,
        function: Callable[[ConditionalExpectation], Array],
        tolerance: float,
        max_points: int,
        cuts: Array | None = None,
    ) -> tuple[Array, float]:
        model = self._model

        def integrand(scores: Array) -> Array:
            batches = (scores[i : i + _BATCH] for i in range(0, len(scores), _BATCH))
            expectations = (self._given_scores(x, model.delay(x)[:, None]) for x in batches)
            return np.hstack([function(expectation) for expectation in expectations])

        _, inner_error = self._halvings_and_error
        tolerance = max(tolerance, inner_error)
        means, error, _ = model.integrate(
            integrand, self._low, self._high, tolerance, max_points, cuts
        )
        if self._has_mass_at_cap:
            at_cap = function(self.given(np.array([[model.cap]])))[:, 0]
            means = means + special.ndtr(-self._high) * at_cap
        return means, error

    def mesh(
        self,
        fit: Callable[[Array], Array] | None = None,
        max_nodes: int = 0,
        cuts: Array | None = None,
    ) -> Mesh:
        """Approximate the delays by a finite chain, whose nodes are Gauss-Legendre nodes in X.

        An AR(1) step with coefficient eta is the same as two steps with coefficient sqrt(eta). The
        score between those two half steps is the mesh's hidden state.
        """
        model, eta = self._model, abs(self._model.eta)
        if eta > _MAX_MESH_ETA:
            raise InputError(
                f"on this link the delays' eta must be between -{_MAX_MESH_ETA} and {_MAX_MESH_ETA}"
            )
        low, high = self._low, min(self._high, _MAX_MESH_SCORE)
        edges, error = model.panel_edges(low, high, cuts), 0.0
        if fit is not None:
            _, error, edges = model.integrate(
                lambda x: fit(model.delay(x)), low, high, 1e-7, 2 * max_nodes, cuts
            )
        if self._has_mass_at_cap:
            edges = np.union1d(edges, np.linspace(high, max(high, 0) + _SCORES_ABOVE_CAP, 15))
        half_step_noise = math.sqrt(1 - eta)
        if eta > 0.6:  # A half step's distribution is then narrower than the usual panels.
            edges = np.union1d(edges, np.arange(edges[0], edges[-1], 1.5 * half_step_noise))

        scores, widths = gauss_panels(edges)
        probabilities = widths * density(scores) / (widths @ density(scores))
        accurate_scores = np.minimum(scores, model.marginal.max_score)
        given = self._given_scores(accurate_scores, self._observations_at(scores))
        if not eta:
            return Mesh(given, probabilities, np.ones((len(scores), 1)), probabilities[None], error)
        centres = math.copysign(math.sqrt(eta), model.eta) * self._hidden_scores
        from_hidden = _discretised_normals(centres, half_step_noise, scores, widths)
        return Mesh(given, probabilities, self._to_hidden(scores), from_hidden, error)

    def hidden_after(self, mesh: Mesh, observations: Array) -> Array:
        model, delays = self._model, observations[:, -1]
        if not model.eta:
            return np.ones((len(delays), 1))
        rows = self._to_hidden(model.score(delays))
        if self._has_mass_at_cap:
            capped = mesh.probabilities * (mesh.given.observations[:, -1] == model.cap)
            rows[delays >= model.cap * (1 - _NEAR_CAP)] = capped @ mesh.to_hidden / capped.sum()
        return rows

    def _observations_at(self, scores: Array) -> Array:
        """Return the observation at each score, which is exactly the cap above `_high`."""
        model = self._model
        delays = model.delay(np.minimum(scores, model.max_score))
        return np.where(self._has_mass_at_cap & (scores > self._high), model.cap, delays)[:, None]

    @cached_property
    def _hidden_scores(self) -> Array:
        """The score of each hidden state of a mesh.

        They are evenly spaced, since the trapezoid rule is nearly exact for a normal density. The
        stronger the correlation, the narrower that density is, and so the finer the spacing.
        """
        eta = abs(self._model.eta)
        limit = min(max(-self._low, self._region.scores[1]), _MAX_MESH_SCORE) + 1
        return np.arange(-limit, limit, 0.9 * math.sqrt((1 - eta) / (1 + eta)))

    def _to_hidden(self, scores: Array) -> Array:
        """Return the distribution of the hidden state, half a step after each score."""
        eta = abs(self._model.eta)
        centres = math.sqrt(eta) * scores
        return _discretised_normals(centres, math.sqrt(1 - eta), self._hidden_scores, 1.0)

    def _given_scores(
        self, scores: Array, observations: Array, halvings: int | None = None
    ) -> ConditionalExpectation:
        """Return the expectations after each score, with the inner panels halved so many times."""
        if halvings is None:
            halvings, _ = self._halvings_and_error
        model, penalty, (low, high) = self._model, self._penalty, self._region.noises
        # Breaks make panels of their own, so with breaks the halving must come after adding them.
        per_unit, parts = (1, 2**halvings) if model.breaks.size else (2**halvings, 1)
        edges = np.linspace(low, high, round(high - low) * per_unit + 1)
        if self._penalty_has_breaks:
            max_breaks = 16 * 2**halvings
            return SplitAtBreaks(model, penalty, observations, scores, edges, parts, max_breaks)
        return Nodes(penalty, observations, *model.successors(scores, edges, parts))

    @cached_property
    def _halvings_and_error(self) -> tuple[int, float]:
        """How often the inner panels must be halved, and the relative error that then remains.

        The test is whether one more halving changes E[G(Y + Z + Y') | Y], on a grid of scores and
        for three arbitrary waits Z.
        """
        count, waits = 41, self._mean_delay * np.array([0, 0.37, 1.93])
        scores = np.tile(np.linspace(min(self._low, self._high), self._high, count), len(waits))
        delays = self._model.delay(scores)
        ages = delays + waits.repeat(count)

        def weighted_areas(halvings: int) -> Array:
            given = self._given_scores(scores, delays[:, None], halvings)
            return given.mean_area(ages) * density(scores)

        def smoothing_error(halvings: int) -> Array:
            """Return the error from integrating the smoothed penalty beyond its first breaks.

            If the delays' support has a gap, halving the panels may not reveal this error.
            """
            given = self._given_scores(scores, delays[:, None], halvings)
            return (given.mean(self._penalty.area, ages) - given.mean_area(ages)) * density(scores)

        # Splitting at a penalty's breaks is slow, so such a penalty gets a looser tolerance.
        max_halvings, tolerance = (4, 1e-7) if self._penalty_has_breaks else (6, 1e-9)
        while max_halvings > 1 and self._model.breaks.size * 2**max_halvings > _MAX_INNER_PANELS:
            max_halvings -= 1
        coarse = weighted_areas(0)
        for halvings in range(max_halvings):
            fine = weighted_areas(halvings + 1)
            changes = abs(fine - coarse)
            if self._penalty_has_breaks and self._model.breaks.size:
                changes += abs(smoothing_error(halvings))
            change = float(changes.sum() / max(fine.sum(), 1e-300))
            if change < tolerance:
                return halvings, 2 * change
            coarse = fine
        return max_halvings, 2 * change


def _discretised_normals(
    centres: Array, deviation: float, points: Array, widths: Array | float
) -> Array:
    """For each centre, return a normal distribution as probabilities of the given points."""
    squares = ((points - centres[:, None]) / deviation) ** 2
    # The limit avoids subnormal numbers, on which arithmetic is very slow.
    squares = np.minimum(squares - squares.min(axis=1, keepdims=True), 400)
    rows = widths * np.exp(-0.5 * squares)
    return rows / rows.sum(axis=1, keepdims=True)
