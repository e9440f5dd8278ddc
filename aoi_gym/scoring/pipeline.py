"""Applying a stack of wrappers to any states: raw observations go in, and decisions come out.

Every layer that may change something is applied to every state. Where a layer's class guarantees
that its `observation` or `action` method is all that it does, that method is called. The other
layers run in a copy of the real stack, to which each state is shown in turn.

A *decision* is an action in the checked form in which it reaches the problem.

A *history* is a list of batches of raw observations at consecutive steps, with the oldest first.
It has more than one only for wrappers that remember earlier observations, as a frame stack does.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import cycle
from typing import Any

import numpy as np

from aoi_gym.common.aliases import Array, Indices
from aoi_gym.scoring.calling import Caller
from aoi_gym.scoring.layers import KNOWN_KINDS, LayerKind, Layers, kind_of
from aoi_gym.scoring.loop_setup import LoopSetup
from aoi_gym.scoring.replica import Replica

History = list[Array]

MAX_DEPTH = 16
"""The longest history that wrappers are given."""

_COMPARED_STEPS = 8  # Sub-environments are compared on this many steps, after a full history.


class NotAFunction(Exception):
    """The wrappers do not act as a function of the states that they are shown."""


def needs_only_methods(setup: LoopSetup) -> bool:
    """Return whether the layers can be applied through their methods alone.

    The user's code may be on the observation side or on the action side. If it is on both, or the
    policy looks at the wrappers, one part may leave something for another, so they must take turns.
    """
    kinds = setup.wrappers.layers.user_code
    return not kinds or (len(kinds) == 1 and LayerKind.UNKNOWN not in kinds and not setup.reads_env)


class Pipeline:
    """A private copy of the wrappers and policy, to be asked about any states.

    Args:
        setup: The policy and its wrappers.
        by_methods: Whether every layer is applied through its methods. If not, that is so only of
            the outer layers that are known, and states are shown to the rest.
        filler_actions: Valid actions, for the steps that are taken only to show a state.
        dtype: The type of the observations that the plain loop gives the policy.
    """

    def __init__(
        self, setup: LoopSetup, by_methods: bool, filler_actions: Array, dtype: Any
    ) -> None:
        stack = setup.stack()
        self.policy = stack.policy
        self._setup, self._dtype = setup, dtype
        chain = Layers(stack.env).chain
        unknown = (index for index, layer in enumerate(chain) if kind_of(layer) not in KNOWN_KINDS)
        split = len(chain) if by_methods else next(unknown)
        self._outer = [one for one in chain[:split] if kind_of(one) is not LayerKind.PASS_THROUGH]
        self._inner: _ShownStack | None = None
        if not by_methods:
            with _running_wrappers():
                replica = Replica(chain[split], stack.recorders, setup.wrappers.key)
                self._inner = _ShownStack(replica, self._map_actions(filler_actions))

    def observe(self, history: History) -> tuple[Array, Array | None]:
        """Return what the policy is shown in each state, and any action masks."""
        if self._inner is None:
            return self._map_observations(history[-1].astype(np.float32)), None
        observations, masks = self._inner.observe(history, self._setup.uses_masks)
        return self._map_observations(observations), masks

    def act(self, history: History, actions: Array) -> Array:
        """Return the decisions that some actions come to, each in its own state."""
        actions = self._map_actions(actions)
        if self._inner is None:
            return self._setup.wrappers.problem.dynamics.decide(actions, len(actions))
        return self._inner.act(history, lambda rows: actions[rows])

    def decide(self, history: History, caller: Caller, batched: bool) -> Array:
        """Return the policy's decision in each state."""
        if self._inner is None or (batched and not self._setup.reads_env):
            observations, masks = self.observe(history)
            return self.act(history, caller(observations, None, masks))
        inner = self._inner

        def choose(rows: Indices) -> Array:
            observations = self._map_observations(inner.replica.observations)
            return self._map_actions(caller(observations))

        return inner.act(history, choose)

    def _map_observations(self, observations: Array) -> Array:
        with _running_wrappers():
            for layer in reversed(self._outer):
                if hasattr(type(layer), "normalize_obs"):  # This is VecNormalize.
                    observations = layer.normalize_obs(observations)
                elif kind_of(layer) is not LayerKind.ACTION:
                    observations = _apply(layer, "observation", observations)
            return observations.astype(self._dtype, copy=False)

    def _map_actions(self, actions: Array) -> Array:
        with _running_wrappers():
            for layer in self._outer:
                if kind_of(layer) is not LayerKind.OBSERVATION:
                    actions = _apply(layer, "action", actions)
        return actions


def _apply(layer: Any, method: str, batch: Array) -> Array:
    """Apply a layer's method to each row. By Gymnasium's convention, its plural maps a vector."""
    if hasattr(type(layer), method):
        function = getattr(layer, method)
        return np.array([function(copy.copy(row)) for row in batch])
    if not hasattr(type(layer), f"{method}s"):
        return batch
    function = getattr(layer, f"{method}s")
    if type(layer).__module__.startswith("aoi_agents."):  # Ours take any number of rows.
        return function(batch)
    blocks = _blocks(len(batch), layer.num_envs, layer.num_envs)
    return np.concatenate([np.array(function(batch[rows])) for rows in blocks])[: len(batch)]


def _blocks(count: int, width: int, num_envs: int) -> Indices:
    """Deal `count` rows out to `num_envs` sub-environments, `width` different ones at a time."""
    return (np.arange(0, count, width)[:, None] + np.arange(num_envs) % width) % count


class _ShownStack:
    """Shows states to a running copy of some wrappers, and reads what comes out."""

    def __init__(self, replica: Replica, filler_actions: Array) -> None:
        self.replica = replica
        self._fillers = cycle(filler_actions[:, None].repeat(replica.num_envs, axis=1))
        # Sub-environments that are alike share the work. If not, the first one is scored.
        are_alike = not differences_between_envs(replica, filler_actions)
        self._width = replica.num_envs if are_alike else 1

    def observe(self, history: History, uses_masks: bool) -> tuple[Array, Array | None]:
        observations, masks = [], []

        def look(rows: Indices) -> Array:
            observations.append(self.replica.observations[: self._width])
            if uses_masks:
                masks.append(self.replica.action_masks()[: self._width])
            return next(self._fillers)

        count = len(self.act(history, look))
        all_masks = np.concatenate(masks)[:count] if masks else None
        return np.concatenate(observations)[:count], all_masks

    def act(self, history: History, choose: Callable[[Indices], Array]) -> Array:
        """Show each state, take the action that `choose` gives, and return the decisions."""
        replica, count, decisions = self.replica, len(history[0]), []
        blocks = _blocks(count, self._width, replica.num_envs)
        with _running_wrappers():
            replica.reset()
            replica.take_decisions()
            for rows, following in zip(blocks, np.roll(blocks, -1, axis=0), strict=True):
                # The previous step has already shown the oldest observation, unless it ended an
                # episode. An episode that ends on the way makes us start this history again.
                self._show(history[1:], rows)
                if replica.episode_step < len(history):
                    replica.reset()
                    self._show(history, rows)
                    if replica.episode_step < len(history):
                        raise NotAFunction
                actions = choose(rows)
                replica.show(history[0][following])
                decisions += self._step(actions)[: self._width]
        return np.array(decisions[:count])

    def _show(self, history: History, rows: Indices) -> None:
        for observations in history:
            self.replica.show(observations[rows])
            self._step(next(self._fillers))

    def _step(self, actions: Array) -> list[Any]:
        self.replica.step(actions)
        decisions = self.replica.take_decisions()
        if decisions is None:
            raise NotAFunction
        return decisions


def differences_between_envs(replica: Replica, actions: Array) -> list[str]:
    """Give all sub-environments the same steps, and name what their wrappers treat differently."""
    differences: set[str] = set()
    first = np.atleast_2d(replica.recorders[0].observations())[:1]
    for step in range(MAX_DEPTH + _COMPARED_STEPS if replica.num_envs > 1 else 0):
        replica.show(first.repeat(replica.num_envs, axis=0))
        replica.step(actions[[step % len(actions)] * replica.num_envs])
        found = {"observations": replica.observations, "actions": replica.take_decisions()}
        for name, rows in found.items():
            if step >= MAX_DEPTH and rows is not None and (np.array(rows) != rows[0]).any():
                differences.add(name)
    return sorted(differences)


@contextmanager
def _running_wrappers() -> Iterator[None]:
    """Take any failure of a wrapper, on states that come in no natural order, as a refutation."""
    try:
        yield
    except Exception as error:
        raise NotAFunction from error
