"""Sketch a waiting policy: its waits at some observations, and the share of its steps at each.

On a link (the source's simulated path) with a state, such as a battery's charge, the observations
are levels of that state. On any other link they are delays: all the possible delays if there are
few, and otherwise an even grid.
"""

import math

import numpy as np

from aoi_gym import Policy, Problem, Solution
from aoi_gym.agent_api import Array, Indices, Json, Link, StoredPolicy
from aoi_training.results.sketches.rounding import rounded

_MAX_STATES = 12  # With more states than this, the waits are drawn as a curve.
_GRID_POINTS = 41

# A jump in the waits is searched for in each of this many cells, by halving the cell this often.
_JUMP_CELLS, _JUMP_HALVINGS = 400, 6
_MIN_JUMP = 0.02  # A jump must exceed this share of the longest wait that is drawn.
_MAX_JUMPS = 50

# Visits are counted in a short simulation, which is longer where the state has many levels.
_SIMULATED_LINKS, _BASE_STEPS, _STEPS_PER_LEVEL, _MAX_STEPS = 64, 300, 20, 5000


def of_optimum(solution: Solution) -> Json:
    """Choose the observations to draw, and return the fields of a `TaskRecord`."""
    link, policy = solution.problem.link, solution.policy
    if link.state:
        waits, visits = _at_levels(link, policy)
        return {
            "discrete": link.max_state < _MAX_STATES,
            "observations": link.levels()[_shown_levels(link), None].tolist(),
            "probabilities": visits,
            "waits": waits,
            "state": link.state[0],
        }
    observations, shares = link.delay.states()
    discrete = link.delay.order > 1 or (link.delay.discrete and len(observations) <= _MAX_STATES)
    if discrete:
        likeliest = np.sort(np.argsort(-shares, kind="stable")[:_MAX_STATES])
        observations, shares = observations[likeliest], shares[likeliest]
    else:
        observations, shares = _grid(observations[:, -1], shares, policy)
    if link.is_stateful:  # The policy then changes which delays occur.
        shares = _visits(link, policy, observations[:, -1])
    return {
        "discrete": discrete,
        "observations": observations.tolist(),
        "probabilities": rounded(shares),
        "waits": rounded(policy(observations)),
        "jumps": [] if discrete else _jumps(policy, observations[:, -1]),
    }


def of_policy(
    problem: Problem, policy: StoredPolicy | None, occupancy: object, record: Json
) -> Json:
    """Return a `Result`'s "waits", "visits" and "jumps", or nothing if there is no curve to draw.

    The occupancy measure is not used, since the visits are simulated here.
    """
    link, memory = problem.link, getattr(policy, "memory", 1)
    assert isinstance(link, Link)
    if policy is None or (link.is_stateful and memory > link.delay.order):
        return {}
    if link.state:
        waits, visits = _at_levels(link, policy)
        return {"waits": waits, "visits": visits}

    def waits_at(delays: Array) -> Array:
        # For a policy with a longer memory, the oldest delay is repeated.
        padding = [(0, 0), (max(memory - delays.shape[1], 0), 0)]
        return policy(np.pad(delays, padding, "edge")).clip(0, link.max_wait)

    observations = np.array(record["observations"])
    return {
        "waits": rounded(waits_at(observations)),
        "visits": _visits(link, policy, observations[:, -1]) if link.is_stateful else [],
        "jumps": [] if record["discrete"] else _jumps(waits_at, observations[:, -1]),
    }


def _at_levels(link: Link, policy: Policy) -> tuple[list[float], list[float]]:
    """Return the mean wait at some levels of the link's state, and the share of steps at each."""
    shown = _shown_levels(link)
    observations = link.observations_for_pictures()[shown]
    waits = policy(observations.reshape(-1, observations.shape[2])).clip(0, link.max_wait)
    means = waits.reshape(len(shown), -1).mean(axis=1)
    return rounded(means), _visits(link, policy, link.levels()[shown])


def _shown_levels(link: Link) -> Indices:
    """Choose evenly spaced levels of the state, including the first and the last."""
    count = len(link.levels())
    stride = math.ceil(count / _GRID_POINTS)
    return np.unique(np.append(np.arange(0, count, stride), count - 1))


def _visits(link: Link, policy: Policy, points: Array) -> list[float]:
    """Simulate the share of steps at which the observation's first column is nearest each point."""
    levels = len(link.levels()) if link.max_state < np.inf else 0
    steps = min(_BASE_STEPS + _STEPS_PER_LEVEL * levels, _MAX_STEPS)
    simulator = link.start(np.random.default_rng(0), _SIMULATED_LINKS, link.delay.order)
    observations = []
    for _ in range(steps):
        observations.append(simulator.observations())
        simulator.step(policy(observations[-1]).clip(0, link.max_wait))
    after_burn_in = np.array(observations[steps // 3 :])[:, :, 0]
    midpoints = (points[1:] + points[:-1]) / 2
    last_edge = 1.5 * points[-1] - 0.5 * points[-2]  # This is half a cell past the last point.
    counts, _ = np.histogram(after_burn_in, [-np.inf, *midpoints, last_edge])
    return np.round(counts / after_burn_in.size, 3).tolist()


def _grid(delays: Array, probabilities: Array, optimal: Policy) -> tuple[Array, Array]:
    """Return an even grid of delays as a column, and the probability of the cell around each.

    The grid covers 98% of the delays. It goes on to a little past the last delay after which the
    optimal policy waits, but never past 99.95% of them.
    """
    order = np.argsort(delays)
    delays, probabilities = delays[order], probabilities[order]
    cumulative = np.cumsum(probabilities) - probabilities / 2
    shortest_end, longest_end = np.interp([0.98, 0.9995], cumulative, delays)
    last_with_wait = delays[optimal(delays[:, None]) > 0].max(initial=0)
    end = max(shortest_end, min(1.3 * last_with_wait, longest_end)) or delays[-1]
    # The grid starts from 0, unless that would leave more than a tenth of it without delays.
    start = min(delays[0], 0.9 * end) if delays[0] > end / 10 else 0.0
    grid = np.array(rounded(np.linspace(start, end, _GRID_POINTS)))
    half_cell = (end - start) / (_GRID_POINTS - 1) / 2
    edges = np.append(-1.0, grid + half_cell)  # The first edge lies below every delay.
    return grid[:, None], np.diff(np.interp(edges, delays, cumulative, left=0, right=1))


def _jumps(policy: Policy, grid: Array) -> list[list[float]]:
    """Find where the wait jumps, so that a step can be drawn upright and in the right place.

    Each cell is halved several times, keeping the half in which the wait changes more. A smooth
    change shrinks with its cell, but a jump keeps its size.

    Returns:
        The delay, the wait before it and the wait after it, for each jump.
    """
    edges = np.linspace(grid[0], grid[-1], _JUMP_CELLS + 1)
    waits = policy(edges[:, None])
    left, right, before, after = edges[:-1], edges[1:], waits[:-1], waits[1:]
    for _ in range(_JUMP_HALVINGS):
        middle = (left + right) / 2
        wait = policy(middle[:, None])
        keeps_left = abs(wait - before) > abs(after - wait)
        left, before = np.where(keeps_left, (left, before), (middle, wait))
        right, after = np.where(keeps_left, (middle, wait), (right, after))
    is_jump = abs(after - before) > _MIN_JUMP * waits.max()
    found = np.column_stack([(left + right) / 2, before, after])[is_jump]
    return [rounded(jump) for jump in found[:_MAX_JUMPS]]
