"""A task as results remember it: enough to name it and draw it without solving it again."""

import hashlib
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from aoi_gym import Policy, Problem, specs
from aoi_gym.arrays import Array, Indices, Json
from aoi_gym.files import strict_json
from aoi_gym.solver import solution_of
from aoi_gym.waiting.links.link import Link

_MOST_STATES = 12
_POINTS = 41


@dataclass(frozen=True)
class TaskRecord:
    problem: str  # in words
    digest: str  # tells apart problems that share a name
    optimum: float
    discrete: bool  # whether the observations are all the states, or else a grid
    observations: list[list[float]]
    probabilities: list[float]  # of each observation, or of the cell around it
    waits: list[float]  # the optimal ones
    state: str | None = None  # what the observations hold, if they are a link's state and no delay


def sketch(problem: Problem, policy: Policy) -> Json:
    """A policy's `waits` at the record's observations, and on a link with a state its `visits`."""
    link = problem.link
    if link.stateful and getattr(policy, "memory", 1) > link.delay.order:
        return {}
    if not link.state:
        seen = np.array(record_of(problem).observations)
        memory = getattr(policy, "memory", 1)  # a longer one sees the oldest delay repeated
        waits = policy(np.pad(seen, [(0, 0), (max(memory - seen.shape[1], 0), 0)], "edge"))
        visits = _visits(link, policy, seen[:, -1]) if link.stateful else []
        return {"waits": rounded(waits.clip(0, link.max_wait)), "visits": visits}
    typical = link.typical()
    shown = _shown_levels(link)
    waits = policy(typical[shown].reshape(-1, typical.shape[2])).clip(0, link.max_wait)
    visits = _visits(link, policy, link.levels()[shown])
    return {"waits": rounded(waits.reshape(len(shown), -1).mean(axis=1)), "visits": visits}


def _shown_levels(link: Link) -> Indices:
    count = len(link.levels())
    return np.unique(np.append(np.arange(0, count, -(-count // _POINTS)), count - 1))


def _visits(link: Link, policy: Policy, places: Array) -> list[float]:
    """The share of steps nearest to each value of the observation's first column, by simulation."""
    motion = link.start(np.random.default_rng(0), 64, link.delay.order)
    steps, seen = 300 + 20 * len(link.levels() if link.most_state < np.inf else []), []
    for _ in range(min(steps, 5000)):
        seen.append(motion.observations())
        motion.step(policy(seen[-1]).clip(0, link.max_wait))
    values = np.array(seen[len(seen) // 3 :])[:, :, 0]
    edges = [-np.inf, *(places[1:] + places[:-1]) / 2, 1.5 * places[-1] - 0.5 * places[-2]]
    return np.round(np.histogram(values, edges)[0] / values.size, 3).tolist()


def rounded(values: Array | list[float]) -> list[float]:
    """To the four digits that a picture can use."""
    return [float(f"{value:.4g}") for value in values]


def digest(value: object) -> str:
    return hashlib.sha256(strict_json(value).encode()).hexdigest()[:12]


def in_words(problem: Problem) -> str:
    cap = f", max rate {problem.max_rate:g}" if problem.max_rate else ""
    delay = "measured delays" if problem.delay.spec["name"] == "binned" else problem.delay
    link = ""
    for key, value in problem.link.options.items():
        shown = specs.show(value) if isinstance(value, dict) else f"{value:g}"
        link += f", {key.replace('_', ' ')} {shown}"
    return f"{delay}, {problem.penalty}, max wait {problem.max_wait:g}{cap}{link}"


@lru_cache(maxsize=32)
def record_of(problem: Problem) -> TaskRecord:
    best, link = solution_of(problem), problem.link
    # Code has no spec but its name, so its optimum has to tell two versions of it apart.
    identity = [
        _canonical(problem.spec),
        f"{best.average_penalty:.6g}" if problem.is_code else None,
    ]
    about = in_words(problem), digest(identity), best.average_penalty
    if link.state:
        levels, drawn = link.levels()[_shown_levels(link), None], sketch(problem, best.policy)
        few = link.most_state < _MOST_STATES
        return TaskRecord(
            *about, few, levels.tolist(), drawn["visits"], drawn["waits"], link.state[0]
        )
    observations, probabilities = link.delay.states()
    discrete = link.delay.order > 1 or (link.delay.discrete and len(observations) <= _MOST_STATES)
    if discrete:
        likeliest = np.sort(np.argsort(-probabilities, kind="stable")[:_MOST_STATES])
        observations, probabilities = observations[likeliest], probabilities[likeliest]
    else:
        observations, probabilities = _grid(observations[:, -1], probabilities, best.policy)
    shares = _visits(link, best.policy, observations[:, -1]) if link.stateful else probabilities
    waits = rounded(best.policy(observations))
    return TaskRecord(*about, discrete, observations.tolist(), rounded(shares), waits)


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
