"""A waiting policy's waits at some observations, and the share of its steps at each."""

import numpy as np

from aoi_gym import Policy, Problem, Solution
from aoi_gym.agent_api import Array, Indices, Json, Link, StoredPolicy
from aoi_training.results.sketches.rounding import rounded

_MOST_STATES = 12
_POINTS = 41


def of_optimum(best: Solution) -> Json:
    """The fields of a `TaskRecord`."""
    link = best.problem.link
    if link.state:
        waits, visits = _at_levels(link, best.policy)
        return {
            "discrete": link.most_state < _MOST_STATES,
            "observations": link.levels()[_shown_levels(link), None].tolist(),
            "probabilities": visits,
            "waits": waits,
            "state": link.state[0],
        }
    observations, probabilities = link.delay.states()
    discrete = link.delay.order > 1 or (link.delay.discrete and len(observations) <= _MOST_STATES)
    if discrete:
        likeliest = np.sort(np.argsort(-probabilities, kind="stable")[:_MOST_STATES])
        observations, probabilities = observations[likeliest], probabilities[likeliest]
    else:
        observations, probabilities = _grid(observations[:, -1], probabilities, best.policy)
    shares = _visits(link, best.policy, observations[:, -1]) if link.is_stateful else probabilities
    return {
        "discrete": discrete,
        "observations": observations.tolist(),
        "probabilities": rounded(shares),
        "waits": rounded(best.policy(observations)),
    }


def of_policy(problem: Problem, policy: StoredPolicy | None, steps: object, record: Json) -> Json:
    """The fields of a `Result`, from the policy's copy as data if it has one."""
    link, memory = problem.link, getattr(policy, "memory", 1)
    assert isinstance(link, Link)
    if policy is None or (link.is_stateful and memory > link.delay.order):
        return {}
    if link.state:
        waits, visits = _at_levels(link, policy)
        return {"waits": waits, "visits": visits}
    seen = np.array(record["observations"])
    padded = np.pad(seen, [(0, 0), (max(memory - seen.shape[1], 0), 0)], "edge")  # a longer memory
    return {
        "waits": rounded(policy(padded).clip(0, link.max_wait)),
        "visits": _visits(link, policy, seen[:, -1]) if link.is_stateful else [],
    }


def _at_levels(link: Link, policy: Policy) -> tuple[list[float], list[float]]:
    """The mean wait at some levels of the state, and the share of steps there."""
    typical, shown = link.typical(), _shown_levels(link)
    waits = policy(typical[shown].reshape(-1, typical.shape[2])).clip(0, link.max_wait)
    means = waits.reshape(len(shown), -1).mean(axis=1)
    return rounded(means), _visits(link, policy, link.levels()[shown])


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
