"""Describing any Python value as JSON, so that an agent's settings can be stored and compared.

A number, a string, None, or a list or dictionary of these describes itself. Any other value becomes
text in angle brackets, such as "<array [0.1, 0.2]>". Equal values get the same description in every
process, so a description never holds a memory address or depends on the order of a set.
"""

import argparse
import dis
import hashlib
import inspect
import json
import math
import re
from contextlib import suppress
from dataclasses import is_dataclass
from functools import partial
from types import CodeType, FunctionType, SimpleNamespace
from typing import Any

import numpy as np

from aoi_gym.agent_api import Json

_MAX_DEPTH = 6  # A value that is nested deeper is described only by its type, which ends any cycle.
_MAX_LENGTH = 1000  # A longer description is replaced by its hash.
_ADDRESS = re.compile(r"( at)? 0x[0-9a-fA-F]{6,}")
_NON_FINITE = {"<inf>": math.inf, "<-inf>": -math.inf, "<nan>": math.nan}


def describe(value: Any, depth: int = 0) -> Any:
    """Return the description of a value, which can be written as strict JSON."""
    if isinstance(value, np.generic):
        value = value.item()
    if type(value) is float:
        return value if math.isfinite(value) else f"<{value}>"
    if value is None or type(value) in (bool, int, str):
        return value
    if depth > _MAX_DEPTH:
        return f"<{type(value).__name__}>"
    try:
        description = _describe_parts(value, depth + 1)
    except Exception:  # A user's object may raise anything, which should not stop their run.
        return f"<{type(value).__name__}>"
    if len(text := json.dumps(description)) > _MAX_LENGTH:
        return f"<{type(value).__name__} {sha256(text)[:12]}>"
    return description


def restore(description: Any) -> Any:
    """Return the value that a description stands for. A tuple comes back as a list.

    Raises:
        ValueError: If it describes a Python object, which only code could rebuild.
    """
    if isinstance(description, list):
        return [restore(item) for item in description]
    if isinstance(description, dict):
        return {key: restore(item) for key, item in description.items()}
    if isinstance(description, str) and description.startswith("<") and description.endswith(">"):
        if description not in _NON_FINITE:
            raise ValueError(f"{description} is a Python object")
        return _NON_FINITE[description]
    return description


def attributes(value: object) -> Json:
    """Return an object's attributes, whether it keeps them in a dictionary or in slots."""
    state = object.__getstate__(value)
    in_dictionary, in_slots = state if isinstance(state, tuple) else (state, None)
    return {**(in_dictionary or {}), **(in_slots or {})}


def closure_values(function: FunctionType) -> Json:
    """Return the variables that a function takes from the functions around it."""
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # The variable has not been assigned yet.
            values[name] = cell.cell_contents
    return values


def global_values(function: FunctionType) -> Json:
    """Return the global variables that a function, or any function inside it, reads."""
    names = set()
    pending = [function.__code__]
    while pending:
        code = pending.pop()
        names |= {one.argval for one in dis.get_instructions(code) if one.opname == "LOAD_GLOBAL"}
        pending += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return {
        name: function.__globals__[name] for name in sorted(names & function.__globals__.keys())
    }


def bytecode_hash(code: CodeType) -> str:
    """Hash what compiled code does, regardless of the file and line that it came from."""
    constants = [
        bytecode_hash(constant) if isinstance(constant, CodeType) else describe(constant)
        for constant in code.co_consts
    ]
    return sha256(json.dumps([code.co_code.hex(), code.co_names, constants]))


def sha256(content: str | bytes) -> str:
    """Return the SHA-256 of text or bytes, in hexadecimal."""
    return hashlib.sha256(content.encode() if isinstance(content, str) else content).hexdigest()


def _describe_parts(value: Any, depth: int) -> Any:
    """Describe a container or an object by what it holds."""

    def text(part: Any) -> str:
        description = describe(part, depth)
        return description if isinstance(description, str) else json.dumps(description)

    def listed(parts: Json) -> str:
        return ", ".join(f"{name}={text(part)}" for name, part in sorted(parts.items()))

    if isinstance(value, list | tuple):
        return [describe(item, depth) for item in value]
    if isinstance(value, dict):
        if all(isinstance(key, str) for key in value):
            return {key: describe(value[key], depth) for key in sorted(value)}
        return f"<dict {listed({text(key): item for key, item in value.items()})}>"
    if isinstance(value, set | frozenset):
        return f"<set {', '.join(sorted(map(text, value)))}>"
    if isinstance(value, partial):
        return f"<partial {text(value.func)} {text(value.args)} {listed(value.keywords)}>"
    if inspect.ismethod(value):
        return f"<method {value.__name__} of {text(value.__self__)}>"
    if inspect.isfunction(value) and "<" in value.__qualname__:
        # The name of a lambda or an inner function does not tell it from others.
        bound = [value.__defaults__, value.__kwdefaults__, closure_values(value)]
        mark = sha256(bytecode_hash(value.__code__) + text(bound))[:12]
        return f"<function {value.__name__.strip('<>')} {mark}>"
    if inspect.isclass(value) or inspect.isroutine(value) or inspect.ismodule(value):
        return f"<{getattr(value, '__qualname__', value.__name__)}>"
    if hasattr(type(value), "__array__"):
        array = np.asarray(value.detach() if hasattr(value, "detach") else value)
        if array.size > _MAX_LENGTH and array.dtype != object:  # Listing it would be slow.
            return f"<array {array.shape} {sha256(array.tobytes())[:12]}>"
        return f"<array {text(array.tolist())}>"
    has_default_repr = type(value).__repr__ is object.__repr__
    is_record = is_dataclass(value) or isinstance(value, SimpleNamespace | argparse.Namespace)
    if has_default_repr or is_record:
        return f"<{type(value).__name__}({listed(attributes(value))})>"
    return f"<{_ADDRESS.sub('', repr(value))}>"
