"""Decide whether a penalty has a finite mean under continuous delays, and how far to integrate.

Two successive delays Y and Y' are functions of two standard normal variables, the score X and the
noise W (see `scores.py`). G is the integral of the age penalty.

The paper assumes that the mean penalty q of a step is finite (eq. 6). To check this, we evaluate
G(Y + Y' + E[Y]) times its probability density on a coarse grid of X and W. If the mean is finite,
that product falls to nothing towards the sides of the grid, and the region in which it is not
negligible is the region to integrate over.

Under a power-law tail the product can fall so slowly that the largest score is not far enough. The
rest of the integral then has a closed form, which is called the remainder.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from aoi_gym.common.aliases import Array
from aoi_gym.common.errors import InputError
from aoi_gym.penalties import Penalty
from aoi_gym.penalties.growth import growth_rate
from aoi_gym.waiting.delays.marginals import MAX_SCORE
from aoi_gym.waiting.delays.process import DelayProcess
from aoi_gym.waiting.delays.scores import ScoreModel

_LOG_NEGLIGIBLE = math.log(1e-12)  # The integrand is negligible at this fraction of its peak.
_LOG_LIKELY = -19  # Points of a higher density, within about 6 deviations, are always included.
_LOG_IMPOSSIBLE = -500  # A penalty that is zero at every higher density counts as zero.
_MAX_TAIL_ERROR = 1e-3  # With a larger relative error, the mean is too near infinite to compute.
_MIN_TAIL_POWER = 1e-6  # With a smaller power in `_remainder`, the tail's integral diverges.


@dataclass(frozen=True)
class Region:
    """The rectangle of scores and noises outside which the mean penalty has negligible weight.

    Attributes:
        scores: The lowest and the highest score X.
        noises: The lowest and the highest noise W.
        remainder: The part of E[G(Y')] that is lost by stopping at the model's `max_score`.
        error: The relative error that the tail adds to the mean penalty.
    """

    scores: tuple[float, float]
    noises: tuple[float, float]
    remainder: float
    error: float


def infinite_mean_error(
    penalty: Penalty, delay: DelayProcess, advice: str, certain: bool
) -> InputError:
    """Build the error for a mean penalty that is infinite or, if not `certain`, nearly so."""
    caveat = "" if certain else ", or one too near infinite to compute"
    return InputError(f"{penalty} has an infinite mean under {delay}{caveat}; {advice}")


def integration_region(model: ScoreModel, penalty: Penalty, delay: DelayProcess) -> Region:
    """Find the region to integrate over, or raise `InputError` if the mean penalty is infinite."""

    def refusal(certain: bool) -> InputError:
        if model.cap < math.inf:
            return InputError(f"{penalty} overflows under {delay}; lower the cap or alpha")
        separator = "," if ":" in str(delay) else ":"
        advice = f"bound the delays, e.g. {delay}{separator}cap={20 * delay.mean:.3g}"
        return infinite_mean_error(penalty, delay, advice, certain)

    # No finite grid shows that exp(0.001 age) outgrows a narrow log-normal tail, so the exponential
    # rates of the penalty and of the tail are compared first. A positive correlation makes the tail
    # of Y + Y' heavier by the factor 1 + eta.
    growth = growth_rate(penalty) * (1 + max(model.eta, 0))
    if model.cap == math.inf and growth > 0 and growth >= model.marginal.decay * (1 - 1e-12):
        raise refusal(certain=True)

    grid = np.arange(-MAX_SCORE, MAX_SCORE + 1)
    score, noise = grid[:, None], grid[None, :]
    next_score = model.eta * score + model.noise_scale * noise
    last = model.delay(np.minimum(score, model.max_score))
    following = model.delay(np.minimum(next_score, model.max_score))
    log_density = -0.5 * (score**2 + noise**2)
    log_integrand = np.log(penalty.area(last + following + delay.mean)) + log_density
    if log_density[log_integrand > -np.inf].max(initial=-np.inf) < _LOG_IMPOSSIBLE:
        log_integrand[:] = -np.inf  # An example is a deadline that is far beyond every delay.

    finite = log_integrand < np.inf
    log_peak = log_integrand[finite].max(initial=-np.inf)
    matters = finite & (log_integrand > log_peak + _LOG_NEGLIGIBLE)
    matters |= log_density > _LOG_LIKELY
    rows, columns = _span(matters.any(axis=1)), _span(matters.any(axis=0))
    if not finite[rows, columns].all():
        raise refusal(certain=False)

    remainder = error = 0.0
    if not model.capped and log_peak > -np.inf:
        total = np.exp(special.logsumexp(log_integrand[rows, columns])) / (2 * math.pi)
        remainder, remainder_error = _remainder(model, penalty, log_peak)
        # The outer integral stops at `max_score`, which is low if SciPy's quantiles fail early.
        omitted_probability = float(special.ndtr(-model.max_score))
        error = remainder_error / (total + remainder) + 2 * omitted_probability
        if not error < _MAX_TAIL_ERROR:
            raise refusal(certain=False)
    scores, noises = grid[rows], grid[columns]
    return Region((scores[0], scores[-1]), (noises[0], noises[-1]), remainder, error)


def _span(mask: Array) -> slice:
    """Return the slice that covers all true entries, and one more on each side."""
    indices = np.flatnonzero(mask)
    return slice(max(indices[0] - 1, 0), indices[-1] + 2)


def _remainder(model: ScoreModel, penalty: Penalty, log_peak: float) -> tuple[float, float]:
    """Return what the scores above `max_score` add to E[q], and a bound on that value's error.

    Let p = P(Y > y). Under a power-law tail, G(y) p is proportional to p^k for some power k. The
    delays above y then add G(y) p / k to the mean, of which the last quadrature node already holds
    G(y) p. The power is estimated twice, and the difference between the results gives the error.
    """
    scores = model.max_score - np.array([1.0, 0.5, 0.0])
    delays, log_tails = model.delay(scores), special.log_ndtr(-scores)
    areas = penalty.area(delays)
    log_terms = np.log(areas) + log_tails
    if not log_peak + 2 * _LOG_NEGLIGIBLE < log_terms[-1] < np.inf:
        return 0.0, 0.0
    powers = np.diff(log_terms) / np.diff(log_tails)
    if powers.min() < _MIN_TAIL_POWER:
        return 0.0, math.inf
    first_estimate, remainder = np.exp(log_terms[-1]) * (1 / powers - 1).clip(0)

    # The closed form covers a huge Y' after an ordinary Y. The case that both are huge is left
    # out of the remainder, so its size is added to the error.
    following, weights = model.successors(scores[-1:], np.arange(-8.0, MAX_SCORE))
    cross_term = penalty.area(delays[-1] + following) - areas[-1] - penalty.area(following)
    both_huge = abs(np.sum(cross_term * weights * np.exp(log_tails[-1]))) * (1 / powers[-1] - 1)
    error = abs(remainder - first_estimate) * model.max_score + 2 * abs(both_huge)
    return float(remainder), float(error)
