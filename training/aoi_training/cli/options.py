"""The flags that several commands share, and the functions that interpret them."""

import re
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from aoi_gym import DelayProcess, InputError, Problem, Trace, measured, read_trace
from aoi_gym.agent_api import (
    BaseProblem,
    Json,
    check_integer,
    look_up,
    resolve_problem,
    short_repr,
)
from aoi_gym.experiment_api import SUITES, is_problem_file, specs, why_misleading_in_sequence
from aoi_training.cli import output
from aoi_training.results.task_record import digest
from aoi_training.run.folder import slug
from aoi_training.run.job import MAX_JOBS
from aoi_training.run.naming import file_name, name_of
from aoi_training.run.settings import setting_value
from aoi_training.studies.template import ProblemTemplate

DEFAULT_TASK = "LogNormal"
AGENT_HELP = "A name from `aoi-gym list`, or your own agent as module:function."

# These flags give a problem.
Task = Annotated[
    str | None,
    Argument(
        metavar="[TASK]", help="A task from `aoi-gym list`, or a problem file.", show_default=False
    ),
]
Delay = Annotated[
    str | None, Option(metavar="SPEC", help="The delays, such as lognormal:sigma=1.5,eta=0.5.")
]
TraceFile = Annotated[str | None, Option(metavar="FILE", help="A log of measured delays.")]
ProblemFile = Annotated[Path | None, Option(metavar="FILE", help="A TOML or JSON problem file.")]
Penalty = Annotated[
    str | None,
    Option(metavar="SPEC", help="The penalty on age, such as power:alpha=2. [default: linear]"),
]
MaxWait = Annotated[
    float | None, Option(help="The longest wait that is allowed. [default: ten mean delays]")
]
MaxRate = Annotated[
    float | None, Option(help="A cap on the mean number of updates per unit of time.")
]
Battery = Annotated[
    float | None, Option(metavar="N", help="The units of energy that the source can store.")
]
HarvestRate = Annotated[
    float | None, Option(help="The units of energy that arrive per unit of time.")
]
Loss = Annotated[float | None, Option(help="The probability that an update is lost.")]
Feedback = Annotated[
    str | None, Option(metavar="SPEC", help="The delay of the reply, as a number or like --delay.")
]

# These flags say how to read a log.
Column = Annotated[
    str | None,
    Option(help="The log's column of delays, as a name, a position from 1, or SEND,RECEIVE."),
]
Unit = Annotated[
    str | None, Option(help="The unit of the log's numbers, if it has none: s, ms, us or ns.")
]
Where = Annotated[
    list[str] | None,
    Option(metavar="COLUMN=VALUES", help="Use only the rows of the log that have these values."),
]
Ok = Annotated[
    list[str] | None,
    Option(metavar="COLUMN=VALUES", help="Count the rows without these values as lost probes."),
]
Lost = Annotated[
    list[str] | None, Option(metavar="VALUE", help="A delay that stands for a loss, such as 0.")
]
_LOG_FLAGS = ("column", "unit", "where", "ok", "lost")

# These flags describe runs and sweeps.
Suite = Annotated[
    str | None,
    Option(
        help=f"Suites of tasks, separated by commas: {', '.join(SUITES)} (which is core and hard). "
        "[default: core, unless --tasks is given]"
    ),
]
Tasks = Annotated[
    str | None, Option(help="Tasks or problem files, separated by commas. They add to any --suite.")
]
Agents = Annotated[
    str,
    Option(help="Names from `aoi-gym list`, or your own as module:function, separated by commas."),
]
Seeds = Annotated[int, Option(help="How many seeds to run.")]
FirstSeed = Annotated[
    int, Option(help="The first seed. Tune on other seeds than those that you publish.")
]
Steps = Annotated[int, Option(help="Each run's budget of environment steps.")]
Track = Annotated[
    str | None,
    Option(
        help="blind, where the price in the reward is learned, or priced, where it is the optimal "
        "one. [default: blind, or priced for stock agents]"
    ),
]
Settings = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="[AGENT.]KEY=VALUE",
        help="Change a setting of the agents that have it, or of one. It may be repeated.",
    ),
]
Out = Annotated[
    Path | None, Option(metavar="DIR", help="The folder to save in. [default: one under runs/]")
]
Jobs = Annotated[int | None, Option(help="How many runs to do at a time. [default: one per core]")]
Cluster = Annotated[
    str | None, Option(metavar="ADDRESS", help="The address of a Dask scheduler to run on.")
]
Timeout = Annotated[
    float | None,
    Option(metavar="SECONDS", help="Stop a run after this long, and record it as failed."),
]
AsJson = Annotated[bool, Option("--json", help="Print the result as one JSON document.")]

# These flags say how figures are to look.
Columns = Annotated[int, Option(help="A figure's width: 1 or 2 columns of a journal's page.")]
Order = Annotated[
    str | None, Option(metavar="AGENTS", help="The agents that come first, with commas.")
]
Labels = Annotated[
    list[str] | None,
    Option("--label", metavar="AGENT=TEXT", help="What to call an agent; may be repeated."),
]
Math = Annotated[bool, Option("--math", help="Typeset what labels have between dollar signs.")]

# A label such as "ppo (gamma=0.9, n_steps=64)" has commas of its own, within its brackets.
_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^(]*\))")


def log_of(path: str, flags: Json) -> Trace:
    """Read a log of delays. `flags` holds a command's arguments by name."""

    def values_by_column(flag: str) -> dict[str, list[str]]:
        pairs = [pair.partition("=") for pair in flags[flag] or []]
        if not all(equals for _, equals, _ in pairs):
            raise InputError(f"write --{flag} as COLUMN=VALUE, with commas between several values")
        # The whole text counts as a value too, because a value may contain commas.
        return {name.strip(): [values, *values.split(",")] for name, _, values in pairs}

    return read_trace(
        path,
        column=flags["column"],
        unit=flags["unit"],
        interval=flags.get("interval"),
        where=values_by_column("where"),
        ok=values_by_column("ok"),
        lost=flags["lost"] or (),
    )


def problem_of(flags: Json, default: str | None = None) -> tuple[str, BaseProblem]:
    """Return the name and the problem that a command's flags describe.

    Args:
        flags: The command's arguments by name. Those that are keywords of `Problem`, such as
            `max_wait`, modify the problem, wherever it comes from.
        default: The task to use if the flags name no problem.
    """
    changes = changes_of(flags, default)
    if flags["trace"] is not None:
        name, delay = _measured_delay(flags)
        return with_changes(name, changes), Problem(delay, **changes)
    if flags["delay"] is not None:
        problem: BaseProblem = Problem(flags["delay"], **changes)
        return name_of(problem), problem
    origin = flags["problem"] or flags["task"] or default or ""
    with output.solving(str(origin)):  # Choosing a default `max_age` solves the problem.
        problem = resolve_problem(origin)
    if changes:
        if not isinstance(problem, Problem):
            raise _for_one_source(changes)
        merged: Json = problem.spec | {"delay": problem.delay} | changes
        problem = Problem(**merged)
    return name_of(problem), problem


def template_of(flags: Json, default: str) -> tuple[str, ProblemTemplate]:
    """Return a short name and the template of the problem that a study's flags describe."""
    changes = changes_of(flags, default)
    if flags["trace"] is not None:
        name, delay = _measured_delay(flags)
        return name, ProblemTemplate({"delay": delay} | changes)
    if flags["delay"] is not None:
        return specs.parse(flags["delay"])[0], ProblemTemplate({"delay": flags["delay"]} | changes)
    origin = flags["problem"] or flags["task"] or default
    arguments = ProblemTemplate.of(origin).arguments
    if changes and "sources" in arguments:
        raise _for_one_source(changes)
    name = file_name(origin) if is_problem_file(origin) else name_of(resolve_problem(origin))
    return name, ProblemTemplate(arguments | changes)


def changes_of(flags: Json, default: str | None) -> Json:
    """Check that the flags name one problem, and return the keywords that they give it."""
    origins = {"a task": "task", "--delay": "delay", "--trace": "trace", "--problem": "problem"}
    given = [name for name, key in origins.items() if flags[key] is not None]
    if len(given) > 1:
        raise InputError(f"{given[0]} and {given[1]} each name a problem; give one")
    if not given and default is None:
        raise InputError("name a problem: a task such as LogNormal, --delay, --trace or --problem")
    if flags["trace"] is None and (stray := [key for key in _LOG_FLAGS if flags[key]]):
        raise InputError(f"--{stray[0]} describes a log, so it needs --trace")
    keywords = [key for key in Problem.keywords() if key != "delay"]
    changes = {key: flags[key] for key in keywords if flags.get(key) is not None}
    if "feedback" in changes:
        changes["feedback"] = setting_value(changes["feedback"])
    return changes


def with_changes(name: str, changes: Json) -> str:
    """Add the keywords that flags gave to the name of a file, as in "log.txt, max_wait 5"."""
    return name + "".join(f", {key} {value}" for key, value in changes.items())


def _measured_delay(flags: Json) -> tuple[str, DelayProcess]:
    """Return the name of the log that `--trace` gives, and a model of its delays."""
    log = log_of(flags["trace"], flags)
    if misleading := why_misleading_in_sequence(log):
        warnings.warn(misleading, stacklevel=1)
    return Path(flags["trace"]).name + (f" ({log.unit})" if log.unit else ""), measured(log.delays)


def _for_one_source(changes: Json) -> InputError:
    flag = next(iter(changes)).replace("_", "-")
    return InputError(f"--{flag} is for one source; for several, write a problem file")


def settings_of(pairs: list[str] | None) -> Json:
    """Read the KEY=VALUE pairs of `--set`."""
    settings = {}
    for pair in pairs or []:
        key, _, text = (part.strip() for part in pair.partition("="))
        if not text:
            raise InputError(f"cannot read --set {short_repr(pair)}; write key=value")
        settings[key] = setting_value(text)
    return settings


def tasks_of(suite: str | None, tasks: str | None) -> list[str]:
    """Return the tasks of `--suite` and then those of `--tasks`. The default is the core suite."""
    suites = names_of(suite or ("core" if tasks is None else ""))
    in_suites = [task for name in suites for task in look_up("suite", name, SUITES)]
    return in_suites + names_of(tasks or "")


def names_of(listed: str) -> list[str]:
    """Split a list of names at its commas."""
    return [name.strip() for name in listed.split(",") if name.strip()]


def order_of(listed: str | None) -> list[str]:
    """Read the agents of `--order`."""
    return [one.strip() for one in _COMMA_OUTSIDE_BRACKETS.split(listed or "") if one.strip()]


def labels_of(pairs: list[str] | None, agents: Collection[str]) -> dict[str, str]:
    """Read each AGENT=TEXT. Both sides may have an equals sign, so the agents decide where."""
    labels = {}
    for pair in pairs or []:
        matching = [agent for agent in agents if pair.startswith(f"{agent}=")]
        agent = max(matching, key=len, default=pair.partition("=")[0])
        text = pair[len(agent) + 1 :].strip()
        if not text:
            raise InputError(f"cannot read --label {short_repr(pair)}; write AGENT=TEXT")
        labels[agent.strip()] = text
    return labels


def seeds_of(first: int, count: int) -> range:
    """Return the seeds that `--first-seed` and `--seeds` stand for."""
    return range(first, first + check_integer("--seeds", count, at_most=MAX_JOBS))


def default_folder(name: str, steps: int, *choices: object) -> Path:
    """Name a folder under runs/ that only a command with the same `choices` would pick again."""
    suffix = f"-{digest(choices)[:6]}" if any(choices) else ""
    return Path("runs") / f"{slug(name)}-{steps}{suffix}"
