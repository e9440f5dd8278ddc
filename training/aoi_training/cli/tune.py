"""The tune command."""

import json
import math
import shlex
from typing import Annotated

from typer import Argument, Exit, Option

import aoi_training
from aoi_gym import InputError
from aoi_gym.agent_api import short_repr
from aoi_training.cli import options as o
from aoi_training.cli import output
from aoi_training.results.summary import percent
from aoi_training.run.job import STEPS
from aoi_training.sweeps.tuning import TUNING_SEEDS, Trial


def tune(
    agent: Annotated[str, Argument(help="A name from `aoi-gym list`, or module:function.")],
    suite: o.Suite = None,
    tasks: o.Tasks = None,
    space: Annotated[
        list[str] | None,
        Option(metavar="KEY=RANGE", help="LOW:HIGH, LOW:HIGH:log or A,B,C; may be repeated."),
    ] = None,
    trials: Annotated[int, Option(help="How many settings to try.")] = 20,
    seeds: o.Seeds = 2,
    first_seed: o.FirstSeed = TUNING_SEEDS[0],
    steps: o.Steps = STEPS,
    track: o.Track = None,
    settings: o.Settings = None,
    out: o.Out = None,
    jobs: o.Jobs = None,
    cluster: o.Cluster = None,
    timeout: o.Timeout = None,
    as_json: o.AsJson = False,
) -> None:
    """Search an agent's settings. Repeat the command to finish or extend the search."""
    ranges, fixed = dict(map(_range, space or [])), o.settings_of(settings)
    out = out or o.default_folder(f"tune-{agent}", steps, track, fixed, ranges, suite, tasks)
    with output.progress("trials") as update:

        def progress(count: int, trial: Trial) -> None:
            outcome = f"FAILED, {trial.error}" if trial.error else _gap(trial)
            update(count + 1, trials, f"[{count + 1}/{trials}] {_flags(trial)}: {outcome}")

        tuning = aoi_training.tune(
            agent,
            o.tasks_of(suite, tasks),
            ranges,
            trials=trials,
            seeds=o.seeds_of(first_seed, seeds),
            steps=steps,
            track=track,
            settings=fixed,
            out=out,
            jobs=jobs,
            cluster=cluster,
            timeout=timeout,
            progress=progress,
        )
    best = tuning.best
    has_failed = math.isinf(best.gap)
    if as_json:
        found = (
            {"best": None, "set": None} if has_failed else {"best": vars(best), "set": _flags(best)}
        )
        output.document(found | {"trials": list(map(vars, tuning.trials)), "out": str(out)})
    if has_failed:
        output.note(f"every trial failed; the first with {best.error}")
        raise Exit(1)
    if as_json:
        return
    output.facts([
        ("best", f"{_gap(best)}, the interquartile mean on the tuning seeds"),
        ("folder", out),
        ("use", _flags(best)),
    ])  # fmt: skip


def _gap(trial: Trial) -> str:
    return f"gap {percent(trial.gap)}" + (" to the bound" if trial.against == "bound" else "")


def _range(pair: str) -> tuple[str, str]:
    key, _, values = (part.strip() for part in pair.partition("="))
    if not values:
        raise InputError(f"cannot read --space {short_repr(pair)}; write key=low:high or key=a,b,c")
    return key, values


def _flags(trial: Trial) -> str:
    pairs = (
        f"{key}={value if isinstance(value, str) else json.dumps(value, separators=(',', ':'))}"
        for key, value in trial.settings.items()
    )
    return shlex.join(word for pair in pairs for word in ("--set", pair))
