"""What a run records about a user's own agent: its import name, its settings and its source.

A setting is a value that the agent is configured with: a default in its signature, an argument of a
`functools.partial`, or an argument of a callable object's constructor. Everything else that decides
what the agent does counts as its code. The code consists of the user's source files that the agent
refers to, and the values that it reads from a closure or from the globals of a script or notebook.
"""

import inspect
import sys
import sysconfig
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from aoi_gym.agent_api import Json
from aoi_training.results.task_record import digest
from aoi_training.run.describing import (
    attributes,
    bytecode_hash,
    closure_values,
    describe,
    global_values,
    sha256,
)

_RUN_ARGUMENTS = 3  # Every agent is called with env, steps and seed, which are not settings.
_OUR_PACKAGES = ("aoi_gym", "aoi_agents", "aoi_training")


@dataclass(frozen=True)
class AgentCode:
    """The record of a user's agent. The fields are keys of run.json.

    Attributes:
        import_name: Where the agent is defined, as "module:function".
        settings: The description of each setting, before any `--set`.
        sources: The SHA-256 of each source file, by its name. A function that has no file, as in
            a notebook, has the hash of its bytecode under its own name.
        version: A short hash of the code, and of the names of the settings.
    """

    import_name: str
    settings: Json
    sources: dict[str, str]
    version: str


def record_code(agent: Callable[..., Any], import_name: str | None = None) -> AgentCode:
    """Record a user's agent. Give an `import_name` if the user named the agent by one."""
    settings = _settings(agent)
    definition = _definition(agent)
    sources, values = _code_used([definition, agent, *settings.values()], definition)
    state = {name: value for name, value in _state(agent).items() if name not in settings}
    version = digest(
        [
            definition.__qualname__,
            sorted(sources.values()),
            values,
            describe(state),
            sorted(settings),
        ]
    )
    return AgentCode(
        import_name=import_name or f"{_module_name(definition)}:{definition.__qualname__}",
        settings={name: describe(value) for name, value in settings.items()},
        sources=sources,
        version=version,
    )


def as_imported_here(code: AgentCode, agent: Callable[..., Any]) -> AgentCode:
    """Return the record of an agent that a worker has just unpickled.

    A worker imports the agent's module afresh. If the file was edited after the parent imported
    it, then the worker runs other code than the parent recorded.
    """
    definition = _definition(agent)
    is_lambda_or_inner = "<" in definition.__qualname__
    if definition.__module__ == "__main__" or is_lambda_or_inner:
        return code  # Its code came in the pickle, and not from a file.
    fresh = record_code(agent, code.import_name)
    edited = any(code.sources.get(name, new) != new for name, new in fresh.sources.items())
    return fresh if edited or fresh.settings != code.settings else code


def _without_partials(agent: Any) -> tuple[Any, tuple[Any, ...], Json]:
    """Return the callable inside any partials, and the arguments and keywords that they add."""
    arguments: tuple[Any, ...] = ()
    keywords: Json = {}
    while isinstance(agent, partial):
        arguments, keywords = agent.args + arguments, agent.keywords | keywords
        agent = agent.func
    return agent, arguments, keywords


def _definition(agent: Any) -> Any:
    """Return the function or class that defines an agent."""
    inner = inspect.unwrap(_without_partials(agent)[0])
    if isinstance(inner, partial):
        return _definition(inner)
    return inner if inspect.isroutine(inner) or inspect.isclass(inner) else type(inner)


def _instance(agent: Any) -> Any:
    """Return the object behind a callable object or a bound method, or None for a function."""
    inner = _without_partials(agent)[0]
    inner = inner.__self__ if inspect.ismethod(inner) else inner
    return None if inspect.isroutine(inner) or inspect.isclass(inner) else inner


def _state(agent: Any) -> Json:
    """Return the attributes of an agent that is an object, with "_name" listed as "name"."""
    instance = _instance(agent)
    found = {} if instance is None else attributes(instance)
    return {name.lstrip("_"): value for name, value in found.items() if not name.startswith("__")}


def _settings(agent: Any) -> Json:
    """Return the settings that an agent runs with if none is overridden."""
    inner, arguments, keywords = _without_partials(agent)
    parameters = list(inspect.signature(inner).parameters.values())
    positional = [
        one.name
        for one in parameters
        if one.kind in (one.POSITIONAL_ONLY, one.POSITIONAL_OR_KEYWORD)
    ]
    # The partials' arguments fill the first parameters, and env, steps and seed fill the next.
    filled = positional[: len(arguments) + _RUN_ARGUMENTS]
    defaults = {
        one.name: one.default
        for one in parameters
        if one.default is not one.empty and one.name not in filled
    }
    names = positional + [f"argument {number}" for number in range(len(positional), len(arguments))]
    return (
        _constructor_arguments(agent)
        | defaults
        | dict(zip(names, arguments, strict=False))
        | keywords
    )


def _constructor_arguments(agent: Any) -> Json:
    """Return the attributes in which an agent that is an object keeps its constructor's arguments.

    If an argument has no attribute of the same name, any attribute might hold it, so all count.
    """
    state = _state(agent)
    constructor = type(_instance(agent)).__init__
    if not state or not inspect.isfunction(constructor):
        return {}
    _, *names = inspect.signature(constructor).parameters
    return {name: state[name] for name in names} if state.keys() >= set(names) else state


def _code_used(roots: list[Any], definition: Any) -> tuple[dict[str, str], list[str]]:
    """Follow the references from some objects through the user's own code.

    Installed libraries are not followed, except for the `definition` of the agent itself.

    Returns:
        The hashes of the sources by name, and a "name=value" for each variable that is read and
        whose value the sources do not show.
    """
    sources: dict[str, str] = {}
    values: set[str] = set()
    seen: dict[int, Any] = {}  # Holding each object keeps its id from being used again.
    pending = list(roots)
    while pending:
        item = pending.pop()
        if id(item) in seen:
            continue
        seen[id(item)] = item
        if isinstance(item, partial):
            pending += [item.func, *item.args, *item.keywords.values()]
        elif inspect.ismethod(item):
            pending += [item.__func__, item.__self__]
        elif isinstance(item, staticmethod | classmethod | property):
            pending.append(item.fget if isinstance(item, property) else item.__func__)
        elif not (inspect.isfunction(item) or inspect.isclass(item) or inspect.ismodule(item)):
            pending.append(type(item))
        elif item is definition or _is_users(item):
            source = _source_hash(item)
            if source and source[1] not in sources.values():
                name, content_hash = source
                sources[f"{name} {content_hash[:6]}" if name in sources else name] = content_hash
            variables, others = _references(item)
            values |= {f"{name}={describe(value)}" for name, value in variables.items()}
            pending += [*variables.values(), *others]
    return dict(sorted(sources.items())), sorted(values)


def _references(item: Any) -> tuple[Json, list[Any]]:
    """Return what a function or class refers to.

    Returns:
        The variables whose values its source file does not show, and all its other references.
    """
    if inspect.isfunction(item):
        defaults = {f"defaults of {item.__name__}": [item.__defaults__, item.__kwdefaults__]}
        closure, read = closure_values(item), global_values(item)
        if not _is_imported(item):
            return defaults | read | closure, []
        is_inner = "<locals>" in item.__qualname__  # Its defaults may have been computed.
        variables = defaults | closure if is_inner else closure
        return variables, list(read.values())
    if inspect.isclass(item):
        members = vars(item)
        public = {name: value for name, value in members.items() if not name.startswith("_")}
        variables = {} if _is_imported(item) else public
        return variables, [*members.values(), *item.__bases__]
    return {}, []


def _source_hash(item: Any) -> tuple[str, str] | None:
    """Return the name and the hash of the source of a function, class or module, if it has one."""
    path = _file(item)
    if path:  # Line endings are ignored, since Git changes them on Windows.
        return path.name, sha256(path.read_bytes().replace(b"\r\n", b"\n"))
    if inspect.isfunction(item) and item.__module__ != "dataclasses":
        return item.__qualname__, bytecode_hash(item.__code__)
    return None


def _module(item: Any) -> Any:
    return item if inspect.ismodule(item) else sys.modules.get(item.__module__)


def _file(item: Any) -> Path | None:
    """Return the file of the module that defines an object, or None if there is no such file."""
    name = getattr(_module(item), "__file__", None)
    if inspect.isfunction(item):  # A notebook's cell or `exec` may borrow another module's name.
        name = item.__globals__.get("__file__")
    return Path(name) if name and Path(name).is_file() else None


def _is_imported(item: Any) -> bool:
    """Return whether a function or class is from an imported file, not a script or a notebook."""
    return item.__module__ != "__main__" and _file(item) is not None


def _is_users(item: Any) -> bool:
    """Return whether an object is defined by the user, and not by Python or a library."""
    module = _module(item)
    if module is None or module.__name__ == "__main__":
        return True
    path = _file(item)
    if path is None or module.__name__.partition(".")[0] in _OUR_PACKAGES:
        return False
    is_installed = bool({"site-packages", "dist-packages"} & set(path.parts))
    return not is_installed and not path.is_relative_to(sysconfig.get_path("stdlib"))


def _module_name(definition: Any) -> str:
    """Return the name under which another program could import an agent's module."""
    path = _file(definition)
    return path.stem if path and definition.__module__ == "__main__" else definition.__module__
