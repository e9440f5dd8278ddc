"""A small scheduling problem as the arrays of a Markov decision process, with its action values.

With the discount d, the penalties c and the transition matrices P, the action values of a policy pi
are Q(s, a) = c(s, a) + d sum_t P_a(s, t) V(t), where V(s) = sum_a pi(a | s) Q(s, a). Those of the
optimum have V(s) = min_a Q(s, a) instead.

Both are found by relative value iteration. For any values V and the Bellman operator T, the true
values exceed V by between min(TV - V) / (1 - d) and max(TV - V) / (1 - d) (Puterman 1994, section
6.6). Those bounds meet as quickly as the chain mixes, even if the discount is close to 1.
"""

from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

import numpy as np
from scipy import sparse

from aoi_gym.common.aliases import Array, Indices, Mask
from aoi_gym.common.checks import check_number
from aoi_gym.common.errors import InputError
from aoi_gym.problems.resolving import ProblemLike, resolve_problem
from aoi_gym.problems.unwrapping import call_on_base_envs
from aoi_gym.scheduling import explicit, value_iteration
from aoi_gym.scheduling.problem import Scheduling
from aoi_gym.scoring import calling, notes
from aoi_gym.scoring.wrapped_policy import WrappedPolicy

_TOLERANCE = 1e-11
_MAX_ERROR = 1e-6  # Action values with a larger relative error get a warning.
_SUM_TOLERANCE = 1e-6  # Probabilities may come from a float32 network.


@dataclass(frozen=True, eq=False)
class TabularModel:
    """A scheduling problem as arrays, which `to_mdp` returns.

    A state is a row of `observations`, and an action is a position in `actions`.

    Attributes:
        observations: What the environment shows in each state that some policy can reach, as
            float32 rows.
        start: The probability of each state after a reset.
        transitions: A SciPy sparse matrix for each action, with a row for each state and a column
            for each next state.
        penalties: The expected penalty of a slot, with a row for each state and a column for each
            action. It is the mean of `info["penalty"]`.
        actions: What to pass to `env.step` for each action. That is a number with one channel, and
            a row of priorities with more, or if the environment has `priorities=True`.

    Example:
        >>> model = aoi_gym.to_mdp(aoi_gym.Scheduling([{"loss": 0.25}], max_age=2))
        >>> model.observations.tolist(), model.actions.tolist()
        ([[1.0], [2.0]], [0, 1])
        >>> model.transitions[0].toarray().tolist()
        [[0.75, 0.25], [0.75, 0.25]]
    """

    observations: Array = field(repr=False)
    start: Array = field(repr=False)
    transitions: list[sparse.csr_array] = field(repr=False)
    penalties: Array = field(repr=False)
    actions: Any = field(repr=False)
    _picks: Mask = field(repr=False)
    _source: Any = field(repr=False)

    def action_values(
        self,
        discount: float,
        policy: Any = None,
        *,
        through_wrappers: bool | None = None,
        batched: bool | None = None,
    ) -> Array:
        """Compute the expected discounted penalty of each action in each state.

        The first slot's penalty is not discounted. These are penalties, so lower is better.

        Args:
            discount: The discount factor, from 0 up to but not including 1.
            policy: The policy that acts after the first slot. By default it is the optimum for this
                discount. It may be any deterministic policy without a memory that `evaluate` takes.
                It may also be an array that holds an action's position for each state, or a row of
                the actions' probabilities for each state.
            through_wrappers: As for `evaluate`, if `to_mdp` was given an environment.
            batched: As for `evaluate`.

        Returns:
            An array with the shape of `penalties`.

        Raises:
            InputError: If the discount is out of range, or the policy is random or has a memory
                and is not given as an array.
        """
        discount = check_number("discount", discount, at_least=0, below=1)
        if policy is None:
            shares = None
        elif callable(policy) or calling.is_model(policy):
            wrapped = WrappedPolicy.of(self._source, policy, through_wrappers, batched=batched)
            shares = self._probabilities(self._choices(wrapped))
        else:
            shares = self._probabilities(policy)
        values = self._state_values(discount, shares)
        return np.ascontiguousarray(self._one_step(discount * values).T)

    def _one_step(self, next_values: Array) -> Array:
        """Return each slot's penalty plus the expected next value, with a row for each action."""
        return self.penalties.T + np.array([matrix @ next_values for matrix in self.transitions])

    def _state_values(self, discount: float, shares: Array | None) -> Array:
        """Return the values of a policy with these probabilities, or else of the optimum."""

        def bellman(values: Array) -> Array:
            action_values = self._one_step(discount * values)
            if shares is None:
                return action_values.min(axis=0)
            return (shares.T * action_values).sum(axis=0)

        size, penalties = len(self.start), self.penalties
        bracket = value_iteration.iterate(
            bellman,
            np.zeros(size),
            value_iteration.sweep_limit(size),
            smallest_penalty=penalties[penalties > 0].min(initial=np.inf),
            tolerance=_TOLERANCE,
            anchor=int(penalties.min(axis=1).argmin()),
        )
        if not bracket.is_within(_MAX_ERROR):
            notes.inaccurate(
                f"these action values are accurate to only about {bracket.error:.1e}, relatively, "
                "since the chain mixes slowly; lower the discount"
            )
        return bracket.values + bracket.average / (1 - discount)

    def _choices(self, wrapped: WrappedPolicy) -> Indices:
        """Return the position of the action that a policy takes in each state."""
        picks = wrapped.use_rule(lambda rule: np.asarray(rule(self.observations), dtype=bool))
        if picks is None:
            raise InputError(
                "this policy, or a wrapper of it, is random or has a memory, so it has no one "
                "action in each state; give an array of each action's probability in each state"
            )
        choices = np.zeros(len(picks), dtype=np.intp)
        for position, action_picks in enumerate(self._picks):
            choices[(picks == action_picks).all(axis=1)] = position
        return choices

    def _probabilities(self, table: Any) -> Array:
        """Check a policy that is an array, and return each action's probability in each state."""
        states, actions = self.penalties.shape
        try:
            given = np.asarray(table, dtype=float)
        except (TypeError, ValueError):
            raise calling.cannot_call(table) from None
        if given.shape == (states,) and np.isin(given, np.arange(actions)).all():
            return (given[:, None] == np.arange(actions)).astype(float)
        if given.shape == (states, actions) and (given >= 0).all():
            sums = given.sum(axis=1, keepdims=True)
            if (abs(sums - 1) <= _SUM_TOLERANCE).all():
                return given / sums
        raise InputError(
            f"a policy that is an array needs, for each of the {states:,} states, an action from 0 "
            f"to {actions - 1}, or {actions} probabilities that sum to 1; this one has the shape "
            f"{given.shape}"
        )

    def __repr__(self) -> str:
        return f"TabularModel({len(self.start):,} states, {len(self.actions):,} actions)"


def to_mdp(problem: ProblemLike) -> TabularModel:
    """Write out a small scheduling problem as the arrays of a Markov decision process.

    Use it to measure a critic's error, or to run a planner of your own.

    Args:
        problem: A `Scheduling`, a task's name, a problem file or an environment. The arrays always
            describe the bare environment, without any wrappers.

    Returns:
        The reachable states, their transitions and penalties, and a method for action values.

    Raises:
        InputError: If the problem is one of waiting, or is too large to solve exactly, or could
            have more than 100 million transitions over all its states and actions.

    Example:
        >>> model = aoi_gym.to_mdp(aoi_gym.Scheduling([{"count": 2}], max_age=3))
        >>> model
        TabularModel(9 states, 3 actions)
        >>> (model.start @ model.action_values(0.5)).round(6).tolist()
        [6.0, 6.0, 7.5]
    """
    resolved = resolve_problem(problem)
    if not isinstance(resolved, Scheduling):
        raise InputError(
            "to_mdp needs a scheduling problem: a wait is a real number, so a link has no finite "
            "set of actions; `Solution.regrets` gives the cost of any wait"
        )
    picks, arrays = explicit.arrays_of(resolved)
    env: Any = problem[0] if isinstance(problem, list | tuple) else problem
    has_priorities = resolved.channels > 1 or (
        hasattr(env, "step") and call_on_base_envs(env, attrgetter("config"))[0].priorities
    )
    actions = np.where(picks, 1, -1).astype(np.float32) if has_priorities else np.arange(len(picks))
    return TabularModel(*arrays, actions, picks, problem if hasattr(env, "step") else resolved)
