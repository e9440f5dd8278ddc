"""The solution of a problem with Markov sources: the optimum, or else the bound."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aoi_gym.common.aliases import Array, Json, Mask
from aoi_gym.common.errors import warn
from aoi_gym.interfaces.evaluator import OccupancyMeasure
from aoi_gym.numerics.mdp import Mdp, at_price
from aoi_gym.numerics.pricing import PolicyValue
from aoi_gym.scheduling import chain
from aoi_gym.scheduling.markov import joint
from aoi_gym.scheduling.markov.policies import JointTablePolicy, MarkovPolicy
from aoi_gym.scheduling.markov.relaxation import MarkovRelaxation
from aoi_gym.scheduling.markov.system import MarkovSystem
from aoi_gym.scheduling.markov.tables import SourceTables
from aoi_gym.scheduling.notes import bound_note, given_up_notes, name_sources
from aoi_gym.scheduling.optimum import SchedulingOptimum

_MAX_ERROR = 1e-3  # A less accurate result of value iteration is not offered as the optimum.
_NEVER = 1e-9  # A source that sends in a smaller share of the slots has been given up.
_RARELY_AT_MAX_AGE = 1e-6  # Below this share of the slots, `max_age` is not why it was given up.

# A source is starved if its send rate is below _STARVED_SHARE of its rate in the relaxed optimum,
# and its regret is above _HARMFUL_REGRET of an average source's penalty. The second condition is
# needed because some sources can be neglected at no cost.
_STARVED_SHARE, _HARMFUL_REGRET = 0.05, 0.1

_MAX_KEPT_VALUES = 4_000_000  # The most action values that are cached, which take 32 MB.
_TOO_LARGE = "these sources have too many joint states for the exact optimum"


def solve(system: MarkovSystem) -> "Bound":
    """Solve a problem exactly if it is small or has a channel for each source, or else bound it."""
    relaxation = MarkovRelaxation(system)
    best = PolicyValue(relaxation.bound, relaxation.bound, 1.0, relaxation.error)
    optimum = Bound(best, system.action_layout, system, relaxation, why_inexact=None)
    if system.channels < system.size:
        optimum.why_inexact = _TOO_LARGE
        if system.is_small:
            optimum = _solve_jointly(optimum)
    for note in optimum.max_age_notes:
        warn(note)
    return optimum


def _solve_jointly(bound: "Bound") -> "Bound":
    """Return the exact optimum, or warn and return the bound if it cannot be found accurately."""
    system, relaxation = bound.system, bound.relaxation
    # Values are kept relative to the joint state in which each source has its lowest bias.
    lowest = [at_price(policy.biases, relaxation.price).argmin() for policy in relaxation.policies]
    anchor = np.ravel_multi_index(tuple(np.array(lowest)[system.kind_of]), system.shape)
    solution = joint.solve(system, int(anchor))
    if solution.error <= _MAX_ERROR:
        best = PolicyValue(solution.average, solution.average, 1.0, solution.error)
        return Exact(best, system.action_layout, system, relaxation, None, solution)
    bound.why_inexact = (
        "the exact optimum was not found, since these sources have recurrent classes with "
        "different averages, or mix very slowly, and have too many joint states for that case"
    )
    warn(bound_note(bound.why_inexact))
    return bound


def _share_at_max_age(source: SourceTables, max_age: int | None) -> float:
    """Return the share of slots that a plain or built-in source spends at `max_age` if it waits."""
    is_at_max_age = source.structure.states[:, :1] == max_age  # The age is the first component.
    counting = Mdp(source.transitions, is_at_max_age * np.ones(source.costs.shape))
    waiting = counting.evaluate(np.zeros(len(is_at_max_age), dtype=np.intp))
    return float(source.from_start(at_price(waiting.gains, 0.0)))


@dataclass
class Bound(SchedulingOptimum):
    """The Lagrangian bound, with its index policy. With a channel for each source it is optimal.

    Attributes:
        why_inexact: A clause that says why this is only a bound, or None if it is the optimum.
    """

    system: MarkovSystem
    relaxation: MarkovRelaxation
    why_inexact: str | None

    @cached_property
    def policy(self) -> MarkovPolicy:
        return self.relaxation.lagrangian()

    def solution_fields(self) -> Json:
        notes = [bound_note(self.why_inexact)] if self.why_inexact else []
        return {
            "bound": self.relaxation.bound,
            "exact": not self.why_inexact,
            "notes": (*notes, *self.max_age_notes),
        }

    @cached_property
    def max_age_notes(self) -> list[str]:
        """A warning if the optimum gives up a source whose penalty `max_age` has cut short."""
        system = self.system
        _, highest_rates = self.relaxation.send_rates
        given_up = system.is_cut_short & (highest_rates < _NEVER)
        # Some ages fall without a send, as in the model "aoii", and may never come near `max_age`.
        for kind in np.unique(system.kind_of[given_up]):
            if _share_at_max_age(system.kinds[kind], system.max_age) < _RARELY_AT_MAX_AGE:
                given_up[system.kind_of == kind] = False
        return given_up_notes(given_up, system.max_age)

    def notes(self, occupancy: OccupancyMeasure) -> list[str]:
        starved = self._starved(occupancy)
        if starved.any():  # Only then is it worth finding out what the optimal policy does.
            starved &= ~self._starved_by_optimum
        if not starved.any():
            return []
        return [f"the policy starves {name_sources(starved)}: it is served far less than is best"]

    def why_regret_misleads(self) -> str | None:
        if not self._has_unequal_gains:
            return None
        return (
            "the best average of this problem differs between its recurrent classes, so a score "
            "from a few runs depends on the classes that those runs ended in"
        )

    @property
    def _has_unequal_gains(self) -> bool:
        return self.relaxation.has_unequal_gains

    @cached_property
    def _starved_by_optimum(self) -> Mask:
        """The sources that even the optimal policy starves, as far as that is known."""
        return np.zeros(self.system.size, dtype=bool)

    def _starved(self, occupancy: OccupancyMeasure) -> Mask:
        system, relaxation = self.system, self.relaxation
        picks = occupancy.decisions.astype(bool)
        by_action = np.einsum("i,ij->j", occupancy.shares, picks)
        rates = np.add.reduceat(by_action, self.action_layout.first_columns)
        is_neglected = rates < _STARVED_SHARE * relaxation.send_rates[0] - _NEVER
        if not is_neglected.any():
            return is_neglected
        numbers = system.state_space.numbers(occupancy.observations)
        regrets = occupancy.shares @ relaxation.source_regrets(numbers, picks)
        return is_neglected & (regrets > _HARMFUL_REGRET * self.best.cost / system.size)

    def _regrets(self, observations: Array, picks: Mask) -> Array:
        return self.relaxation.regrets(self.system.state_space.numbers(observations), picks)


@dataclass
class Exact(Bound):
    """The optimum of the joint problem, with the optimal policy as a table."""

    solution: joint.JointSolution

    @cached_property
    def policy(self) -> MarkovPolicy:
        system = self.system
        codes = self._bellman.greedy_codes(self.solution.values)
        return JointTablePolicy.of(system.state_space, system.actions, system.channels, codes)

    @property
    def _has_unequal_gains(self) -> bool:
        return self.solution.excess is not None

    @cached_property
    def _starved_by_optimum(self) -> Mask:
        if not self.system.can_integrate:
            return np.zeros(self.system.size, dtype=bool)
        occupancy = chain.score(self.system, self.policy.picks).occupancy
        assert occupancy
        return self._starved(occupancy)

    @cached_property
    def _bellman(self) -> joint.Bellman:
        return joint.Bellman(self.system)

    @cached_property
    def _kept_action_values(self) -> list[tuple[int, Array]] | None:
        """The values of each joint action, unless they would take too much memory to keep."""
        if self.system.joint_size * len(self.system.joint_actions()) > _MAX_KEPT_VALUES:
            return None
        return list(self._bellman.action_values(self.solution.values))

    def _regrets(self, observations: Array, picks: Mask) -> Array:
        """Return Q(s, a) - min Q(s, .), plus any excess of the state's optimal average."""
        system, solution = self.system, self.solution
        states = np.ravel_multi_index(
            tuple(system.state_space.numbers(observations).T), system.shape
        )
        actions = self.action_layout.source_actions(picks)
        codes = np.ravel_multi_index(tuple(actions.T), system.actions)
        taken, lowest = np.zeros(len(picks)), np.full(len(picks), np.inf)
        by_action = self._kept_action_values or self._bellman.action_values(solution.values)
        for code, all_values in by_action:
            values = all_values[states]
            np.copyto(taken, values, where=codes == code)
            np.minimum(lowest, values, out=lowest)
        return taken - lowest + (0.0 if solution.excess is None else solution.excess[states])
