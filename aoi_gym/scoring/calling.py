"""Calling a policy of any kind, from a batch of observations to a batch of actions."""

import inspect
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from aoi_gym.common.aliases import Array, Json, Mask
from aoi_gym.common.errors import InputError
from aoi_gym.problems.solving import Solution
from aoi_gym.scoring.actions import ActionFormat

_WHAT_TO_PASS = {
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


class Caller(Protocol):
    """A policy in a standard form. Only models use the episode starts and the action masks."""

    def __call__(
        self, observations: Array, starts: Mask | None = None, masks: Array | None = None
    ) -> Array: ...


def is_model(policy: object) -> bool:
    """Return whether a policy has a `predict` method, as a Stable-Baselines3 model does."""
    return callable(getattr(policy, "predict", None))


def is_module(policy: object) -> bool:
    """Return whether a policy is a torch module, without importing torch."""
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(policy, torch.nn.Module)


def is_network(policy: object) -> bool:
    """Return whether a policy is a model or a torch module, and not a plain function."""
    return is_model(policy) or is_module(policy)


def takes_masks(policy: Any) -> bool:
    """Return whether a policy is a model that takes action masks, as MaskablePPO does."""
    return is_model(policy) and "action_masks" in inspect.signature(policy.predict).parameters


class InputForm(NamedTuple):
    """One way to hand observations to a function.

    Attributes:
        rows: None gives a single observation the shape (n,). A number gives it a batch axis of
            that length, which some functions need to be more than 1.
        convert: A function from a NumPy array to the type that the policy takes.
    """

    rows: int | None
    convert: Callable[[Array], Any]

    def one(self, observation: Array) -> Any:
        """Put a single observation into this form."""
        if self.rows is None:
            return self.convert(observation)
        return self.convert(observation[None].repeat(self.rows, axis=0))


def input_forms(rows: Sequence[int | None]) -> list[InputForm]:
    """List the forms with each of these batch axes, as arrays and then as tensors."""
    conversions: list[Callable[[Array], Any]] = [np.copy]
    if torch := sys.modules.get("torch"):
        conversions.append(torch.tensor)
        conversions.append(lambda values: torch.tensor(values, dtype=torch.float32))
        conversions.append(lambda values: torch.tensor(values, dtype=torch.float64))
    conversions.append(lambda values: values.astype(float))
    return [InputForm(count, convert) for count in rows for convert in conversions]


class FunctionCaller:
    """Calls a function or a module, in the first of some forms that works.

    Attributes:
        form: The form that worked last. The others are tried again only when it fails.
        answer: What the function returned last.
    """

    def __init__(
        self, function: Any, forms: list[InputForm], actions: ActionFormat, batched: bool = False
    ) -> None:
        self.function, self._forms, self._actions, self._batched = function, forms, actions, batched
        self.form: InputForm | None = None
        self.answer: Any = None

    def __call__(
        self, observations: Array, starts: Mask | None = None, masks: Array | None = None
    ) -> Array:
        observations = _as_shown(observations)
        if self._batched or len(observations) == 1:
            return self._call(observations)
        return np.concatenate([self._call(row) for row in observations[:, None]])

    def _call(self, observations: Array) -> Array:
        errors = []
        if self.form:
            try:
                return self._call_in(self.form, observations)
            except Exception as error:  # A wrong form may fail in any way.
                errors.append(error)
        for form in self._forms:
            try:
                # A wrong form may also mix arrays with tensors, which NumPy warns about.
                with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                    actions = self._call_in(form, observations)
                self._actions.check(actions)
            except Exception as error:
                errors.append(error)
            else:
                self.form = form
                return actions
        # An IndexError mostly says that the form was wrong, so another error tells more.
        telling = (error for error in errors if not isinstance(error, IndexError))
        raise cannot_call(self.function, next(telling, errors[0]))

    def _call_in(self, form: InputForm, observations: Array) -> Array:
        if len(observations) > 1:
            self.answer = self.function(form.convert(observations))
            return self._actions.read(self.answer, len(observations))
        self.answer = self.function(form.one(observations[0]))
        return self._actions.read(self.answer, form.rows or 1)[:1]


class ModelCaller:
    """Asks a model for its deterministic actions.

    Attributes:
        state: A recurrent model's state, which is carried from call to call.
    """

    def __init__(self, model: Any, actions: ActionFormat) -> None:
        self.state = None
        self._model, self._actions = model, actions
        parameters = inspect.signature(model.predict).parameters.values()
        has_choice = any(p.name == "deterministic" or p.kind is p.VAR_KEYWORD for p in parameters)
        self._keywords: Json = {"deterministic": True} if has_choice else {}

    def __call__(
        self, observations: Array, starts: Mask | None = None, masks: Array | None = None
    ) -> Array:
        keywords = self._keywords.copy()
        if self.state is not None:
            keywords |= {"state": self.state, "episode_start": starts}
        if masks is not None:
            keywords["action_masks"] = masks
        network = getattr(self._model, "policy", self._model)
        was_training = is_module(network) and network.training
        try:
            answer = self._model.predict(_as_shown(observations).copy(), **keywords)
        except Exception as error:
            raise cannot_call(self._model, error) from error
        if was_training:
            network.train()
        if isinstance(answer, tuple | list):
            answer, self.state = answer[0], answer[1] if len(answer) > 1 else None
        return self._actions.read(answer, len(observations))


def _as_shown(observations: Array) -> Array:
    """Round observations to float32, since that is what the environment shows."""
    if observations.dtype != float:
        return observations
    return observations.clip(max=np.finfo(np.float32).max).astype(np.float32)


def cannot_call(policy: Any, error: Exception | None = None) -> Exception:
    """Return the error to raise: a function's own, or for an object, what to pass in its place."""
    name = type(policy).__name__
    if isinstance(policy, str | os.PathLike):
        return InputError(
            "a policy is a function, and not a name or a path; for a file pass "
            "aoi_gym.load_policy(path), and for a reference pass, for example, "
            "aoi_agents.whittle(problem)"
        )
    if isinstance(policy, Solution):
        return InputError("a policy is a function, and not a Solution; pass its `policy`")
    packages = (kind.__module__.partition(".")[0] for kind in type(policy).__mro__)
    example = next((_WHAT_TO_PASS[one] for one in packages if one in _WHAT_TO_PASS), None)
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
