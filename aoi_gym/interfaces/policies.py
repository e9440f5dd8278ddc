"""Policies that are plain data, which run on NumPy alone and are stored as JSON."""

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
    """A policy that is fully described by the fields of a dataclass.

    It holds none of the user's code, so it is known to be deterministic and stateless.
    """

    kind: ClassVar[str]
    """The name of the subclass in a policy file. Defining it registers the subclass."""

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            _KINDS[cls.kind] = cls

    @abstractmethod
    def __call__(self, observations: Any) -> Array:
        """Return an action for each row of observations."""


def write_policy(policy: StoredPolicy, path: files.PathLike) -> None:
    """Write the kind and the fields of a policy to a JSON file."""
    body = {field.name: getattr(policy, field.name) for field in fields(policy)}  # type: ignore[arg-type]
    plain = {key: v.tolist() if isinstance(v, np.ndarray) else v for key, v in body.items()}
    files.write_document(path, "policy", {"kind": policy.kind, **plain})


def load_policy(path: files.PathLike) -> Any:
    """Read a policy file. This needs no torch, and runs no code from the file.

    Args:
        path: A file that `save_policy` or a training run wrote.

    Returns:
        A function that takes a batch of observations and returns an action for each row. A policy
        that chooses waits also has a method for a single step: `wait(delay)`, or
        `wait(state, delay)` if it also observes a state such as a battery's charge.

    Raises:
        InputError: If the file is missing, damaged, or from a newer release.

    Example:
        >>> policy = aoi_gym.solve("TwoState").policy
        >>> aoi_gym.save_policy(policy, "policy.json")
        >>> aoi_gym.load_policy("policy.json").wait(2.0)
        0.0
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
