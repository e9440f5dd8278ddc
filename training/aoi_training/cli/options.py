"""The flags that several commands share, and what they mean."""

import warnings
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import aoi_gym
from aoi_gym import InputError, Problem, Trace, measured, read_trace
from aoi_gym.agent_api import BaseProblem, Json, check_integer, look_up, short_repr
from aoi_gym.experiment_api import SUITES, why_misleading_in_sequence
from aoi_training.results.task_record import digest
from aoi_training.run.folder import slug
from aoi_training.run.job import MAX_JOBS, name_of, setting_value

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
Battery = Annotated[
    float | None, Option(metavar="N", help="Units of energy that the source can store.")
]
HarvestRate = Annotated[float | None, Option(help="Units of energy that arrive per unit of time.")]
Loss = Annotated[float | None, Option(help="The probability that an update is lost.")]
Feedback = Annotated[
    str | None, Option(metavar="SPEC", help="The delay of the reply: a number, or a delay's spec.")
]
Column = Annotated[
    str | None, Option(help="The log's delays: a name, a position from 1, or SEND,RECEIVE.")
]
Unit = Annotated[str | None, Option(help="The unit of the log's bare numbers: s, ms, us or ns.")]
Where = Annotated[
    list[str] | None, Option(metavar="COLUMN=VALUES", help="Keep only such rows of the log.")
]
Ok = Annotated[
    list[str] | None, Option(metavar="COLUMN=VALUES", help="Count all other rows as lost probes.")
]
Lost = Annotated[
    list[str] | None, Option(metavar="VALUE", help="A delay that stands for a loss, such as 0.")
]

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
Timeout = Annotated[
    float | None, Option(metavar="SECONDS", help="Stop a run after this, and record it as failed.")
]
Suite = Annotated[
    str | None,
    Option(
        help="core, hard, all (those two), stateful, sources, crowds; with commas. [default: core]"
    ),
]
Tasks = Annotated[str | None, Option(help="Names or problem files, instead of a suite.")]
AsJson = Annotated[bool, Option("--json", help="Print one JSON document.")]

_OF_A_LOG = ("column", "unit", "where", "ok", "lost")


def log_of(path: str, flags: Json) -> Trace:
    def by_column(flag: str) -> dict[str, list[str]]:
        pairs = [pair.partition("=") for pair in flags[flag] or []]
        if not all(equals for _, equals, _ in pairs):
            raise InputError(f"write --{flag} as COLUMN=VALUE, with commas between several values")
        # A value may itself hold commas.
        return {name.strip(): [values, *values.split(",")] for name, _, values in pairs}

    return read_trace(
        path,
        column=flags["column"],
        unit=flags["unit"],
        interval=flags.get("interval"),
        where=by_column("where"),
        ok=by_column("ok"),
        lost=flags["lost"] or (),
    )


def problem_of(flags: Json, default: str | None = None) -> tuple[str, BaseProblem]:
    """A problem and its name, from a command's flags. `Problem`'s own change any source."""
    task, delay, trace, file = (flags[key] for key in ("task", "delay", "trace", "problem"))
    sources = {"a task": task, "--delay": delay, "--trace": trace, "--problem": file}
    given = [name for name, value in sources.items() if value is not None]
    if len(given) > 1:
        raise InputError(f"{given[0]} and {given[1]} each name a problem; give one")
    if not given and default is None:
        raise InputError("name a problem: a task such as LogNormal, --delay, --trace or --problem")
    if trace is None and (stray := [key for key in _OF_A_LOG if flags[key]]):
        raise InputError(f"--{stray[0]} describes a log, so it needs --trace")
    changes = {key: flags[key] for key in Problem.keywords()[1:] if flags.get(key) is not None}
    if "feedback" in changes:
        changes["feedback"] = setting_value(changes["feedback"])
    if trace is not None:
        log = log_of(trace, flags)
        if misleading := why_misleading_in_sequence(log):
            warnings.warn(misleading, stacklevel=1)
        name = Path(trace).name + (f" ({log.unit})" if log.unit else "")
        changed = "".join(f", {key} {value}" for key, value in changes.items())
        return name + changed, Problem(measured(log.delays), **changes)
    if delay is not None:
        problem = Problem(delay, **changes)
    else:
        problem = Problem.load(file) if file is not None else aoi_gym.task(task or default or "")
        if changes and not isinstance(problem, Problem):
            flag = next(iter(changes)).replace("_", "-")
            raise InputError(f"--{flag} is for one source; for several, write a --problem file")
        if changes:
            problem = Problem(**problem.spec | {"delay": problem.delay} | changes)
    return name_of(problem), problem


def settings_of(pairs: list[str] | None) -> Json:
    settings = {}
    for pair in pairs or []:
        key, _, text = (part.strip() for part in pair.partition("="))
        if not text:
            raise InputError(f"cannot read --set {short_repr(pair)}; write key=value")
        settings[key] = setting_value(text)
    return settings


def tasks_of(suite: str | None, tasks: str | None) -> list[str | Problem]:
    if tasks is None:
        return [
            task for name in names_of(suite or "core") for task in look_up("suite", name, SUITES)
        ]
    files = (".toml", ".json")
    return [Problem.load(n) if n.lower().endswith(files) else n for n in names_of(tasks)]


def names_of(listed: str) -> list[str]:
    return [name.strip() for name in listed.split(",") if name.strip()]


def default_folder(name: str, steps: int, *rest: object) -> Path:
    """One that only a compatible command would pick again."""
    mark = f"-{digest(rest)[:6]}" if any(rest) else ""
    return Path("runs") / f"{slug(name)}-{steps}{mark}"


def seeds_of(first: int, count: int) -> range:
    return range(first, first + check_integer("--seeds", count, at_most=MAX_JOBS))
