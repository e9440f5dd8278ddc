"""Checks a source's outcomes and arranges them into tables, from a function, matrices or a file.

As in `tables.py`, a *row* is a state with an action, and an *outcome* of a row is a next state with
a penalty.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from aoi_gym.common.aliases import Array, Indices, Json
from aoi_gym.common.checks import check_integer
from aoi_gym.common.errors import InputError, short_repr, unknown_name_error
from aoi_gym.scheduling import limits
from aoi_gym.scheduling.markov.tables import SourceStructure, SourceTables, show_state
from aoi_gym.scheduling.policies import finite_numbers, whole_numbers

SUM_TOLERANCE = 1e-8
"""How far from 1 the probabilities of a row may sum."""

LARGEST_COMPONENT = 1e38
"""The largest size of a state's component, which float32 must hold."""


class Outcomes(NamedTuple):
    """Outcomes in any order, with an entry for each in each array."""

    rows: Indices
    next_states: Indices
    probabilities: Array
    penalties: Array


def build_tables(
    states: Array, actions: int, starts: dict[int, float], outcomes: Outcomes, names: Any
) -> SourceTables:
    """Check a source, sort its states, and merge any outcomes that are the same.

    Args:
        states: The states in any order, with a column for each component.
        actions: The number of actions.
        starts: The probability of each state in which the source may start.
        outcomes: The outcomes, which refer to states by their positions in `states`.
        names: The names of the components, or None.
    """
    _check_outcomes(states, actions, outcomes)
    _check_distinct_in_float32(states, actions, outcomes)

    # Sort the states, and give the outcomes the states' new numbers.
    order = np.lexsort(states.T[::-1])
    renumbered = np.argsort(order)
    old_states, row_actions = np.divmod(outcomes.rows, actions)
    rows = renumbered[old_states] * actions + row_actions
    next_states = renumbered[outcomes.next_states]

    # Sort the outcomes that can happen, and keep the first of each group of equal ones.
    listed = np.lexsort((outcomes.penalties, next_states, rows))
    listed = listed[outcomes.probabilities[listed] > 0]
    keys = rows[listed], next_states[listed], outcomes.penalties[listed]
    firsts = np.flatnonzero(np.any([np.diff(key, prepend=-1) != 0 for key in keys], axis=0))
    kept = listed[firsts]
    rows, next_states, penalties = rows[kept], next_states[kept], outcomes.penalties[kept]

    start_probabilities = {renumbered[state]: share for state, share in starts.items()}
    sorted_starts = sorted(start_probabilities)
    structure = SourceStructure(
        names=checked_names(names, states.shape[1]),
        states=states[order] + 0.0,  # Adding 0 turns -0.0 into 0.0.
        actions=actions,
        starts=np.array(sorted_starts),
        offsets=rows.searchsorted(np.arange(len(states) * actions + 1)),
        next_states=next_states,
        penalties=penalties + 0.0,
    )
    weights = np.add.reduceat(outcomes.probabilities[listed], firsts)
    return SourceTables(
        structure, weights, np.array([start_probabilities[s] for s in sorted_starts])
    )


def checked_actions(actions: Any) -> int:
    """Check the number of a source's actions."""
    try:
        return check_integer("actions", actions, at_least=2, at_most=limits.MAX_ACTIONS)
    except InputError as error:
        raise InputError(
            f"{error}; it is how many actions there are, where action 0 waits, and any other takes "
            "a channel"
        ) from None


def checked_names(names: Any, components: int) -> tuple[str, ...]:
    """Check the names of a state's components, or make some up if there are none."""
    if names is None:
        return ("state",) if components == 1 else tuple(f"state_{n}" for n in range(components))
    listed = (
        tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)
    )
    are_words = all(isinstance(name, str) and name and name.isprintable() for name in listed)
    if not are_words or not len(listed) == len(set(listed)) == components:
        raise InputError(
            f"names must be {components} different printable string(s), one for each component of "
            f"a state, not {short_repr(names)}"
        )
    return tuple(map(str, listed))


def _in_row(states: Array, actions: int, row: Any) -> str:
    """Name a row's state and action, to begin an error message."""
    state, action = divmod(int(row), actions)
    return f"in the state {show_state(states[state])} with action {action}"


def _check_outcomes(states: Array, actions: int, outcomes: Outcomes) -> None:
    def error(row: Any, complaint: str) -> InputError:
        return InputError(f"{_in_row(states, actions, row)}, {complaint}")

    rows, _, probabilities, penalties = outcomes
    for wrong in np.flatnonzero(~(probabilities >= 0))[:1]:
        raise error(
            rows[wrong], f"a probability is {probabilities[wrong]:g}; it must be from 0 to 1"
        )
    sums = np.bincount(rows, probabilities, minlength=len(states) * actions)
    for row in np.flatnonzero(abs(sums - 1) > SUM_TOLERANCE)[:1]:
        raise error(row, f"the probabilities sum to {sums[row]:.10g}; they must sum to 1")
    for wrong in np.flatnonzero(~(abs(penalties) < limits.MAX_PENALTY))[:1]:
        raise error(
            rows[wrong],
            f"the penalty is {penalties[wrong]:g}; it must be finite, and below "
            f"{limits.MAX_PENALTY:g}",
        )
    for wrong in np.flatnonzero(penalties < 0)[:1]:
        raise error(
            rows[wrong],
            f"the penalty is {penalties[wrong]:g}, but it must not be negative, since a gap is a "
            "ratio; if you have rewards, subtract each from their maximum",
        )


def _check_distinct_in_float32(states: Array, actions: int, outcomes: Outcomes) -> None:
    observed = states.astype(np.float32)
    order = np.lexsort(observed.T)
    repeats = np.flatnonzero((observed[order[1:]] == observed[order[:-1]]).all(axis=1))
    if not len(repeats):
        return
    first, second = order[repeats[0]], order[repeats[0] + 1]
    origins = outcomes.rows[outcomes.next_states == second]
    where = f"{_in_row(states, actions, origins[0])}, " if len(origins) else ""
    raise InputError(
        f"{where}the state {show_state(states[second])} is the same in float32 as "
        f"{show_state(states[first])}, so an observation cannot tell them apart; round the states, "
        "or number them with small integers"
    )


def tables_from_matrices(transitions: Any, penalties: Any, start: Any, names: Any) -> SourceTables:
    """Build the tables of a source that is given as a transition matrix for each action."""
    try:
        matrices = [_as_sparse(matrix) for matrix in transitions]
        costs = np.array([np.asarray(row, dtype=float) for row in penalties])
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            "transitions must be numbers indexed by [action][state][next state], and penalties by "
            "[action][state], in rows of equal length"
        ) from None
    actions = checked_actions(len(matrices))
    size = matrices[0].shape[0]
    for action, matrix in enumerate(matrices):
        if matrix.shape != (size, size) or not size:
            raise InputError(
                f"the transitions of action {action} have the shape {matrix.shape}, but each "
                "action needs a square matrix of the same size, indexed by [state][next state]"
            )
    if costs.shape != (actions, size):
        raise InputError(
            f"penalties must have the shape {(actions, size)}, indexed by [action][state], not "
            f"{costs.shape}"
        )
    if sum(matrix.nnz for matrix in matrices) > limits.MAX_OUTCOMES:
        raise InputError(f"the transitions are past the limit of {limits.MAX_OUTCOMES:,} entries")
    start = check_integer("start", start, at_least=0, at_most=size - 1)

    entries = sparse.vstack(matrices, format="coo")
    entry_actions, entry_states = np.divmod(entries.row.astype(np.intp), size)
    rows = entry_states * actions + entry_actions
    outcomes = Outcomes(rows, entries.col, entries.data, costs[entry_actions, entry_states])
    return build_tables(
        np.arange(size, dtype=float)[:, None], actions, {start: 1.0}, outcomes, names
    )


def _as_sparse(matrix: Any) -> sparse.coo_array:
    given = matrix if sparse.issparse(matrix) else np.atleast_2d(np.asarray(matrix, dtype=float))
    return sparse.coo_array(given, dtype=float)


def tables_to_spec(tables: SourceTables) -> Json:
    """Return the JSON form of some tables, as a problem file holds them."""
    structure = tables.structure
    return {
        "names": list(structure.names),
        "states": structure.states.tolist(),
        "actions": structure.actions,
        "starts": structure.starts.tolist(),
        "start_probabilities": tables.start_probabilities.tolist(),
        "outcomes": np.diff(structure.offsets).tolist(),
        "next_states": structure.next_states.tolist(),
        "probabilities": tables.weights.tolist(),
        "penalties": structure.penalties.tolist(),
    }


_SPEC_KEYS = (
    *("names", "states", "actions", "starts", "start_probabilities"),
    *("outcomes", "next_states", "probabilities", "penalties"),
)


def tables_from_spec(spec: Json) -> SourceTables:
    """Read and check the JSON form that `tables_to_spec` writes."""
    for key in (*spec, *_SPEC_KEYS):
        if key not in _SPEC_KEYS:
            raise unknown_name_error("key", key, _SPEC_KEYS)
        if key not in spec:
            raise InputError(f"the key {key!r} is missing, which a source's tables need")
    states, actions = finite_numbers("states", spec["states"], 2), checked_actions(spec["actions"])
    starts, counts, next_states = (
        whole_numbers(key, spec[key]) for key in ("starts", "outcomes", "next_states")
    )
    shares, probabilities, penalties = (
        finite_numbers(key, spec[key])
        for key in ("start_probabilities", "probabilities", "penalties")
    )
    if not states.size or abs(states).max() > LARGEST_COMPONENT:
        raise InputError("states must be rows of numbers that float32 can hold")
    if len(counts) != len(states) * actions:
        raise InputError("outcomes must have a count for each state and action")
    if not sum(counts.tolist()) == len(next_states) == len(probabilities) == len(penalties):
        raise InputError("next_states, probabilities and penalties need an entry for each outcome")
    if (np.append(starts, next_states) >= len(states)).any():
        raise InputError(
            f"starts and next_states must be below {len(states)}, the number of states"
        )
    is_distribution = (shares > 0).all() and abs(shares.sum() - 1) <= SUM_TOLERANCE
    if not (is_distribution and len(shares) == len(starts) == len(set(starts))):
        raise InputError("each of the starts needs a positive probability, and those must sum to 1")
    outcomes = Outcomes(
        np.arange(len(counts)).repeat(counts), next_states, probabilities, penalties
    )
    return build_tables(
        states, actions, dict(zip(starts, shares, strict=True)), outcomes, spec["names"]
    )
