"""How to call a user's policy: on a batch or on one observation, with arrays or with tensors.

Nothing declares which, so the ways are tried in turn. A way counts only if each observation gets
the same answer whatever is asked before it or beside it.
"""

import copy
import inspect
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from aoi_gym.arrays import Array, Json, Mask
from aoi_gym.errors import InputError

_ALONE = 24  # rows of a probe that are also asked about one at a time
_MOST_ROWS = 1024  # of a probe, for a policy that takes them one at a time


class Model(Protocol):
    """A Stable-Baselines3 model, or anything with its `predict`."""

    def predict(self, observation: Any, *args: Any, **kwargs: Any) -> Any: ...


PolicyLike = Callable[[Any], Any] | Model
"""A function of a batch or of one observation, a torch module, or a model."""

Actions = Callable[[Array], Array]
"""From a batch of observations to a batch of actions."""


def is_model(policy: object) -> bool:
    return hasattr(policy, "predict")


def is_module(policy: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(policy, torch.nn.Module)


def private_copy(policy: Any) -> Any:
    """One whose state we may disturb. A torch module's is in evaluation mode."""
    owner = getattr(policy, "__self__", policy)
    if is_model(owner) or inspect.isfunction(policy):
        return policy
    with suppress(Exception):  # what cannot be copied is called as it is
        policy = copy.deepcopy(policy)
        if is_module(owner):
            getattr(policy, "__self__", policy).eval()
    return policy


@dataclass(frozen=True)
class Way:
    """One way to call a function. `rows` is "batch", "one" for (m,), or "batch of one"."""

    function: Callable[[Any], Any]
    convert: Callable[[Array], Any]
    rows: str
    shape: tuple[int, ...]  # of an action

    def __call__(self, observations: Array) -> Array:
        given = self.convert(observations)
        if self.rows == "batch":
            return _actions(self.function(given), observations, self.shape)
        parts = given if self.rows == "one" else given[:, None]
        one = observations[:1]
        return np.concatenate([_actions(self.function(part), one, self.shape) for part in parts])


def fixed_way(policy: Any, probe: Array, shape: tuple[int, ...]) -> Actions | None:
    """The policy as a fixed function of a batch, or None if it is random or keeps state."""
    if is_model(policy):
        model = ModelCaller(policy, shape)
        model(probe[:2])
        return None if model.state is not None or not is_fixed(model, probe) else model
    works, errors = False, []
    for rows in ("batch", "one", "batch of one"):
        sample = probe if rows == "batch" else probe[:_MOST_ROWS]
        found: list[tuple[Way, Array]] = []
        for convert in _conversions(probe):
            if found and convert is not _single_precision:
                break
            way = Way(policy, convert, rows, shape)
            try:
                found.append((way, way(sample)))
            except Exception as error:  # the wrong way may fail in any way
                errors.append(error)
        if found:
            # Double precision is more exact, but the environment shows single, and that decides.
            way = found[0][0] if _agree(found[0][1], found[-1][1]) else found[-1][0]
            if is_fixed(way, sample):
                return way
            works = True
    if not works:
        raise _explained(policy, errors[0])
    return None


def is_fixed(actions: Actions, probe: Array) -> bool:
    order = np.random.default_rng(0).permutation(len(probe))
    answers = actions(probe)
    if not _agree(answers[order], actions(probe[order])):
        return False
    distinct = np.unique(probe.reshape(len(probe), -1), axis=0, return_index=True)[1]
    rows = np.resize(distinct[:: len(distinct) // _ALONE + 1], _ALONE)
    try:
        alone = np.concatenate([actions(probe[row : row + 1]) for row in rows])
    except Exception:  # some batch functions squeeze a batch of one away
        return True
    return _agree(answers[rows], alone)


class StepCaller:
    """Calls a function once a step, since it may keep state, in the first way that works."""

    def __init__(self, policy: Any, shape: tuple[int, ...], rows: str = "batch of one") -> None:
        self._policy, self._shape, self._rows = policy, shape, rows
        self._way: Way | None = None

    def __call__(self, observations: Array, starts: Mask | None = None) -> Array:
        errors = []
        for way in self._ways(observations):
            try:
                actions, self._way = way(observations), way
                return actions
            except Exception as error:
                errors.append(error)
        raise _explained(self._policy, errors[0])

    def _ways(self, observations: Array) -> Iterator[Way]:
        if self._way:
            yield self._way
        conversions = _conversions(observations)
        for convert in sorted(conversions, key=lambda one: one is not _single_precision):
            for rows in (self._rows, "one"):
                yield Way(self._policy, convert, rows, self._shape)


class ModelCaller:
    """A model's deterministic actions. A recurrent one's state is carried from call to call."""

    def __init__(self, model: Any, shape: tuple[int, ...]) -> None:
        self._model, self._shape, self.state = model, shape, None

    def __call__(self, observations: Array, starts: Mask | None = None) -> Array:
        if observations.dtype == float:
            observations = _single_precision(observations)
        memory: Json = {} if self.state is None else {"state": self.state, "episode_start": starts}
        network = getattr(self._model, "policy", self._model)
        was_training = is_module(network) and network.training
        answer = self._model.predict(observations, deterministic=True, **memory)
        if was_training:
            network.train()
        if isinstance(answer, tuple | list):
            answer, self.state = answer[0], answer[1] if len(answer) > 1 else None
        return _actions(answer, observations, self._shape)


def _single_precision(observations: Array) -> Array:
    return observations.clip(max=3e38).astype(np.float32)


def _conversions(observations: Array) -> list[Callable[[Array], Any]]:
    conversions: list[Callable[[Array], Any]] = [np.copy]
    if observations.dtype == float:
        conversions.append(_single_precision)
    if torch := sys.modules.get("torch"):
        conversions.append(lambda seen: torch.tensor(_single_precision(seen)))
        conversions.append(lambda seen: torch.tensor(seen, dtype=torch.float64))
    return conversions


def _actions(answer: Any, observations: Array, shape: tuple[int, ...]) -> Array:
    if isinstance(answer, tuple) and getattr(answer[0], "ndim", 0) > 0:
        answer = answer[0]  # the action, before its log-probability or a value
    if hasattr(answer, "detach"):
        answer = answer.detach().cpu().numpy()
    actions, count = np.array(answer), len(observations)
    if actions.dtype.kind not in "biuf":
        actions = actions.astype(float)
    if actions.size != count * math.prod(shape) or (count > 1 and len(actions) != count):
        raise InputError(
            f"for observations of shape {observations.shape} the policy must return "
            f"shape ({count},), not {actions.shape}"
        )
    return actions.reshape(count, *shape)


def _agree(first: Array, second: Array) -> bool:
    """Within what a float32 network's rounding changes."""
    size = float(np.mean(abs(np.nan_to_num(first.astype(float), posinf=0, neginf=0))))
    return bool(np.allclose(first, second, rtol=1e-4, atol=1e-4 * size, equal_nan=True))


def _explained(policy: Any, error: Exception) -> Exception:
    if is_module(policy) and isinstance(error, NotImplementedError):
        return InputError(
            f"{type(policy).__name__} has no forward; pass the part of it that turns observations "
            "into actions, such as agent.actor_mean"
        )
    return error
