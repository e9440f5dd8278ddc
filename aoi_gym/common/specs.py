"""Specs, which describe a delay or a penalty by a name and some numbers.

A spec has a text form, such as `periodic:values=0/0/2/2` or `lognormal:sigma=1,eta=0.5`, and a JSON
form, such as `{"name": "lognormal", "sigma": 1, "eta": 0.5}`.
"""

import inspect
import numbers
import re
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from aoi_gym.common.aliases import Json
from aoi_gym.common.errors import InputError, short_repr, unknown_name_error
from aoi_gym.common.files import parse_json

T = TypeVar("T")

PYTHON = "python"
"""The name in the spec of an object that exists only as the user's code."""

_MAX_SHOWN_VALUES = 12


def parse(spec: Any) -> tuple[str, Json]:
    """Return the name and the parameters of a spec in either form."""
    if isinstance(spec, str) and spec.lstrip().startswith("{"):
        try:
            spec = parse_json(spec, f"the spec {short_repr(spec)}")
        except (ValueError, RecursionError) as error:
            raise InputError(f"the spec {short_repr(spec)} is not valid JSON: {error}") from None
    if isinstance(spec, numbers.Real) and not isinstance(spec, bool):
        raise InputError(
            f"{spec} is a number, where a spec is needed; write name:key=value, as in "
            f"constant:value={spec} for a delay or power:alpha={spec} for a penalty"
        )
    if isinstance(spec, str) and re.match(r"\s*[+-]?[.,]?\d", spec):
        raise InputError(
            f"{short_repr(spec)} is text that starts like a number; write a number with no "
            "quotes, unit or comma, as in 0.2, or else a spec, as in constant:value=0.2"
        )
    if isinstance(spec, Mapping) and "name" not in spec:
        raise InputError(
            f"a spec needs the key 'name', but this one has only {short_repr(list(spec))}"
        )
    if isinstance(spec, str):
        name, _, rest = spec.partition(":")
        return name.strip(), _parameters(rest, spec)
    if not isinstance(spec, Mapping) or not isinstance(spec.get("name"), str):
        raise InputError(
            f"{short_repr(spec)} is not a spec; write name:key=value or {{'name': ...}}"
        )
    if spec["name"] == PYTHON:
        raise InputError(
            f"{spec.get('object')} is Python code, which no file holds; pass the object"
        )
    return spec["name"], {key: value for key, value in spec.items() if key != "name"}


def _parameters(text: str, spec: str) -> Json:
    """Parse the text after the colon. The whole `spec` is only for error messages."""
    parameters: Json = {}
    for item in filter(str.strip, text.split(",")):
        key, _, value = (part.strip() for part in item.partition("="))
        if key in parameters:
            raise InputError(f"{short_repr(key)} is given twice in {short_repr(spec)}")
        try:
            values = [float(part) for part in value.split("/")]
        except ValueError:
            raise InputError(
                f"cannot read {short_repr(item)} in {short_repr(spec)}; "
                "write key=number or key=1/2/3"
            ) from None
        parameters[key] = values if "/" in value else values[0]
    return parameters


def call(name: str, builder: Callable[..., T], parameters: Json) -> T:
    """Call `builder(**parameters)`, with a clear error for an unknown or missing parameter."""
    accepted = inspect.signature(builder).parameters
    for key in parameters:
        if key not in accepted:
            raise unknown_name_error(f"{name} parameter", key, accepted)
    for key, parameter in accepted.items():
        if parameter.default is parameter.empty and key not in parameters:
            raise InputError(f"{name} needs {key}, as in {name}:{key}=...")
    try:
        return builder(**parameters)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def usage(name: str, builder: Callable[..., object]) -> str:
    """Return a template of a spec, which shows each parameter's default if it has one."""
    parts = [
        f"{key}={p.default:g}" if isinstance(p.default, int | float) else f"{key}="
        for key, p in inspect.signature(builder).parameters.items()
    ]
    return f"{name}:{','.join(parts)}" if parts else name


def show(spec: Json) -> str:
    """Return the text form of a spec, or its name alone if it holds a table or a long list."""
    if spec["name"] == PYTHON:
        return spec["object"]
    parts = []
    for key, value in spec.items():
        if key != "name" and value is not None:
            items = value if isinstance(value, list) else [value]
            if len(items) > _MAX_SHOWN_VALUES or any(isinstance(item, list) for item in items):
                return spec["name"]
            parts.append(f"{key}=" + "/".join(f"{item:.12g}" for item in items))
    return f"{spec['name']}:{','.join(parts)}" if parts else spec["name"]


def of_code(code: Any) -> Json:
    """Return the spec of a user's function or object, which holds only its name."""
    return {"name": PYTHON, "object": getattr(code, "__qualname__", type(code).__qualname__)}
