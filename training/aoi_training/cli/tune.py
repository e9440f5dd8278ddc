"""The `tune` command."""

import json
import math
import shlex
from typing import Annotated

from typer import Argument, Exit, Option

import aoi_training
from aoi_gym import InputError
from aoi_gym.agent_api import cached_solution, short_repr
from aoi_training.cli import options as o
from aoi_training.cli import output
from aoi_training.results.summary import percent
from aoi_training.run.job import STEPS
from aoi_training.run.naming import named_problems
from aoi_training.sweeps.tuning import TUNING_SEEDS, TuningTrial


def tune(
    agent: Annotated[str, Argument(help=o.AGENT_HELP)],
    suite: o.Suite = None,
    tasks: o.Tasks = None,
    space: Annotated[
        list[str] | None,
        Option(
            metavar="KEY=RANGE",
            help="A setting to search, over LOW:HIGH, LOW:HIGH:log or A,B,C. It may be repeated.",
        ),
    ] = None,
    trials: Annotated[int, Option(help="How many choices of settings to try.")] = 20,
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
    """Search for the settings that give an agent its smallest gap.

    Repeat the command to finish the search, or with more --trials to extend it.
    """
    ranges, fixed = _ranges_of(space or []), o.settings_of(settings)
    out = out or o.default_folder(f"tune-{agent}", steps, track, fixed, ranges, suite, tasks)
    with output.solving("the tasks"):
        problems = named_problems(o.tasks_of(suite, tasks))
        for problem in problems.values():
            cached_solution(problem)
    with output.progress("trials") as update:

        def progress(number: int, trial: TuningTrial) -> None:
            outcome = f"FAILED, {trial.error}" if trial.error else _gap_text(trial)
            update(number + 1, trials, f"[{number + 1}/{trials}] {_set_flags(trial)}: {outcome}")

        tuning = aoi_training.tune(
            agent,
            problems,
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
    has_succeeded = math.isfinite(best.gap)
    if as_json:
        output.document({
            "best": vars(best) if has_succeeded else None,
            "set": _set_flags(best) if has_succeeded else None,
            "trials": [vars(trial) for trial in tuning.trials],
            "out": str(out),
        })  # fmt: skip
    elif has_succeeded:
        output.facts([
            ("best", f"{_gap_text(best)}, the interquartile mean on the tuning seeds"),
            *(("note", note) for note in best.notes),
            ("folder", out),
            ("use", _set_flags(best)),
        ])  # fmt: skip
    if not has_succeeded:
        output.note(f"every trial failed; the first with {best.error}")
        raise Exit(1)


def _ranges_of(pairs: list[str]) -> dict[str, str]:
    """Read the KEY=RANGE pairs of `--space`."""
    ranges: dict[str, str] = {}
    for pair in pairs:
        key, _, values = (part.strip() for part in pair.partition("="))
        if not values:
            raise InputError(
                f"cannot read --space {short_repr(pair)}; write key=low:high or key=a,b,c"
            )
        if ranges.setdefault(key, values) != values:
            raise InputError(f"--space gives {key} twice; list all its choices as {key}=a,b,c")
    return ranges


def _gap_text(trial: TuningTrial) -> str:
    return f"gap {percent(trial.gap)}" + (" to the bound" if trial.against == "bound" else "")


def _set_flags(trial: TuningTrial) -> str:
    """Return the `--set` flags that give a trial's settings, quoted for a shell."""
    words = []
    for key, value in trial.settings.items():
        text = value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))
        words += ["--set", f"{key}={text}"]
    return shlex.join(words)
