"""A policy and its wrappers as one function from states to decisions, if nothing refutes that.

No number of samples can prove that a policy is deterministic and has no memory, so nothing here
tries to. The function is the real policy behind the real wrappers, and it is used only as long as:

- it reproduces every decision of a short run of the plain loop, and
- when it is asked again about the states that were scored, in another order and in other batches,
  it decides the same.

Any difference means that the plain loop is rolled out.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TypeVar

import numpy as np

from aoi_gym.common.aliases import Array, Indices, Policy
from aoi_gym.scoring import calling, waiting_links
from aoi_gym.scoring.convention import Convention
from aoi_gym.scoring.loop_setup import LoopSetup
from aoi_gym.scoring.pipeline import (
    MAX_DEPTH,
    History,
    NotAFunction,
    Pipeline,
    needs_only_methods,
)
from aoi_gym.scoring.plain_loop import LoopRecord
from aoi_gym.scoring.randomness import seeded_global_generators
from aoi_gym.scoring.waiting_links import same_decisions

T = TypeVar("T")

_MATCHED_STEPS = (4, 48)  # Observations are matched on a few steps, and if those fit, on more.
_FILLER_ACTIONS = 97  # This many recorded actions are reused for steps that only show a state.
_ASKED_AGAIN = 2000  # At least this many states are asked again, and for a network no more.
_ASKED_ALONE = 32  # This many states are asked about again in a call of their own.
_FRESH_COPIES = 6  # This many new copies of a user's code must agree with the plain loop too.
_BLOCK = 20_000  # States are asked again this many at a time.


@dataclass(frozen=True)
class DecisionRule:
    """A candidate for the function from states to decisions.

    Attributes:
        setup: The policy and its wrappers.
        convention: How the policy is called.
        record: The run of the plain loop that the rule must reproduce.
        by_methods: Whether the wrappers are applied through their methods alone.
        depth: How many raw observations go into one of the policy's.
        batched: Whether the policy is asked about many states in one call.
    """

    setup: LoopSetup
    convention: Convention
    record: LoopRecord
    by_methods: bool
    depth: int = 1
    batched: bool = False

    @property
    def memory(self) -> int:
        """How many delays a state holds."""
        return self.setup.wrappers.config.memory + self.depth - 1

    def pipeline(self) -> Pipeline:
        """Return a fresh copy of the wrappers and the policy."""
        fillers = self.record.actions[-_FILLER_ACTIONS:]
        return Pipeline(self.setup, self.by_methods, fillers, self.record.shown.dtype)

    def function(self) -> Policy:
        """Return the rule as a function of a batch of states, on a fresh copy of everything."""
        pipeline = self.pipeline()
        caller = self.convention.caller(self.setup, pipeline.policy, self.batched)

        def decide(states: Array) -> Array:
            states = waiting_links.finite_states(self.setup.wrappers.problem, states)
            width = states.shape[1] - self.depth + 1
            history = [states[:, start : start + width] for start in range(self.depth)]
            return pipeline.decide(history, caller, self.batched)

        return decide

    def use(
        self, compute: Callable[[Policy], T], samples_only: bool = False
    ) -> tuple[T, Array] | None:
        """Compute something from the rule, and then ask the rule again about the same states.

        Args:
            compute: A function of the rule, such as its integral.
            samples_only: Whether to ask again about only a sample of those states.

        Returns:
            The result and the states that it came from, or None if the rule was refuted.
        """
        asked: list[tuple[Array, Array]] = []
        function: Policy

        def recorded(states: Array) -> Array:
            asked.append((states.copy(), function(states)))
            return asked[-1][1].copy()

        with suppress(NotAFunction):
            with seeded_global_generators(0):
                function = self.function()
            result = compute(recorded)
            states, decisions = (np.concatenate(part) for part in zip(*asked, strict=True))
            rows = _shuffled(len(states))
            if samples_only or self._runs_only_library_code:
                rows = rows[:_ASKED_AGAIN]
            rows = np.resize(rows, max(len(rows), _ASKED_AGAIN))
            with seeded_global_generators(1):
                if self._repeats(function, states[rows], decisions[rows]):
                    return result, states
        return None

    def reproduces_record(self) -> bool:
        """Return whether the rule gives every decision of the plain loop, past any padding."""
        assert self.record.decisions is not None
        rows = np.flatnonzero(self.record.episode_steps >= self.depth - 1)
        rows = rows[_shuffled(len(rows))]
        states = _states_of(self.record.history(rows, self.depth))
        decisions, problem = self.record.decisions[rows], self.setup.wrappers.problem
        # The user's code may draw its behaviour once, so fresh copies must all agree too.
        fresh_copies = 0 if self._runs_only_library_code else _FRESH_COPIES
        few = slice(_ASKED_ALONE)
        with suppress(Exception):  # The plain loop ran, so any failure here is a difference.
            return self._repeats(self.function(), states, decisions) and all(
                same_decisions(problem, self.function()(states[few]), decisions[few])
                for _ in range(fresh_copies)
            )
        return False

    @property
    def _runs_only_library_code(self) -> bool:
        has_user_code = self.setup.wrappers.layers.user_code
        return calling.is_network(self.setup.policy) and not has_user_code

    def _repeats(self, function: Policy, states: Array, decisions: Array) -> bool:
        """Ask about some states alone, which also resets the wrappers, and then about the rest."""
        starts = [*range(_ASKED_ALONE), *range(_ASKED_ALONE, len(states), _BLOCK), len(states)]
        blocks = [slice(*pair) for pair in pairwise(starts)]
        problem = self.setup.wrappers.problem
        return all(
            same_decisions(problem, function(states[rows]), decisions[rows])
            for rows in blocks
            if len(states[rows])
        )


def find_rules(setup: LoopSetup, convention: Convention, record: LoopRecord) -> list[DecisionRule]:
    """Return the candidates to try, in order. There are none if the wrappers are no function."""
    rule = _matching_observations(setup, convention, record)
    if rule is None:
        return []
    if not convention.takes_batches:
        return [rule]
    if calling.is_network(setup.policy):
        return [replace(rule, batched=True)]
    # A function may mix up the rows of a batch in rare states only, and still be right on one row.
    return [replace(rule, batched=True), rule]


def _matching_observations(
    setup: LoopSetup, convention: Convention, record: LoopRecord
) -> DecisionRule | None:
    """Return the cheapest rule whose wrappers show the policy what the plain loop did."""
    if record.decisions is None:
        return None
    rules = []
    if needs_only_methods(setup):
        rules.append(DecisionRule(setup, convention, record, by_methods=True))
    if setup.wrappers.layers.user_code:
        problem, config = setup.wrappers.problem, setup.wrappers.config
        max_depth = MAX_DEPTH if waiting_links.can_stack_frames(problem, config) else 1
        for depth in range(1, max_depth + 1):
            rules.append(DecisionRule(setup, convention, record, by_methods=False, depth=depth))

    # Steps late in an episode are used, so that only a real memory needs a longer history.
    late = min(MAX_DEPTH - 1, record.episode_steps.max())
    rows = np.flatnonzero(record.episode_steps >= late)
    rows = rows[_shuffled(len(rows))]
    for rule in rules:
        with suppress(NotAFunction):
            pipeline = rule.pipeline()
            if rule.depth <= late + 1 and all(
                same_observations(
                    pipeline.observe(record.history(rows[:count], rule.depth))[0],
                    record.shown[rows[:count]],
                )
                for count in _MATCHED_STEPS
            ):
                return rule
    return None


def same_observations(first: Array, second: Array) -> bool:
    """Compare observations, allowing for the rounding of float32."""
    if first.shape != second.shape:
        return False
    rounding = 1e-6 * np.median(abs(second.astype(float)), axis=0)
    return bool(np.isclose(first, second, rtol=1e-5, atol=rounding, equal_nan=True).all())


def _states_of(history: History) -> Array:
    """Join consecutive windows of delays into one longer window."""
    return np.hstack([history[0], *(later[:, -1:] for later in history[1:])])


def _shuffled(count: int) -> Indices:
    return np.random.default_rng(0).permutation(count)
