"""What a network sees of a Markov source's state, whatever the units of its states and penalties.

The features use only what an agent may know in advance: the possible outcomes, and their penalties.
Where they need probabilities, they take the outcomes of a state and an action to be equally likely.

- *Urgency* is the discounted mean of the next penalties if the source only waits. It shows that a
  deadline is near, whichever component of the state counts towards it.
- *Relief* is how far the best send lowers the urgency. It is zero if a battery is empty, and small
  if a packet is stale.
- Each component of the state gives its rank among that component's values, on a logarithmic scale
  that starts at the first state. A constant component gives nothing.
- Each component also gives a few *thresholds*, which are 1 above some value and 0 elsewhere. With
  them a network can treat each common value on its own, as it must if the values are mere labels.

The features are standardised over the *usual* states, which are those that the source would visit
if it took its share of the channels at random times.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from aoi_agents.training_env import TrainingEnv
from aoi_gym.agent_api import Array, Indices, Json, SourceStructure, check_integer, check_number

_MAX_SLOTS = 1000  # Neither the urgency nor the usual states look further ahead than this.
_NEGLIGIBLE = 1e-9  # A smaller weight or probability is taken to be zero.


@dataclass(frozen=True, eq=False)
class SourceProfile:
    """What can be said about a source before its first step.

    Attributes:
        features: A row for each state. The columns are the urgency, the relief, the rank of each
            component that varies, and last the thresholds.
        threshold_count: How many of the columns are thresholds.
        reliefs: The relief of each state and sending action, in the units of the penalties.
        usual_shares: The share of each state among the usual states.
        floor: The lowest penalty that the source can pay.
        unit: A typical excess of a penalty over the floor, among those that have any. It is
            always positive.
    """

    features: Array
    threshold_count: int
    reliefs: Array
    usual_shares: Array
    floor: float
    unit: float


def source_profiles(env: TrainingEnv, settings: Json) -> list[SourceProfile]:
    """Return the profile of each source. Sources with equal structures share one object.

    The settings are those of the group `released.state-features` in `presets.toml`.
    """
    structures = env.structures
    send_share = min(env.channels / len(structures), 0.5)
    profiles = {
        structure: _profile(structure, send_share, settings)
        for structure in dict.fromkeys(structures)
    }
    return [profiles[structure] for structure in structures]


def _profile(structure: SourceStructure, send_share: float, settings: Json) -> SourceProfile:
    discount = check_number("lookahead", settings["lookahead"], at_least=0, below=1)
    rounds = check_number("usual_rounds", settings["usual_rounds"], above=0)
    min_spread = check_number("min_spread", settings["min_spread"], above=0)
    max_feature = check_number("max_feature", settings["max_feature"], above=0)
    max_thresholds = check_integer("thresholds", settings["thresholds"], at_least=0, at_most=1000)

    floor = float(structure.penalties.min())
    transitions, costs = _equally_likely(structure, structure.penalties - floor)
    shares = _usual_shares(structure, transitions, send_share, rounds / send_share)
    urgencies = _urgencies(transitions, costs, discount)
    urgency, reliefs = urgencies[:, 0], urgencies[:, :1] - urgencies[:, 1:]
    unit = _typical_size(costs[:, 0], shares) or _typical_size(costs.max(axis=1), shares) or 1.0

    columns, thresholds = [np.log1p(urgency / unit), np.arcsinh(reliefs.max(axis=1) / unit)], []
    for component in structure.states.T:
        values, ranks = np.unique(component, return_inverse=True)
        if len(values) > 1:
            distances = ranks - ranks[structure.starts[0]]
            columns.append(np.sign(distances) * np.log1p(abs(distances)))
        if len(values) > 2:
            thresholds += [ranks > cut for cut in _cuts(ranks, shares, max_thresholds)]

    table = np.column_stack(columns + thresholds)
    table -= shares @ table
    standardised = table[:, : len(columns)]
    standardised /= np.maximum(np.sqrt(shares @ standardised**2), min_spread)
    features = table.clip(-max_feature, max_feature)
    return SourceProfile(features, len(thresholds), reliefs, shares, floor, unit)


def _equally_likely(structure: SourceStructure, penalties: Array) -> tuple[sparse.csr_array, Array]:
    """Return transitions and expected penalties, as if each row's outcomes were equally likely."""
    rows = structure.rows
    probabilities = 1 / np.diff(structure.offsets)[rows]
    costs = (
        np.bincount(rows, probabilities * penalties).astype(float).reshape(-1, structure.actions)
    )
    shape = (costs.size, len(costs))
    return sparse.csr_array((probabilities, (rows, structure.next_states)), shape=shape), costs


def _urgencies(transitions: sparse.csr_array, costs: Array, discount: float) -> Array:
    """Return the discounted mean penalty of each state and action, if the source then waits."""
    values, weight = costs, 1.0
    for _ in range(_MAX_SLOTS):
        later = (transitions @ values[:, 0]).reshape(costs.shape)
        values = (1 - discount) * costs + discount * later
        weight *= discount
        if weight < _NEGLIGIBLE:
            break
    return values


def _usual_shares(
    structure: SourceStructure, transitions: sparse.csr_array, send_share: float, slots: float
) -> Array:
    """Return the share of each state in the first `slots` slots, with sends at random times."""
    action_shares = np.full(structure.actions, send_share / (structure.actions - 1))
    action_shares[0] = 1 - send_share
    current = np.bincount(structure.starts, minlength=len(structure.states)).astype(float)
    visits, arrivals = current.copy(), transitions.T
    for _ in range(min(int(slots) + 1, _MAX_SLOTS)):
        current = arrivals @ np.outer(current, action_shares).ravel()
        visits += current
    return visits / visits.sum()


def _typical_size(sizes: Array, shares: Array) -> float:
    """Return the geometric mean of the usual sizes that are not zero, or 0 if there are none.

    An arithmetic mean would be dominated by the rarest states of a steep penalty.
    """
    counted = sizes > 0
    if not counted.any():
        return 0.0
    weights = shares[counted] if shares[counted].any() else None
    return float(np.exp(np.average(np.log(sizes[counted]), weights=weights)))


def _cuts(ranks: Array | Indices, shares: Array, max_count: int) -> Array:
    """Choose the ranks after which a threshold falls: all of them, or else the usual quantiles."""
    highest = ranks.max()
    if highest <= max_count:
        return np.arange(highest)
    levels = np.arange(1, max_count + 1) / (max_count + 1)
    cumulative = np.bincount(ranks, shares).cumsum()
    return np.unique(cumulative.searchsorted(levels - _NEGLIGIBLE).clip(max=highest - 1))
