"""Whether a penalty has a finite mean under a delay (condition 6), and where that mean lies."""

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

_NEGLIGIBLE = math.log(1e-12)  # beside the integrand's peak
_LIKELY = -19  # the log density within which scores count whatever the penalty: about 6 deviations
_NEVER = -500  # the log density of delays whose penalty no sum of floats could show
_MOST_DOUBT = 1e-3  # the tail's relative error, past which a mean is too near infinite
_LEAST_DECAY = 1e-6  # of a tail's terms, as a power of its probability; a slower one never sums


@dataclass(frozen=True)
class Extent:
    """The box of scores X and noises W outside which E[G(Y + Y')] has no weight."""

    scores: tuple[float, float]
    noises: tuple[float, float]
    remainder: float  # what E[G(Y')] loses where delays are cut at the model's `top`
    error: float  # relative


def infinite_mean(penalty: Penalty, delay: DelayProcess, advice: str, certain: bool) -> InputError:
    doubt = "" if certain else ", or one too near infinite to compute"
    return InputError(f"{penalty} has an infinite mean under {delay}{doubt}; {advice}")


def extent(model: ScoreModel, penalty: Penalty, delay: DelayProcess) -> Extent:
    """Raises `InputError` if the mean penalty is infinite."""

    def refusal(certain: bool) -> InputError:
        if model.cap < math.inf:
            return InputError(f"{penalty} overflows under {delay}; lower the cap or alpha")
        spec = f"{delay}{',' if ':' in str(delay) else ':'}cap={20 * delay.mean:.3g}"
        return infinite_mean(penalty, delay, f"bound the delays, e.g. {spec}", certain)

    # No finite range shows that exp(0.001 age) outgrows a narrow log-normal, but their rates do.
    growth = growth_rate(penalty) * (1 + max(model.eta, 0))
    if model.cap == math.inf and growth > 0 and growth >= model.marginal.decay * (1 - 1e-12):
        raise refusal(certain=True)

    grid = np.arange(-MAX_SCORE, MAX_SCORE + 1)
    score, noise = grid[:, None], grid[None, :]
    last = model.delay(np.minimum(score, model.top))
    following = model.delay(np.minimum(model.eta * score + model.spread * noise, model.top))
    log_density = -0.5 * (score**2 + noise**2)
    logs = np.log(penalty.area(last + following + delay.mean)) + log_density
    if log_density[logs > -np.inf].max(initial=-np.inf) < _NEVER:  # as a stair far past every delay
        logs[:] = -np.inf
    finite = logs < np.inf
    peak = logs[finite].max(initial=-np.inf)
    weighty = (finite & (logs > peak + _NEGLIGIBLE)) | (log_density > _LIKELY)
    rows, columns = _span(weighty.any(axis=1)), _span(weighty.any(axis=0))
    if not finite[rows, columns].all():
        raise refusal(certain=False)

    remainder = error = 0.0
    if not model.capped and peak > -np.inf:
        total = np.exp(special.logsumexp(logs[rows, columns])) / (2 * math.pi)
        remainder, doubt = _beyond_top(model, penalty, peak)
        # The outer integral stops at `top`, which is near if SciPy's quantiles give out early.
        error = doubt / (total + remainder) + 2 * float(special.ndtr(-model.top))
        if not error < _MOST_DOUBT:
            raise refusal(certain=False)
    scores, noises = grid[rows], grid[columns]
    return Extent((scores[0], scores[-1]), (noises[0], noises[-1]), remainder, error)


def _span(marked: Array) -> slice:
    where = np.flatnonzero(marked)
    return slice(max(where[0] - 1, 0), where[-1] + 2)


def _beyond_top(model: ScoreModel, penalty: Penalty, peak: float) -> tuple[float, float]:
    """What scores past `top` add to E[q], and how far off that may be.

    Under a polynomial tail G(y) P(Y > y) falls as a power of P(Y > y), and its integral has a
    closed form. This is what makes a barely finite variance computable.
    """
    scores = model.top - np.array([1.0, 0.5, 0.0])
    delays, log_tails = model.delay(scores), special.log_ndtr(-scores)
    areas = penalty.area(delays)
    terms = np.log(areas) + log_tails
    if not peak + 2 * _NEGLIGIBLE < terms[-1] < np.inf:
        return 0.0, 0.0
    powers = np.diff(terms) / np.diff(log_tails)
    if powers.min() < _LEAST_DECAY:
        return 0.0, math.inf
    rough, remainder = np.exp(terms[-1]) * (1 / powers - 1).clip(0)

    # The closed form covers a huge Y' after an ordinary Y. Both being huge is left out.
    following, weights = model.successors(scores[-1:], np.arange(-8.0, MAX_SCORE))
    cross = penalty.area(delays[-1] + following) - areas[-1] - penalty.area(following)
    both = abs(np.sum(cross * weights * np.exp(log_tails[-1]))) * (1 / powers[-1] - 1)
    return float(remainder), float(abs(remainder - rough) * model.top + 2 * abs(both))
