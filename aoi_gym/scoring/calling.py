"""How to call a user's policy: on a batch or on one observation, with arrays or with tensors.

Nothing declares which, so the conventions are tried in turn. One counts only if each observation
gets the same answer whatever is asked before it or beside it. Observations are always rounded to
float32 first, since that is what the environment shows.
"""

import copy
import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from aoi_gym.common.aliases import Array, Json, Mask
from aoi_gym.common.errors import InputError
from aoi_gym.scoring import answers
from aoi_gym.scoring.answers import Shapes, actions_in

_ALONE = 24  # rows of a probe that are also asked about one at a time
_MOST_ROWS = 1024  # of a probe, for a policy that takes them one at a time

_TRY_INSTEAD = {
    "skrl": "lambda obs: agent.policy.compute({'observations': obs, 'states': obs}, 'policy')[0]",
    "tianshou": "lambda obs: policy.map_action(to_numpy(policy(Batch(obs=obs, info={})).act))",
    "ray": "a function that calls module.forward_inference({'obs': obs}) and rescales the action",
    "d3rlpy": "algorithm.predict",
    "torchrl": "a module whose in_keys has one observation, and whose out_keys has 'action'",
}


class Predictor(Protocol):
    """A Stable-Baselines3 model, or anything with its `predict`."""

    def predict(self, observation: Any, *args: Any, **kwargs: Any) -> Any: ...


PolicyLike = Callable[[Any], Any] | Predictor
"""A function of a batch or of one observation, a torch module, or a model."""

Actions = Callable[[Array], Array]
"""From a batch of observations to a batch of actions."""


def is_model(policy: object) -> bool:
    return callable(getattr(policy, "predict", None))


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
class Convention:
    """One way to call a function. `rows` is "batch", "one" for (m,), or "batch of one"."""

    function: Callable[[Any], Any]
    convert: Callable[[Array], Any]
    rows: str
    shapes: Shapes

    def __call__(self, observations: Array) -> Array:
        given = self.convert(_as_shown(observations))
        if self.rows == "batch":
            return actions_in(self.function(given), len(given), self.shapes)
        parts = given if self.rows == "one" else given[:, None]
        return np.concatenate([actions_in(self.function(part), 1, self.shapes) for part in parts])


def fixed_function(policy: Any, probe: Array, shapes: Shapes) -> Actions | None:
    """The policy as a fixed function of a batch, or None if it is random or keeps state."""
    if is_model(policy):
        model = ModelCaller(policy, shapes)
        model(probe[:2])
        return None if model.state is not None or not is_fixed(model, probe) else model
    works, errors = False, []
    for rows in ("batch", "one", "batch of one"):
        sample = probe if rows == "batch" else probe[:_MOST_ROWS]
        for convert in _conversions():
            convention = Convention(policy, convert, rows, shapes)
            try:
                convention(sample)
            except Exception as error:  # the wrong convention may fail in any way
                errors.append(error)
                continue
            if is_fixed(convention, sample):
                return convention
            works = True
            break
    if not works:
        raise cannot_call(policy, errors[0])
    return None


def acting_part(policy: Any, probe: Array, shapes: Shapes) -> tuple[Any, list[str]]:
    """What of a policy gives its actions, and a warning if that cannot be confirmed."""
    if is_model(policy):
        return policy, []
    keys = getattr(policy, "out_keys", None) if is_module(policy) else None
    if keys is not None and "action" in keys:  # TorchRL's modules declare it
        return _Part(policy, None, list(keys).index("action") if len(keys) > 1 else None), []
    rows = probe[:: len(probe) // _ALONE + 1]
    for given in (rows, rows[0]):
        for convert in _conversions():
            with suppress(Exception):  # how to call it, and why not, is found out later
                seen, own = convert(_as_shown(given)), private_copy(policy)
                count = len(
                    answers.candidates(own(seen), len(rows) if given is rows else 1, shapes)
                )
                if count == 1:
                    return policy, []
                if count > 1:
                    return _one_of_several(policy, own, seen, shapes, count)
    return policy, []


def _one_of_several(
    policy: Any, own: Any, seen: Any, shapes: Shapes, count: int
) -> tuple[Any, list[str]]:
    with suppress(Exception):  # most have no such method
        if place := answers.centre_of_draws(own.get_action, seen, shapes):
            return _Part(policy, "get_action", place), []
    return policy, [
        f"the policy returns {count} arrays that could each be its actions, and the first is "
        "scored; pass a function that returns the actions alone, squashed and rescaled as in "
        "training, such as lambda obs: actor(obs)[0]"
    ]


class _Part:
    """One entry of what a module or its method returns."""

    def __init__(self, module: Any, method: str | None, place: int | None) -> None:
        self._module, self._method, self._place = private_copy(module), method, place

    def __call__(self, observations: Any) -> Any:
        answer = getattr(self._module, self._method or "__call__")(observations)
        return answer if self._place is None else answer[self._place]


def is_fixed(actions: Actions, probe: Array) -> bool:
    order = np.random.default_rng(0).permutation(len(probe))
    together = actions(probe)
    if not _agree(together[order], actions(probe[order])):
        return False
    flat = probe.reshape(len(probe), -1)
    distinct = np.unique(flat @ np.sqrt(np.arange(2, flat.shape[1] + 2)), return_index=True)[1]
    rows = np.resize(distinct[:: len(distinct) // _ALONE + 1], _ALONE)
    try:
        alone = np.concatenate([actions(probe[row : row + 1]) for row in rows])
    except Exception:  # some batch functions squeeze a batch of one away
        return True
    return _agree(together[rows], alone)


def step_caller(policy: Any, shapes: Shapes) -> "ModelCaller | StepCaller":
    return ModelCaller(policy, shapes) if is_model(policy) else StepCaller(policy, shapes)


class StepCaller:
    """Calls a function once a step, since it may keep state, by the first convention that works."""

    def __init__(self, policy: Any, shapes: Shapes, rows: str = "batch of one") -> None:
        self._policy, self._shapes, self._rows = policy, shapes, rows
        self._last: Convention | None = None

    def __call__(self, observations: Array, starts: Mask | None = None) -> Array:
        errors = []
        for convention in self._conventions():
            try:
                actions, self._last = convention(observations), convention
                return actions
            except Exception as error:
                errors.append(error)
        raise cannot_call(self._policy, errors[0])

    def _conventions(self) -> Iterator[Convention]:
        if self._last:
            yield self._last
        for convert in _conversions():
            for rows in (self._rows, "one"):
                yield Convention(self._policy, convert, rows, self._shapes)


class ModelCaller:
    """A model's deterministic actions. A recurrent one's state is carried from call to call."""

    def __init__(self, model: Any, shapes: Shapes) -> None:
        self._model, self._shapes, self.state = model, shapes, None
        parameters = inspect.signature(model.predict).parameters.values()
        has_choice = any(p.name == "deterministic" or p.kind is p.VAR_KEYWORD for p in parameters)
        self._keywords: Json = {"deterministic": True} if has_choice else {}

    def __call__(self, observations: Array, starts: Mask | None = None) -> Array:
        memory: Json = {} if self.state is None else {"state": self.state, "episode_start": starts}
        network = getattr(self._model, "policy", self._model)
        was_training = is_module(network) and network.training
        try:
            answer = self._model.predict(_as_shown(observations), **self._keywords, **memory)
        except Exception as error:
            raise cannot_call(self._model, error) from error
        if was_training:
            network.train()
        if isinstance(answer, tuple | list):
            answer, self.state = answer[0], answer[1] if len(answer) > 1 else None
        return actions_in(answer, len(observations), self._shapes)


def _as_shown(observations: Array) -> Array:
    is_double = observations.dtype == float
    return observations.clip(max=3e38).astype(np.float32) if is_double else observations


def _conversions() -> list[Callable[[Array], Any]]:
    conversions: list[Callable[[Array], Any]] = [np.copy]
    if torch := sys.modules.get("torch"):
        conversions.append(torch.tensor)
        conversions.append(lambda seen: torch.tensor(seen, dtype=torch.float32))
        conversions.append(lambda seen: torch.tensor(seen, dtype=torch.float64))
    return [*conversions, lambda seen: seen.astype(float)]


def _agree(first: Array, second: Array) -> bool:
    """Within what a float32 network's rounding changes."""
    size = float(np.mean(abs(np.nan_to_num(first.astype(float), posinf=0, neginf=0))))
    return bool(np.allclose(first, second, rtol=1e-4, atol=1e-4 * size, equal_nan=True))


def cannot_call(policy: Any, error: Exception | None = None) -> Exception:
    """A fault in the user's own function stays what it is. An object is told what to pass."""
    name, packages = (
        type(policy).__name__,
        (k.__module__.split(".")[0] for k in type(policy).__mro__),
    )
    example = next((_TRY_INSTEAD[one] for one in packages if one in _TRY_INSTEAD), None)
    if is_module(policy) and isinstance(error, NotImplementedError) and not example:
        return InputError(
            f"{name} has no forward; pass the part of it that turns observations into actions, "
            "such as agent.actor_mean"
        )
    if error and not example and (inspect.isroutine(policy) or isinstance(error, InputError)):
        return error
    cause = f"calling it raises {type(error).__name__}: {error}" if error else "it cannot be called"
    explained = InputError(
        f"a policy is a function from observations to actions, but this {name} is not: {cause}. "
        f"Pass {example or 'such a function'}, and through_wrappers=True if it has wrappers"
    )
    explained.__cause__ = error
    return explained
