"""The flags that several commands share, and what they mean."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from aoi_gym import InputError, Problem, measured, read_trace
from aoi_gym.arrays import Json
from aoi_gym.errors import brief
from aoi_gym.tasks import TASKS, task_name
from aoi_training.results.task_record import digest
from aoi_training.run.folder import slug
from aoi_training.run.job import name_of

Task = Annotated[
    str | None, Argument(metavar="[TASK]", help="A task from `aoi-gym list`.", show_default=False)
]
Delay = Annotated[str | None, Option(metavar="SPEC", help="Such as lognormal:sigma=1.5,eta=0.5.")]
TraceFile = Annotated[str | None, Option(metavar="FILE", help="A log of measured delays.")]
ProblemFile = Annotated[Path | None, Option(metavar="FILE", help="A problem as TOML or JSON.")]
Penalty = Annotated[
    str | None, Option(metavar="SPEC", help="Such as power:alpha=2. [default: linear]")
]
MaxWait = Annotated[float | None, Option(help="The longest wait. [default: ten mean delays]")]
MaxRate = Annotated[float | None, Option(help="The most updates per unit of the delays' time.")]
Column = Annotated[
    str | None, Option(help="The log's delays: a name, a position from 1, or SEND,RECEIVE.")
]
Unit = Annotated[str | None, Option(help="The unit of the log's bare numbers: s, ms, us or ns.")]

Agents = Annotated[str, Option(help="Names from `aoi-gym list`, or module:function, with commas.")]
Seeds = Annotated[int, Option(help="How many seeds.")]
FirstSeed = Annotated[int, Option(help="Where the seeds start; tune on others than you publish.")]
Steps = Annotated[int, Option(help="Each run's budget of environment steps.")]
Track = Annotated[
    str | None, Option(help="blind or priced. [default: blind; priced for stock agents]")
]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="[AGENT.]KEY=VALUE", help="Overrides a preset; may be repeated."),
]
Out = Annotated[Path | None, Option(metavar="DIR", help="Where to save. [default: under runs/]")]
Jobs = Annotated[int | None, Option(help="Runs at a time. [default: one a core]")]
Cluster = Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler to run on.")]
AsJson = Annotated[bool, Option("--json", help="Print one JSON document.")]


def problem_of(
    task: str | None,
    delay: str | None,
    trace: str | None,
    file: Path | None,
    penalty: str | None,
    max_wait: float | None,
    max_rate: float | None,
    column: str | None,
    unit: str | None,
    default: str | None = None,
) -> tuple[str, Problem]:
    """A problem and its name. The penalty and the limits given as flags change any source's own."""
    sources = {"a task": task, "--delay": delay, "--trace": trace, "--problem": file}
    given = [name for name, value in sources.items() if value is not None]
    if len(given) > 1:
        raise InputError(f"{given[0]} and {given[1]} each name a problem; give one")
    if not given and default is None:
        raise InputError("name a problem: a task such as LogNormal, --delay, --trace or --problem")
    if trace is None and (column or unit):
        raise InputError("--column and --unit describe a log, so they need --trace")
    flags = {"penalty": penalty, "max_wait": max_wait, "max_rate": max_rate}
    changes: Json = {key: value for key, value in flags.items() if value is not None}
    if trace is not None:
        log = read_trace(trace, column=column, unit=unit)
        name = Path(trace).name + (f" ({log.unit})" if log.unit else "")
        changed = "".join(f", {key} {value}" for key, value in changes.items())
        return name + changed, Problem(measured(log.delays), **changes)
    if file is not None:
        loaded = Problem.load(file)
        parts: Json = loaded.spec | {"delay": loaded.delay}
    else:
        parts = {"delay": delay} if delay is not None else TASKS[task_name(task or default or "")]
    problem = Problem(**parts | changes)
    return name_of(problem), problem


def settings_of(pairs: list[str] | None) -> Json:
    """Values are JSON where they can be, with `/` for lists as in a spec, and else text."""

    def value(text: str) -> object:
        spelled = {"True": "true", "False": "false", "None": "null"}.get(text, text)
        for form in (spelled, f"0{spelled}", f"[{spelled.replace('/', ',')}]"):
            try:
                return json.loads(form)
            except (ValueError, RecursionError):
                continue
        return text

    settings = {}
    for pair in pairs or []:
        key, _, text = (part.strip() for part in pair.partition("="))
        if not text:
            raise InputError(f"cannot read --set {brief(pair)}; write key=value")
        settings[key] = value(text)
    return settings


def names_of(listed: str) -> list[str]:
    return [name.strip() for name in listed.split(",") if name.strip()]


def default_folder(name: str, steps: int, *rest: object) -> Path:
    """One that only a compatible command would pick again."""
    mark = f"-{digest(rest)[:6]}" if any(rest) else ""
    return Path("runs") / f"{slug(name)}-{steps}{mark}"
