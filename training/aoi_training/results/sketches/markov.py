"""Sketch a policy for Markov sources: a mean for each source, and its share of the slots.

A Markov source's state is a tuple of named components, such as (age, battery). The mean is that of
the source's age or, if it has none, of its first component.

With one or two sources, the sketch also has a map of decisions. Its axes are a lone source's first
two components, or one component of each of two sources. Where several states of a source fall into
one cell, the map shows the one that the best policy visits most. A row of the record's
`observations` holds the cell's place on the axes, and then the whole observation.
"""

import itertools
import math

import numpy as np

from aoi_gym import Policy, Scheduling, Solution
from aoi_gym.agent_api import Array, Indices, Json, SourceStructure, StoredPolicy
from aoi_gym.experiment_api import OccupancyMeasure
from aoi_training.results.sketches.rounding import rounded
from aoi_training.results.sketches.scheduling import (
    MAX_SIDE,
    MIN_SIDE,
    SHOWN_SHARE,
    occupancy_of,
    shown_sources,
)

_MAX_SIDE_ALONE = 200  # A map with only one axis has room for more values.


def of_optimum(solution: Solution) -> Json:
    """Choose the sources and the states to draw, and return the fields of a `TaskRecord`."""
    problem, occupancy = solution.problem, occupancy_of(solution)
    structures = [source.structure for source in problem.system.sources]
    sources = shown_sources(len(structures))
    record = {
        "sources": sources,
        "components": [structures[n].names[_main_component(structures[n])] for n in sources],
        "rule": "the Lagrangian rule",
        **_by_source(problem, occupancy, sources),
    }
    if len(structures) <= 2:
        record |= _decision_map(problem, structures, occupancy)
        record["picks"] = _picks(problem, solution.policy, record)
    return record


def of_policy(
    problem: Scheduling, policy: StoredPolicy | None, occupancy: OccupancyMeasure, record: Json
) -> Json:
    """Return a `Result`'s "ages" and "shares", and its "picks" if there is a map to draw."""
    fields = _by_source(problem, occupancy, record["sources"])
    if policy and record["observations"]:
        fields["picks"] = _picks(problem, policy, record)
    return fields


def _main_component(structure: SourceStructure) -> int:
    return structure.names.index("age") if "age" in structure.names else 0


def _by_source(problem: Scheduling, occupancy: OccupancyMeasure, sources: list[int]) -> Json:
    """Return these sources' means, and the shares of the slots in which they take a channel."""
    system = problem.system
    components = [_main_component(system.sources[n].structure) for n in sources]
    columns = system.state_space.first_columns[sources] + components
    actions = system.action_layout.source_actions(occupancy.decisions.astype(bool))
    return {
        "ages": rounded(occupancy.shares @ occupancy.observations[:, columns]),
        "shares": rounded(occupancy.shares @ (actions[:, sources] > 0)),
    }


def _decision_map(
    problem: Scheduling, structures: list[SourceStructure], occupancy: OccupancyMeasure
) -> Json:
    """Choose the cells of the map, and return the fields of a `TaskRecord` that describe them."""
    space, is_lone = problem.system.state_space, len(structures) == 1
    visited = space.numbers(occupancy.observations)
    axes, axis_columns, shown_states = [], [], []
    for source, structure in enumerate(structures):
        components = [0, 1][: len(structure.names)] if is_lone else [_main_component(structure)]
        state_count = len(structure.states)
        visits = np.bincount(visited[:, source], occupancy.shares, state_count).astype(float)
        max_side = _MAX_SIDE_ALONE if is_lone and len(components) == 1 else MAX_SIDE
        shown_states.append(_shown_states(structure.states[:, components], visits, max_side))
        axis_columns += [space.first_columns[source] + component for component in components]
        axes += [
            structure.names[n] + ("" if is_lone else f" of source {source}") for n in components
        ]
        if hidden := [name for n, name in enumerate(structure.names) if n not in components]:
            where = "in each cell" if is_lone else f"at each {structure.names[components[0]]}"
            axes[-1] += f" (commonest {', '.join(hidden)} {where})"

    observations = space.observations(np.array(list(itertools.product(*shown_states))))
    cells = observations[:, axis_columns]
    shares = _shares_in_cells(cells, occupancy.observations[:, axis_columns], occupancy.shares)
    return {
        "axes": axes,
        "choices": _choices([structure.actions for structure in structures]),
        "observations": np.hstack([cells, observations]).tolist(),
        "probabilities": rounded(shares),
    }


def _shown_states(places: Array, visits: Array, max_side: int) -> Indices:
    """Choose one state of a source for each cell, given each state's place on the map's axes."""
    on_axes = [np.isin(axis, _shown_values(axis, visits, max_side)) for axis in places.T]
    by_visits = np.argsort(-visits, kind="stable")
    candidates = by_visits[np.all(on_axes, axis=0)[by_visits]]
    _, first_in_cell = np.unique(places[candidates], axis=0, return_index=True)
    return candidates[first_in_cell]


def _shown_values(values: Array, visits: Array, max_side: int) -> Array:
    """Choose the values of a component that cover nearly all visits, thinned if they are many."""
    distinct, positions = np.unique(values, return_inverse=True)
    first, last = np.cumsum(np.bincount(positions, visits)).searchsorted(
        [1 - SHOWN_SHARE, SHOWN_SHARE]
    )
    # The most visited state is always shown, so that two thinned axes have a state in common.
    anchor = positions[visits.argmax()]
    # The axis starts at the lowest value if there is room, and ends one value past `last`.
    start = 0 if last < max_side else min(first, anchor)
    stop = min(max(last + 2, start + MIN_SIDE, anchor + 1), len(distinct))
    stride = math.ceil((stop - start) / max_side)
    return distinct[start + (anchor - start) % stride : stop : stride]


def _shares_in_cells(cells: Array, places: Array, shares: Array) -> Array:
    """Add up the shares of the steps whose place on the axes is exactly that of each cell."""
    # Each value on an axis gets a bin that holds nothing else, with another bin up to the next.
    values = [np.unique(axis) for axis in cells.T]
    edges = [np.union1d(axis, np.nextafter(axis, np.inf)) for axis in values]
    totals, _ = np.histogramdd(places, edges, weights=shares)
    bins = [bounds.searchsorted(axis) for bounds, axis in zip(edges, cells.T, strict=True)]
    return totals[tuple(bins)]


def _choices(action_counts: list[int]) -> list[str]:
    """Describe every combination of the sources' actions, in the order that `_picks` numbers."""
    choices = []
    for actions in itertools.product(*map(range, action_counts)):
        parts = []
        for source, (action, count) in enumerate(zip(actions, action_counts, strict=True)):
            if action:
                who = f"source {source} " if len(actions) > 1 else ""
                parts.append(who + ("sends" if count == 2 else f"takes action {action}"))
        choices.append(" and ".join(parts) or "waits")
    return choices


def _picks(problem: Scheduling, policy: Policy, record: Json) -> list[int]:
    """Return the policy's decision in each cell of the map, as an index into its choices."""
    observations = np.array(record["observations"])[:, len(record["axes"]) :]
    decisions = problem.dynamics.decide(policy(observations), len(observations))
    actions = problem.system.action_layout.source_actions(decisions)
    return np.ravel(np.ravel_multi_index(tuple(actions.T), problem.system.actions)).tolist()
