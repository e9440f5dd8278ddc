"""Policies as plain data: they run on NumPy alone and are stored as JSON."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from aoi_gym import files
from aoi_gym.arrays import Array, Json, Policy
from aoi_gym.errors import InputError, brief, lookup, non_negative, number
from aoi_gym.problem import Problem


class DataPolicy(ABC):
    """A policy with no code of its own, and so with no state and no randomness."""

    memory = 1

    def __call__(self, observations: Any) -> Array:
        """Waits, shape (n,), from observations, shape (n, memory) with the newest delay last."""
        delays = np.asarray(observations, dtype=float)
        if delays.ndim != 2 or delays.shape[1] < self.memory:
            raise InputError(
                f"observations must have shape (n, {self.memory}), not {delays.shape}; "
                "for a single step call .wait(delay)"
            )
        return self._waits(delays[:, -self.memory :])

    def wait(self, *delays: float) -> float:
        """The wait after the given delays, newest last: the call for a sender's loop."""
        return float(self(non_negative("delays", [delays]))[0])

    @abstractmethod
    def _waits(self, observations: Array) -> Array: ...


@dataclass(eq=False)
class Table(DataPolicy):
    """The wait against the last delay: linear between the points, and level beyond them."""

    delays: Array
    waits: Array
    unit: str | None = None

    def __post_init__(self) -> None:
        self.delays, self.waits = (
            non_negative("delays", self.delays),
            non_negative("waits", self.waits),
        )
        if self.waits.ndim > 1 or self.delays.shape != self.waits.shape:
            raise InputError("a table needs one wait for each delay")
        if (np.diff(self.delays) < 0).any():
            raise InputError("a table's delays must ascend")

    def _waits(self, observations: Array) -> Array:
        return np.interp(observations[:, -1], self.delays, self.waits)


def water_filling(level: float, max_wait: float) -> Table:
    """Eq. 21: wait until the age reaches `level`, or for `max_wait` if that comes first."""
    return Table(np.array([max(level - max_wait, 0), level]), np.array([min(level, max_wait), 0]))


@dataclass(eq=False)
class Lookup(DataPolicy):
    """The wait of the nearest of some histories of delays."""

    states: Array
    waits: Array

    def __post_init__(self) -> None:
        self.states, self.waits = (
            non_negative("states", self.states),
            non_negative("waits", self.waits),
        )
        if self.states.ndim != 2 or self.states.shape[:1] != self.waits.shape:
            raise InputError("a lookup needs one wait for each list of delays")
        self.memory = self.states.shape[1]

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.states)

    def _waits(self, observations: Array) -> Array:
        return self.waits[self._tree.query(observations)[1]]


_ACTIVATIONS: Json = {"tanh": np.tanh, "relu": lambda x: np.maximum(x, 0), "identity": lambda x: x}


@dataclass(eq=False)
class Network(DataPolicy):
    """A perceptron. Each layer has a "weight" (outputs x inputs), a "bias" and an "activation".

    Its input is log(1 + delay / scale), or with no scale the delay itself. Its output is the wait,
    clipped to [0, max_wait].
    """

    layers: list[Json]
    scale: float | None
    max_wait: float

    def __post_init__(self) -> None:
        self.layers = [
            {key: np.asarray(v).tolist() for key, v in one.items()} for one in self.layers
        ]
        self.max_wait = number("max_wait", self.max_wait, least=0)
        self.scale = None if self.scale is None else number("scale", self.scale, above=0)
        self._layers = [
            (
                np.array(layer["weight"], dtype=float).T,
                np.array(layer["bias"], dtype=float),
                lookup("activation", layer["activation"], _ACTIVATIONS),
            )
            for layer in self.layers
        ]
        self.memory = len(self._layers[0][0])
        if not np.isfinite(self(np.ones((1, self.memory)))).all():
            raise InputError("the network's weights hold NaN")

    def __reduce__(self) -> tuple[Any, ...]:
        return Network, (self.layers, self.scale, self.max_wait)

    def _waits(self, observations: Array) -> Array:
        signal = observations if self.scale is None else np.log1p(observations / self.scale)
        for weight, bias, activation in self._layers:
            signal = activation(signal @ weight + bias)
        return signal[:, 0].clip(0, self.max_wait)


_KINDS: dict[str, Any] = {"table": Table, "lookup": Lookup, "network": Network}


def save_policy(policy: Any, path: files.PathLike, problem: Problem | None = None) -> None:
    """Writes a policy as JSON. Any callable or model will do, given a `problem` to tabulate on."""
    if not isinstance(policy, DataPolicy):
        if problem is None:
            raise InputError("to save a function or a model, pass the problem to tabulate it on")
        policy = tabulate(checked(policy, problem.max_wait), problem)
    body = {field.name: getattr(policy, field.name) for field in fields(policy)}
    plain = {key: v.tolist() if isinstance(v, np.ndarray) else v for key, v in body.items()}
    files.write_document(path, "policy", {"kind": type(policy).__name__.lower(), **plain})


def load_policy(path: files.PathLike) -> DataPolicy:
    """Reads a policy file. It needs no torch, and runs no code from the file."""
    with files.read_document(path, "policy") as body:
        return lookup("policy kind", body.pop("kind"), _KINDS)(**body)


def checked(policy: Any, max_wait: float) -> Policy:
    """A callable or a Stable-Baselines3 model, as a policy clipped as the environment clips."""
    if not (callable(policy) or hasattr(policy, "predict")):
        raise InputError(f"a policy is a function from observations to waits, not {brief(policy)}")

    def waits(observations: Array) -> Array:
        if hasattr(policy, "predict"):
            answer = policy.predict(observations.astype(np.float32), deterministic=True)[0]
        else:
            answer = policy(observations.copy())
        answer, count = np.asarray(answer, dtype=float), len(observations)
        if answer.shape not in ((), (count,), (count, 1)):
            raise InputError(
                f"for observations of shape {observations.shape} the policy must return "
                f"shape ({count},), not {answer.shape}"
            )
        answer = answer.ravel() if answer.ndim else np.full(count, answer)
        if np.isnan(answer).any():
            raise InputError(f"the policy returned NaN for {observations[np.isnan(answer)][0]}")
        return answer.clip(0, max_wait)

    return waits


def tabulate(policy: Policy, problem: Problem, tolerance: float = 1e-6) -> DataPolicy:
    """A policy's copy as data: exact on finite states, else within `tolerance` mean delays."""
    states, _ = problem.delay.states()
    if problem.delay.order > 1:
        return Lookup(states, policy(states))
    delays = np.unique(states if problem.delay.discrete else np.append(states, 0.0))
    waits = policy(delays[:, None])
    rough = np.full(len(delays) - 1, not problem.delay.discrete)
    while rough.any() and len(delays) < 10_000:
        left = np.flatnonzero(rough)
        middles = (delays[left] + delays[left + 1]) / 2
        exact = policy(middles[:, None])
        off = abs(exact - (waits[left] + waits[left + 1]) / 2) > tolerance * problem.delay.mean
        off &= middles - delays[left] > 1e-9 * np.maximum(middles, 1e-9 * problem.delay.mean)
        rough[left] = off
        at = left[off] + 1
        delays, waits = np.insert(delays, at, middles[off]), np.insert(waits, at, exact[off])
        rough = np.insert(rough, at, True)
    return Table(delays, waits)
