"""Policies as plain data: they run on NumPy alone and are stored as JSON."""

from abc import ABC, abstractmethod
from dataclasses import MISSING, fields
from typing import Any, ClassVar

import numpy as np

from aoi_gym.common import files
from aoi_gym.common.aliases import Array
from aoi_gym.common.checks import look_up
from aoi_gym.common.errors import InputError, unknown_name_error

_KINDS: dict[str, Any] = {}


class StoredPolicy(ABC):
    """A dataclass with no code of its own, and so with no state and no randomness."""

    kind: ClassVar[str]
    """Its name in a policy file."""

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            _KINDS[cls.kind] = cls

    @abstractmethod
    def __call__(self, observations: Any) -> Array:
        """An action for each row of observations."""


def write_policy(policy: StoredPolicy, path: files.PathLike) -> None:
    body = {field.name: getattr(policy, field.name) for field in fields(policy)}  # type: ignore[arg-type]
    plain = {key: v.tolist() if isinstance(v, np.ndarray) else v for key, v in body.items()}
    files.write_document(path, "policy", {"kind": policy.kind, **plain})


def load_policy(path: files.PathLike) -> Any:
    """Reads a policy file. It needs no torch, and runs no code from the file.

    The policy is a function from observations, a row each, to actions. One that waits also has
    `wait(delay)`, or `wait(state, delay)`, for a single step.
    """
    with files.read_document(path, "policy") as body:
        if "kind" not in body:
            raise InputError(f"the key 'kind' is missing; it is one of {', '.join(_KINDS)}")
        kind = look_up("policy kind", body.pop("kind"), _KINDS)
        defaults = {field.name: field.default for field in fields(kind)}
        for key in body:
            if key not in defaults:
                raise unknown_name_error(f"key of a {kind.kind} policy,", key, defaults)
        for key, default in defaults.items():
            if key not in body and default is MISSING:
                raise InputError(f"the key {key!r} is missing, which a {kind.kind} policy needs")
        return kind(**body)
