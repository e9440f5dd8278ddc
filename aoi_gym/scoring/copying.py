"""Copies of policies and wrappers that share no changing state with the originals.

Scoring runs a copy of the user's policy, so as not to disturb the original. `copy.deepcopy` is not
enough, because it does not copy functions: a closure would share its counter or its random
generator with its copy. So a value is pickled and at once unpickled, by a pickler that also writes
each function's closure and the globals that it uses. If two functions share a variable, their
copies share one copy of it.

The pickle never leaves this process, so objects that have no state to disturb are *kept*: the
pickle holds only their position in a list, and the copy refers to the original object. These are
classes, modules, library functions and problems. Unlike cloudpickle, this never rebuilds a class.
"""

import copy
import dis
import io
import pickle
import random
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from aoi_gym.common.aliases import Json
from aoi_gym.interfaces.policies import StoredPolicy
from aoi_gym.interfaces.problem import BaseProblem
from aoi_gym.problems.solving import Solution

Substitutes = Mapping[int, Any]
"""For the `id` of an object, the object that takes its place in a copy."""

_UNCHANGING = (type, ModuleType, CodeType, np.ufunc, StoredPolicy, BaseProblem, Solution)
_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_OUR_PACKAGES = ("aoi_gym.", "aoi_agents.", "aoi_training.")


def copy_of(value: Any, substitutes: Substitutes | None = None, reseed: bool = False) -> Any:
    """Copy a value with its closures and the globals that its functions use.

    With `reseed`, the copy's random generators get new seeds from NumPy's global generator. What
    cannot be pickled is deep-copied, and if that fails too, its exception is raised.
    """
    try:
        pickler = _Pickler(value, substitutes or {}, reseed)
        return _Unpickler(pickler).load()
    except Exception:  # The user's objects may fail in any way.
        return copy.deepcopy(value, dict(substitutes or {}))


def can_copy(value: Any) -> bool:
    """Return whether `copy_of` gives a separate object, or one that it deliberately keeps."""
    with suppress(Exception):
        return copy_of(value) is not value or fingerprint(value) is not None
    return False


def fingerprint(value: Any, substitutes: Substitutes | None = None) -> bytes | None:
    """Return bytes that change when the value's state does, or None if it cannot be pickled."""
    with suppress(Exception):
        return _Pickler(value, substitutes or {}).file.getvalue()
    return None


def refers_to(value: Any, objects: list[Any]) -> bool:
    """Return whether any of some objects can be reached from a value."""
    marker = object()
    with suppress(Exception):
        pickler = _Pickler(value, {id(one): marker for one in objects})
        return any(kept is marker for kept in pickler.kept)
    return False


@dataclass
class _ByReference:
    """Marks an object that the copy shares with the original."""

    value: Any


class _Pickler(pickle.Pickler):
    """Pickles a value into `file`, and lists in `kept` the objects that are not to be copied."""

    def __init__(self, value: Any, substitutes: Substitutes, reseed: bool = False) -> None:
        self.file = io.BytesIO()
        self.kept: list[Any] = []
        self._substitutes, self._reseed = substitutes, reseed
        # This stays empty. It is pickled with each of the user's functions, so that unpickling
        # gives them one dictionary, in which `_new_function` stores the copied globals by module.
        self._namespaces: dict[int, Json] = {}
        super().__init__(self.file, pickle.HIGHEST_PROTOCOL)
        self.dump(value)

    def reducer_override(self, value: Any) -> Any:
        """Say how to rebuild a value, or return NotImplemented to pickle it as usual.

        The result is a tuple as from `__reduce__`: a constructor and its arguments. The long form
        adds a state, two unused iterators, and a function that sets the state on the new object.
        Setting the state afterwards lets a function or a closure's cell refer to itself.
        """
        kind = type(value)
        if id(value) in self._substitutes:
            return self._keep(self._substitutes[id(value)])
        if value is _kept_object:
            return NotImplemented
        if kind is _ByReference:
            return self._keep(value.value)
        if kind is FunctionType:
            return self._reduce_function(value)
        if kind is CellType:
            with suppress(ValueError):  # A cell may be empty.
                return CellType, (), (value.cell_contents,), None, None, _fill_cell
            return CellType, ()
        if _is_shared(value):
            return self._keep(value)
        if hasattr(kind, "get_env") and hasattr(kind, "predict"):
            # A Stable-Baselines3 model holds large buffers, and acting changes none of them.
            return copy.copy, (_ByReference(value),)
        if self._reseed and kind in (np.random.Generator, np.random.RandomState, random.Random):
            make = np.random.default_rng if kind is np.random.Generator else kind
            return make, (np.random.randint(2**31),)
        return NotImplemented

    def _keep(self, value: Any) -> Any:
        self.kept.append(value)
        return _kept_object, (len(self.kept) - 1,)

    def _reduce_function(self, function: FunctionType) -> Any:
        """Copy a user's function with its globals, and of a library's only the closure."""
        is_users = not (
            function.__code__.co_filename.startswith((*_LIBRARY_FOLDERS, "<frozen"))
            or function.__globals__.get("__name__", "").startswith(_OUR_PACKAGES)
        )
        if not (is_users or function.__closure__):
            return self._keep(function)
        names = sorted(set(_global_names(function.__code__))) if is_users else []
        used = {name: function.__globals__[name] for name in names if name in function.__globals__}
        namespaces = self._namespaces if is_users else None
        arguments = _ByReference(function), namespaces, function.__closure__
        state = used, function.__defaults__, function.__kwdefaults__, vars(function)
        return _new_function, arguments, state, None, None, _fill_function


class _Unpickler(pickle.Unpickler):
    """Loads what a `_Pickler` wrote, and puts back the objects that it kept."""

    def __init__(self, pickler: _Pickler) -> None:
        super().__init__(io.BytesIO(pickler.file.getvalue()))
        self._kept = pickler.kept

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == (__name__, _kept_object.__name__):
            return self._kept.__getitem__
        return super().find_class(module, name)


def _kept_object(index: int) -> None:
    """Do nothing. A pickle names this function, and `_Unpickler` swaps in a look-up in `kept`."""


def _is_shared(value: Any) -> bool:
    """Return whether a copy should refer to this object itself."""
    kind = type(value)
    if kind is object or issubclass(kind, _UNCHANGING):  # A bare `object()` is a sentinel.
        return True
    attributes = getattr(value, "__dict__", ())
    # This finds our own environments, and those that hold worker processes, like `SubprocVecEnv`.
    is_environment = hasattr(kind, "clone_with_simulator") or "processes" in attributes
    is_compiled = "__wrapped__" in attributes  # Such as a cached or jitted function.
    return is_environment or is_compiled


def _global_names(code: CodeType) -> Iterator[str]:
    for instruction in dis.get_instructions(code):
        if instruction.opname.endswith("_GLOBAL"):
            yield instruction.argval
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_names(constant)


def _new_function(
    original: FunctionType, namespaces: dict[int, Json] | None, closure: tuple[CellType, ...] | None
) -> FunctionType:
    """Make a function like the original. Those of one module share one copy of its globals."""
    namespace = original.__globals__
    if namespaces is not None:
        namespace = namespaces.setdefault(id(namespace), dict(namespace))
    return FunctionType(original.__code__, namespace, original.__name__, None, closure)


def _fill_function(function: FunctionType, state: tuple[Any, ...]) -> None:
    used_globals, function.__defaults__, function.__kwdefaults__, attributes = state
    function.__globals__.update(used_globals)
    vars(function).update(attributes)


def _fill_cell(cell: CellType, state: tuple[Any]) -> None:
    (cell.cell_contents,) = state
