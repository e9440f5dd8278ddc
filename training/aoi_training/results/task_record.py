"""A task as results remember it: enough to name it and draw it without solving it again."""

import hashlib
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from aoi_gym import Policy, Problem, specs
from aoi_gym.arrays import Array
from aoi_gym.files import strict_json
from aoi_gym.oracle.solver import solution_of

_MOST_STATES = 12
_POINTS = 41


@dataclass(frozen=True)
class Portrait:
    problem: str  # in words
    digest: str  # tells apart problems that share a name
    optimum: float
    discrete: bool  # whether the observations are all the states, or else a grid
    observations: list[list[float]]
    probabilities: list[float]  # of each observation, or of the cell around it
    waits: list[float]  # the optimal ones

    def sketch(self, policy: Policy) -> list[float]:
        return rounded(policy(np.array(self.observations)))


def rounded(values: Array | list[float]) -> list[float]:
    """To the four digits that a picture can use."""
    return [float(f"{value:.4g}") for value in values]


def digest(value: object) -> str:
    return hashlib.sha256(strict_json(value).encode()).hexdigest()[:12]


def in_words(problem: Problem) -> str:
    cap = f", max rate {problem.max_rate:g}" if problem.max_rate else ""
    delay = "measured delays" if problem.delay.spec["name"] == "binned" else problem.delay
    return f"{delay}, {problem.penalty}, max wait {problem.max_wait:g}{cap}"


@lru_cache(maxsize=32)
def portrait_of(problem: Problem) -> Portrait:
    best, delay = solution_of(problem), problem.delay
    observations, probabilities = delay.states()
    discrete = delay.order > 1 or (delay.discrete and len(observations) <= _MOST_STATES)
    if discrete:
        likeliest = np.sort(np.argsort(-probabilities, kind="stable")[:_MOST_STATES])
        observations, probabilities = observations[likeliest], probabilities[likeliest]
    else:
        observations, probabilities = _grid(observations[:, -1], probabilities, best.policy)
    # Code has no spec but its name, so its optimum has to tell two versions of it apart.
    is_code = specs.PYTHON in (delay.spec["name"], problem.penalty.spec["name"])
    identity = [_canonical(problem.spec), f"{best.average_penalty:.6g}" if is_code else None]
    return Portrait(
        problem=in_words(problem),
        digest=digest(identity),
        optimum=best.average_penalty,
        discrete=discrete,
        observations=observations.tolist(),
        probabilities=rounded(probabilities),
        waits=rounded(best.policy(observations)),
    )


def _canonical(spec: object) -> object:
    return {k: _canonical(v) for k, v in sorted(spec.items())} if isinstance(spec, dict) else spec


def _grid(delays: Array, probabilities: Array, optimal: Policy) -> tuple[Array, Array]:
    """Even points over most of the delays, and on past where the optimal policy stops waiting."""
    order = np.argsort(delays)
    delays, probabilities = delays[order], probabilities[order]
    below = np.cumsum(probabilities) - probabilities / 2
    most, nearly_all = np.interp([0.98, 0.9995], below, delays)
    waiting = delays[optimal(delays[:, None]) > 0].max(initial=0)
    end = max(most, min(1.3 * waiting, nearly_all)) or delays[-1]
    start = min(delays[0], 0.9 * end) if delays[0] > end / 10 else 0.0  # no wait matters below
    grid = np.array(rounded(np.linspace(start, end, _POINTS)))
    edges = np.append(-1.0, grid + (end - start) / (_POINTS - 1) / 2)
    return grid[:, None], np.diff(np.interp(edges, delays, below, left=0, right=1))
