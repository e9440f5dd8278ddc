"""The Lagrangian bound of Markov sources, and the index policy that comes with it.

Relax the limit on channels so that it need hold only on average, and charge a price for each send.
The sources are then independent, and policy iteration solves each kind alone. The sum of their
optimal averages, less the price of all the channels, is a lower bound on the optimum.

That bound is a concave and piecewise linear function of the price. The policies that are optimal at
one price give a tangent to it, whose slope is the sources' demand for channels less their supply.
The search keeps a rising and a falling tangent, and tries the price at which they cross. A tangent
is stored as the pair (value at the price 0, slope), like the lines of `numerics/mdp.py`.
"""

from functools import cached_property

import numpy as np

from aoi_gym.common.aliases import Array, Indices, Mask
from aoi_gym.interfaces.solver import report_progress
from aoi_gym.numerics.mdp import EvaluatedPolicy, at_price
from aoi_gym.scheduling.markov.policies import PriorityPolicy
from aoi_gym.scheduling.markov.system import MarkovSystem

_TOLERANCE = 1e-11
_MAX_PRICES = 500
_MAX_GROWTH = 4  # The largest factor between two prices, until one has been too high.


class MarkovRelaxation:
    """The relaxed problem, solved at the price that gives the best bound.

    Attributes:
        price: That price.
        policies: The optimal policy of each kind of source at that price.
        bound: The Lagrangian bound.
    """

    def __init__(self, system: MarkovSystem) -> None:
        self._system = system
        self._mdps = [kind.mdp() for kind in system.kinds]
        self._counts = np.bincount(system.kind_of)
        self.price = 0.0
        self.policies = [mdp.optimise(0.0) for mdp in self._mdps]
        self._policies_below = self.policies  # They are optimal at a slightly lower price.
        self._shortfall = 0.0  # The search for the price may end this far below the best bound.
        tangent = self._tangent(self.policies)
        if self._is_rising(tangent):
            tangent = self._search(tangent)
        self.bound = max(float(at_price(tangent, self.price)), 0.0)

    @cached_property
    def error(self) -> float:
        """An estimate of the bound's relative error."""
        kinds = zip(self._system.kinds, self._mdps, self.policies, strict=True)
        errors = [kind.from_start(mdp.errors(policy, self.price)) for kind, mdp, policy in kinds]
        return float((self._counts @ errors + self._shortfall) / self.bound) if self.bound else 0.0

    @cached_property
    def send_rates(self) -> tuple[Array, Array]:
        """The lowest and the highest share of slots in which each source sends near the price.

        The optimal policies change at the best price, so there is a rate on either side of it.
        """
        above, below = (
            self._gain_lines(policies)[self._system.kind_of, 1]
            for policies in (self.policies, self._policies_below)
        )
        return np.minimum(above, below), np.maximum(above, below)

    @cached_property
    def has_unequal_gains(self) -> bool:
        """Whether some source's optimal average depends on the state that it is in."""
        return not all(policy.has_equal_gains(self.price) for policy in self.policies)

    def lagrangian(self) -> PriorityPolicy:
        """Return the policy that serves the sources for which a send saves most."""
        system = self._system
        savings = [values[:, :1] - values[:, 1:] for values in self._action_values]
        by_source = [savings[kind] for kind in system.kind_of]
        return PriorityPolicy.of(system.state_space, system.channels, by_source)

    def regrets(self, numbers: Indices, picks: Mask) -> Array:
        """Return the sum of the sources' own regrets, plus the price of any unused channels."""
        unused = self._system.channels - picks.sum(axis=1)
        return self.source_regrets(numbers, picks).sum(axis=1) + self.price * unused

    def source_regrets(self, numbers: Indices, picks: Mask) -> Array:
        """Return each source's own regret at the price, for rows of states and their decisions."""
        actions = self._system.action_layout.source_actions(picks)
        regrets = np.empty(numbers.shape)
        for kind, table in enumerate(self._regret_tables):
            sources = self._system.kind_of == kind
            regrets[:, sources] = table[numbers[:, sources], actions[:, sources]]
        return regrets

    @cached_property
    def _action_values(self) -> list[Array]:
        """Each kind's value of each state and action, if this send is free but later ones pay."""
        return [
            mdp.costs + mdp.expect(policy.relative_values(self.price))
            for mdp, policy in zip(self._mdps, self.policies, strict=True)
        ]

    @cached_property
    def _regret_tables(self) -> list[Array]:
        """Each kind's regret of each state and action.

        It includes the amount by which the state's optimal average exceeds the start's. That keeps
        the mean regret of any policy equal to its distance from the bound.
        """
        tables = []
        kinds = zip(self._system.kinds, self.policies, self._action_values, strict=True)
        for kind, policy, free_values in kinds:
            values = free_values + self.price * (np.arange(kind.structure.actions) > 0)
            gains = at_price(policy.gains, self.price)
            excess = gains - kind.from_start(gains)
            tables.append(values - values.min(axis=1, keepdims=True) + excess[:, None])
        return tables

    def _search(self, rising: Array) -> Array:
        """Move to the lowest price that gives the best bound, and return the tangent there."""
        # Never sending is optimal at an infinite price, which gives the first falling tangent.
        falling = self._tangent(
            [mdp.evaluate(np.zeros(len(mdp.costs), np.intp)) for mdp in self._mdps]
        )
        has_overshot = False
        for _ in range(_MAX_PRICES):
            crossing = max(float((falling[0] - rising[0]) / (rising[1] - falling[1])), 0.0)
            ceiling = at_price(rising, crossing)
            # A steep penalty makes never sending so costly that the first crossings are far off.
            # So the price grows by a limited factor, from the scale of the penalty per channel.
            limit = _MAX_GROWTH * max(self.price, rising[0] / self._system.channels)
            self.price = crossing if has_overshot or not limit else min(crossing, limit)
            pairs = zip(self._mdps, self.policies, strict=True)
            self.policies = [mdp.optimise(self.price, policy) for mdp, policy in pairs]
            tangent = self._tangent(self.policies)
            bound = at_price(tangent, self.price)
            self._shortfall = max(float(ceiling - bound), 0.0)
            if self.price == crossing and self._shortfall <= _TOLERANCE * ceiling:
                break
            if self._is_rising(tangent):
                rising, self._policies_below = tangent, self.policies
            else:
                falling, has_overshot = tangent, True
            report_progress(f"the Lagrangian bound is between {bound:.7g} and {ceiling:.7g}")
        return tangent

    def _gain_lines(self, policies: list[EvaluatedPolicy]) -> Array:
        """Return each kind's average penalty and its send rate, from its start."""
        kinds = zip(self._system.kinds, policies, strict=True)
        return np.array([kind.from_start(policy.gains) for kind, policy in kinds])

    def _tangent(self, policies: list[EvaluatedPolicy]) -> Array:
        """Return the relaxed cost of some policies, as a line in the price."""
        return self._counts @ self._gain_lines(policies) - [0, self._system.channels]

    def _is_rising(self, tangent: Array) -> bool:
        return bool(tangent[1] > _TOLERANCE * self._system.channels)
