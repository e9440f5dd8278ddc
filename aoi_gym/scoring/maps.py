"""Wrappers as two functions, one for observations and one for actions, found by experiment.

A replica of the environment runs for a while, and each candidate for a function must give what
really came out. The quick candidates are no change at all, and the wrappers' own methods. The slow
one asks the replica itself about every observation, so it needs to know nothing of the wrappers.
"""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from aoi_gym.common.aliases import Array, Indices
from aoi_gym.common.errors import InputError
from aoi_gym.scoring.layers import METER, Layers
from aoi_gym.scoring.models import Model
from aoi_gym.scoring.replica import Replica

History = list[Array]
"""Batches of raw observations at some consecutive steps, oldest first."""

Observe = Callable[[History], Array]
Act = Callable[[History, Array], Array]

_RESETS = (20, 40)  # early ones, for wrappers that change between episodes
_LONG_STEPS, _LEAST_STEPS, _MOST_LANE_STEPS = 1060, 100, 8500
_DEEPEST = 16  # observations that one of the policy's may hold
_FIRST_ROWS = 8  # that a candidate is tried on before all the rest


@dataclass(frozen=True)
class Record:
    """The first lane of a replica, step by step."""

    raw: Array
    shown: Array
    actions: Array
    decisions: Array
    ages: Indices  # steps since the last reset

    @classmethod
    def of(cls, replica: Replica, actions: Array) -> "Record | None":
        """None unless every step outside is one step inside."""
        steps, age = [], 0
        replica.reset()
        replica.take_decisions()
        for step, action in enumerate(actions):
            if step in _RESETS:
                replica.reset()
                replica.take_decisions()
            age = 0 if replica.has_restarted else age + 1
            before = replica.raw_observations()[0], replica.observations[0]
            replica.step(np.array([action] * replica.lanes))
            if (decisions := replica.take_decisions()) is None:
                return None
            steps.append((*before, action, decisions[0], age))
        return cls(*map(np.array, zip(*steps, strict=True)))

    def trials(self, depth: int) -> Iterator[tuple[History, Indices]]:
        """A few steps, and then all those that are past the padding of an episode's start."""
        rows = np.flatnonzero(self.ages >= depth - 1)
        for some in (rows[-_FIRST_ROWS:], rows):
            yield [self.raw[some - back] for back in reversed(range(depth))], some


@dataclass(frozen=True)
class Maps:
    observe: Observe
    act: Act  # gives what the model's `decide` takes
    depth: int = 1  # how many raw observations go into one of the policy's


def _same_observations(history: History) -> Array:
    return history[-1].astype(np.float32)


def _same_actions(history: History, actions: Array) -> Array:
    return actions


UNCHANGED = Maps(_same_observations, _same_actions)


class Experiment:
    """`replicate(endless)` makes a fresh replica, with or without its time limits."""

    def __init__(self, replicate: Callable[[bool], Replica], model: Model) -> None:
        self._replicate, self._model = replicate, model
        self.replica = replicate(False)
        steps = max(min(_LONG_STEPS, _MOST_LANE_STEPS // self.replica.lanes), _LEAST_STEPS)
        self._record = Record.of(self.replica, self.replica.random_actions(steps))
        self._asked = _Asked(replicate(True))

    def maps(self, actions: Array | None = None) -> Maps | None:
        """None if no fixed functions explain the steps. Those with `actions` must be, too."""
        records = [self._record]
        if actions is not None:
            records.append(Record.of(self.replica, actions))
        if self._record is None or None in records:
            return None
        chain = Layers(self._asked.replica.env).chain
        candidates: list[tuple[Observe, int]] = [
            (_same_observations, 1),
            (partial(_observed_by_methods, chain), 1),
            *((self._asked.observe, depth) for depth in range(1, _DEEPEST + 1)),
        ]
        found = next((one for one in candidates if self._shows(*one, self._record)), None)
        if found is None:
            return None
        observe, depth = found
        for act in (_same_actions, partial(_acted_by_methods, chain), self._asked.act):
            if all(record and self._acts(act, depth, record) for record in records):
                return Maps(observe, act, depth)
        return None

    def differences_between_lanes(self) -> list[str]:
        return self._asked.differences

    def _shows(self, observe: Observe, depth: int, record: Record) -> bool:
        return all(
            _comes_out(partial(observe, history), record.shown[rows])
            for history, rows in record.trials(depth)
        )

    def _acts(self, act: Act, depth: int, record: Record) -> bool:
        def decisions(history: History, rows: Indices) -> Array:
            return self._model.decide(act(history, record.actions[rows]), len(rows))

        return all(
            _comes_out(partial(decisions, history, rows), record.decisions[rows])
            for history, rows in record.trials(depth)
        )


def _comes_out(guess: Callable[[], Array], real: Array) -> bool:
    try:
        values, real = np.asarray(guess(), dtype=float), real.astype(float)
    except Exception:  # a wrong guess may fail in any way
        return False
    if values.shape != real.shape or not len(real):
        return False
    rounding = 1e-6 * np.median(abs(real), axis=0)
    return bool(np.isclose(values, real, rtol=1e-5, atol=rounding, equal_nan=True).all())


class _Asked:
    """Shows a replica the observations in question, and notes what comes out."""

    def __init__(self, replica: Replica) -> None:
        self.replica = replica
        actions = replica.random_actions(_FIRST_ROWS)
        self._idle = np.array([actions[0]] * replica.lanes)
        self.differences = self._compare_lanes(actions) if replica.lanes > 1 else []
        self._width = 1 if self.differences else replica.lanes  # lanes that take a question each

    def observe(self, history: History) -> Array:
        return np.concatenate([self._present(history, rows) for rows in self._batches(history)])[
            : len(history[0])
        ]

    def act(self, history: History, actions: Array) -> Array:
        decisions = []
        for rows in self._batches(history):
            self._present(history, rows)
            decisions.append(self._step(actions[rows])[: self._width])
        return np.concatenate(decisions)[: len(actions)]

    def _batches(self, history: History) -> Iterator[Indices]:
        count, lanes = len(history[0]), np.arange(self.replica.lanes) % self._width
        return ((first + lanes) % count for first in range(0, count, self._width))

    def _present(self, history: History, rows: Indices) -> Array:
        for observations in history:
            self.replica.show(observations[rows])
            self._step(self._idle)
        return self.replica.observations[: self._width]

    def _step(self, actions: Array) -> Array:
        self.replica.step(actions)
        decisions = self.replica.take_decisions()
        if decisions is None or self.replica.has_restarted:
            raise InputError(
                f"the wrappers end episodes or skip steps of their own accord; {METER}"
            )
        return decisions

    def _compare_lanes(self, actions: Array) -> list[str]:
        replica, differences = self.replica, set()
        for step in range(_DEEPEST + len(actions)):
            replica.show(replica.raw_observations()[[0] * replica.lanes] + step % 2)
            replica.step(np.array([actions[step % len(actions)]] * replica.lanes))
            found = {"observations": replica.observations, "actions": replica.take_decisions()}
            for kind, rows in found.items():
                if step >= _DEEPEST and rows is not None and (rows != rows[0]).any():
                    differences.add(kind)
        return sorted(differences)


def _observed_by_methods(chain: list[Any], history: History) -> Array:
    batch = _same_observations(history)
    for layer in reversed(chain):
        is_normaliser = hasattr(type(layer), "normalize_obs")
        batch = (
            layer.normalize_obs(batch) if is_normaliser else _mapped(layer, "observation", batch)
        )
    return batch


def _acted_by_methods(chain: list[Any], history: History, actions: Array) -> Array:
    for layer in chain:
        actions = _mapped(layer, "action", actions)
    return actions


def _mapped(layer: Any, method: str, batch: Array) -> Array:
    """By Gymnasium's convention, `method` maps one value, and its plural one for each lane."""
    if hasattr(type(layer), method):
        return np.array([getattr(layer, method)(copy.copy(row)) for row in batch])
    if not hasattr(type(layer), f"{method}s"):
        return batch
    count, size = len(batch), layer.num_envs
    padded = batch[np.arange(-(-count // size) * size) % count]
    parts = np.split(padded, len(padded) // size)
    return np.concatenate([np.array(getattr(layer, f"{method}s")(part)) for part in parts])[:count]
