"""Reference policies for scheduling problems. None of them picks a plain source that is not ready.

A *plain* source is a `Source`, whose only state is its age and whether it is ready to send. With
Markov sources, each policy that depends only on the state is a table of priorities for each
source's states and sending actions.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from aoi_gym import InputError, Policy, Scheduling
from aoi_gym.agent_api import (
    ActionLayout,
    Array,
    IndexPolicy,
    Indices,
    MarkovRelaxation,
    Mask,
    PlainRelaxation,
    PlainSystem,
    PriorityPolicy,
    actions_of,
    ages_and_readiness,
    first_in,
    merge_ties,
)

_ROUNDING = 1e-12  # Two expected penalties that agree to this relative error are equal.


def whittle(problem: Scheduling) -> Policy:
    """Serve the sources with the highest Whittle indices, unless those are negative.

    Among plain sources the oldest wins a tie. With Markov sources the first does.

    Args:
        problem: A problem whose sources are indexable and have two actions, as plain ones are.

    Returns:
        The policy, as data that can be saved.

    Raises:
        InputError: If a source has no Whittle indices.

    Example:
        >>> policy = aoi_agents.whittle(aoi_gym.task("Pair"))
        >>> policy(np.array([[5, 1], [1, 9]])).tolist()
        [0, 1]
    """
    if not problem.has_markov_sources:
        return PlainRelaxation(problem.system).whittle()
    _require_fit("whittle", why_not_whittle(problem))
    indices = [kind.whittle_indices() for kind in problem.system.kinds]
    # A priority must be finite, and positive to be served. So each index is replaced by its rank,
    # counted so that an index of 0 has the rank 1.
    values, ranks = np.unique(merge_ties(np.concatenate(indices)), return_inverse=True)
    priorities = ranks - values.searchsorted(0.0) + 1.0
    tables = np.split(priorities[:, None], np.cumsum([len(own) for own in indices])[:-1])
    return _by_priorities(problem, tables)


def why_not_whittle(problem: Scheduling) -> str | None:
    """Say which source has no Whittle indices and why, or return None if all have them."""
    if not problem.has_markov_sources:
        return None
    sources = problem.system.sources
    # The sources with the most actions come first, since those are refused without any work.
    for number in np.argsort(-problem.system.actions, kind="stable"):
        try:
            sources[number].whittle_indices()
        except InputError as error:
            return f"source {number} (counting from 0) has no index: {str(error).split(';')[0]}"
    return None


def lagrangian(problem: Scheduling) -> Policy:
    """Serve the sources for which the best send saves most over waiting.

    The Lagrangian bound replaces the limit on channels by a price for each send. A source's saving
    assumes that its later sends pay that price, but that this slot's send does not. A source is
    served only if its saving is positive. Savings within 1e-9 of each other are tied, and the first
    source and its lowest action win. The rule needs no indexability, and takes any number of
    actions.

    Args:
        problem: Any scheduling problem.

    Returns:
        The policy, as data that can be saved.

    Example:
        >>> policy = aoi_agents.lagrangian(aoi_gym.task("Pair"))
        >>> policy(np.array([[5, 1], [1, 9]])).tolist()
        [0, 1]
    """
    relaxation = MarkovRelaxation if problem.has_markov_sources else PlainRelaxation
    return relaxation(problem.system).lagrangian()


def max_weight(problem: Scheduling) -> Policy:
    """Serve the highest weight x (1 - loss) x age x (age + 2), whatever the penalty is.

    Args:
        problem: A problem of plain sources.

    Returns:
        The policy, as data that can be saved.

    Raises:
        InputError: If the problem has Markov sources.

    Example:
        >>> aoi_agents.max_weight(aoi_gym.task("Pair"))(np.array([[2, 3]])).tolist()
        [0]
    """
    _require_fit("max-weight", why_not_max_weight(problem))
    system, ages = problem.system, np.arange(1.0, problem.max_age + 1)
    return _by_age(system, ages * (ages + 2), system.weights * system.successes)


def why_not_max_weight(problem: Scheduling) -> str | None:
    """Say why `max_weight` does not fit a problem, or return None if it does."""
    return (
        "it needs plain sources, with a weight and a loss" if problem.has_markov_sources else None
    )


def max_age(problem: Scheduling) -> Policy:
    """Serve the oldest sources.

    A Markov source takes its action 1.

    Args:
        problem: A problem in which each source is plain, or has a component named "age".

    Returns:
        The policy, as data that can be saved.

    Raises:
        InputError: If a source has no age.

    Example:
        >>> aoi_agents.max_age(aoi_gym.task("Pair"))(np.array([[2, 3]])).tolist()
        [1]
    """
    system = problem.system
    if not problem.has_markov_sources:
        return _by_age(system, np.arange(1.0, system.max_age + 1), np.ones(system.size))
    _require_fit("max-age", why_not_max_age(problem))
    structures = [kind.structure for kind in system.kinds]
    ages = [own.states[:, own.names.index("age")] for own in structures]
    # A priority must be positive to be served, so each age is replaced by its rank from 1.
    ranked = np.unique(np.concatenate(ages))
    tables = [np.zeros((len(own.states), own.actions - 1)) for own in structures]
    for table, own_ages in zip(tables, ages, strict=True):
        table[:, 0] = ranked.searchsorted(own_ages) + 1
    return _by_priorities(problem, tables)


def why_not_max_age(problem: Scheduling) -> str | None:
    """Say which source has no age, or return None if all have one."""
    if problem.has_markov_sources and (lacks_age := problem.system.columns_named("age") < 0).any():
        return f'source {lacks_age.argmax()} (counting from 0) has no component named "age"'
    return None


def myopic(problem: Scheduling) -> Policy:
    """Make the sends that lower this slot's expected penalty most.

    If all the sources are plain, they send unless that would raise the penalty. With Markov
    sources, a send must lower it.
    """
    system = problem.system
    if problem.has_markov_sources:
        return _by_priorities(problem, [_savings_in_slot(kind.costs) for kind in system.kinds])
    # A delivery at the age h replaces the penalty g(h + 1), or g(max_age), by g(1).
    saved = np.hstack([system.rates[:, 1:], system.rates[:, -1:]]) - system.rates[:, :1]
    scales = system.weights * system.successes
    return IndexPolicy(saved, system.penalty_of, scales, system.costs, system.channels)


def _savings_in_slot(costs: Array) -> Array:
    """Return how much less each sending action costs than waiting, for each state.

    Two equal costs may differ by a rounding error, since each is a sum over other outcomes.
    """
    waiting, sending = costs[:, :1], costs[:, 1:]
    return np.where(np.isclose(sending, waiting, rtol=_ROUNDING, atol=0), 0.0, waiting - sending)


def round_robin(problem: Scheduling) -> Policy:
    """Serve each source in turn, whether or not its update arrives.

    A Markov source takes its action 1.

    Args:
        problem: Any scheduling problem.

    Returns:
        A function that remembers whose turn it is, for each row of the observations.

    Example:
        >>> policy = aoi_agents.round_robin(aoi_gym.task("Pair"))
        >>> [int(policy(np.ones((1, 2)))[0]) for _ in range(3)]
        [0, 1, 0]
    """
    return _RoundRobin(problem)


def randomised(problem: Scheduling) -> Policy:
    """Serve sources at random, in proportion to sqrt(weight / (1 - loss)).

    With Markov sources all are equally likely, and each takes its action 1.

    Args:
        problem: Any scheduling problem.

    Returns:
        A function that draws from NumPy's global generator.

    Example:
        >>> policy = aoi_agents.randomised(aoi_gym.task("Pair"))
        >>> int(policy(np.ones((1, 2)))[0]) in (0, 1)
        True
    """
    system = problem.system
    rates = 1.0 if problem.has_markov_sources else np.sqrt(system.weights / system.successes)
    readiness, to_actions = _readiness_reader(problem), _action_writer(problem)

    def policy(observations: Array) -> Array:
        ready = readiness(observations)
        # Each source has an exponential clock, and rings first in proportion to its rate.
        speeds = ready * rates / np.random.standard_exponential(ready.shape)
        return to_actions(first_in(np.argsort(-speeds), system.channels) & (speeds > 0))

    return policy


class _RoundRobin:
    """Keeps a turn for each row of observations, and skips the sources that are not ready."""

    def __init__(self, problem: Scheduling) -> None:
        self._size, self._channels = len(problem.sources), problem.channels
        self._readiness, self._to_actions = _readiness_reader(problem), _action_writer(problem)
        self._turns = np.zeros(1, dtype=np.intp)

    def __call__(self, observations: Array) -> Array:
        ready, size = self._readiness(observations), self._size
        turns = np.resize(self._turns, len(ready))
        places_in_queue = np.where(ready, (np.arange(size) - turns[:, None]) % size, size)
        served = first_in(np.argsort(places_in_queue), self._channels) & ready
        self._turns = (turns + np.where(served, places_in_queue + 1, 0).max(axis=1)) % size
        return self._to_actions(served)


def _readiness_reader(problem: Scheduling) -> Callable[[Array], Mask]:
    """Return a function from observations to which sources are ready. A Markov one always is."""
    if problem.has_markov_sources:
        return partial(_read_flags, problem.system.ready_columns)
    return partial(_read_plain_flags, len(problem.sources), problem.max_age)


def _read_flags(columns: Indices, observations: Array) -> Mask:
    return (np.asarray(observations)[:, columns] > 0) | (columns < 0)


def _read_plain_flags(size: int, max_age: int, observations: Array) -> Mask:
    return ages_and_readiness(observations, size, max_age)[1]


def _action_writer(problem: Scheduling) -> Callable[[Mask], Array]:
    """Return a function from which sources are served, each with its action 1, to the actions."""
    return partial(_serve, problem.system.action_layout)


def _serve(layout: ActionLayout, served: Mask) -> Array:
    return actions_of(layout.picks(served.astype(np.intp)), layout.channels)


def _by_age(system: PlainSystem, table: Array, scales: Array) -> IndexPolicy:
    """Return the policy whose index is each source's scale times one table's entry for its age."""
    zeros = np.zeros(system.size)
    return IndexPolicy(table[None], zeros.astype(np.intp), scales, zeros, system.channels)


def _by_priorities(problem: Scheduling, tables: list[Array]) -> Policy:
    """Return the policy with a table of priorities for each group of equal sources.

    A plain source's priority becomes 0 in the states in which it is not ready.
    """
    system = problem.system
    by_source = [tables[kind] for kind in system.kind_of]
    has_flag = system.ready_columns >= 0
    for kind in np.unique(system.kind_of[has_flag]):
        _, ready = system.kinds[kind].structure.states.T
        if_ready = tables[kind] * ready[:, None]
        for source in np.flatnonzero(has_flag & (system.kind_of == kind)):
            by_source[source] = if_ready
    return PriorityPolicy.of(system.state_space, system.channels, by_source)


def _require_fit(name: str, why_not: str | None) -> None:
    if why_not:
        raise InputError(f"{name} does not fit this problem, since {why_not}; use lagrangian")
