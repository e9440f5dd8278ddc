"""The commands `train`, `evaluate` and `rerun`, which work on a single run."""

import shlex
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

import aoi_training
from aoi_agents import registry
from aoi_gym.agent_api import cached_solution
from aoi_training.cli import options as o
from aoi_training.cli import output, tables
from aoi_training.results.summary import percent
from aoi_training.run.folder import RunFolder
from aoi_training.run.job import STEPS

RunFolderArgument = Annotated[Path, Argument(metavar="DIR", help="The folder of one run.")]


def train(
    task: o.Task = None,
    delay: o.Delay = None,
    trace: o.TraceFile = None,
    problem: o.ProblemFile = None,
    penalty: o.Penalty = None,
    max_wait: o.MaxWait = None,
    max_rate: o.MaxRate = None,
    battery: o.Battery = None,
    harvest_rate: o.HarvestRate = None,
    loss: o.Loss = None,
    feedback: o.Feedback = None,
    column: o.Column = None,
    unit: o.Unit = None,
    where: o.Where = None,
    ok: o.Ok = None,
    lost: o.Lost = None,
    agent: Annotated[str, Option(help=o.AGENT_HELP)] = "ppo",
    seed: Annotated[int, Option(help="The seed of the environment and of the agent.")] = 0,
    steps: o.Steps = STEPS,
    track: o.Track = None,
    settings: o.Settings = None,
    out: o.Out = None,
    curve: Annotated[bool, Option(help="Score the policy as it learns, too.")] = True,
    tensorboard: Annotated[
        bool, Option("--tensorboard", help="Write the gaps and logged values to TensorBoard.")
    ] = False,
    as_json: o.AsJson = False,
) -> None:
    """Train one agent on one problem.

    Repeat the command to resume an unfinished run. That unpickles its checkpoint, which can run
    code, so resume only folders that you trust. A finished run is shown without training; use
    rerun to train it again.
    """
    # `locals()` passes on all the flags that describe the problem, and `chosen` is that problem.
    name, chosen = o.problem_of(locals(), o.DEFAULT_TASK)
    overrides = o.settings_of(settings)
    trace_spec = chosen.spec if trace else None  # Two logs with one name need two folders.
    out = out or o.default_folder(f"{agent}-{name}-seed{seed}", steps, track, overrides, trace_spec)
    has_trained = False
    with output.progress("steps") as update:
        registry.find(agent)  # A misspelled name should not have to wait for the solver.
        with output.solving(name):
            gap_name = "gap" if cached_solution(chosen).exact else "gap to the bound"

        def progress(used: int, gap: float | None) -> None:
            nonlocal has_trained
            has_trained = True
            update(used, steps, _step_line(used, gap_name, gap))

        _, result = aoi_training.train(
            {name: chosen},
            agent,
            steps=steps,
            seed=seed,
            track=track,
            settings=overrides,
            out=out,
            curve=curve,
            tensorboard=tensorboard,
            progress=progress,
        )
    if not has_trained:
        is_users_agent = ":" in agent  # It is written as MODULE:FUNCTION.
        command = ["aoi-gym", "rerun", str(out), *(["--agent", agent] if is_users_agent else [])]
        output.note(
            "nothing was trained: this is the stored result, kept from before. To train it again, "
            f"run: {shlex.join(command)}"
        )
    tables.one_run(result, out, as_json)


def evaluate(folder: RunFolderArgument, as_json: o.AsJson = False) -> None:
    """Score the stored policy of a run again. Nothing is unpickled."""
    with output.solving("the run's problem"):
        result = aoi_training.evaluate_run(folder)
    tables.one_run(result, folder, as_json)


def rerun(
    folder: RunFolderArgument,
    agent: Annotated[
        str | None,
        Option(metavar="MODULE:FUNCTION", help="The run's agent, unless it is built in."),
    ] = None,
    as_json: o.AsJson = False,
) -> None:
    """Train a stored run again, and check that it gives the same gap.

    The folder is not changed. The exit status is 0 if the gaps agree, and 1 if they do not.
    """
    stored = RunFolder(folder).result()
    with output.progress("steps") as update, output.solving(stored.task) as stop_solving_notes:

        def progress(used: int, gap: float | None) -> None:
            stop_solving_notes()
            update(used, stored.steps, _step_line(used, stored.gap_name, gap))

        check = aoi_training.rerun(folder, agent, progress=progress)
    if as_json:
        output.document({
            "agrees": check.agrees,
            "stored_gap": stored.gap,
            "gap": check.repeated.gap,
            "differences": check.differences,
            "stored": stored.row(),
            "repeated": check.repeated.row(),
        })  # fmt: skip
    else:
        notes = dict.fromkeys(stored.notes + check.repeated.notes)
        output.facts([
            ("run", f"{stored.task}, {stored.label}, seed {stored.seed}"),
            (f"stored {stored.gap_name}", "failed" if stored.error else f"{stored.gap:z.6%}"),
            (f"new {stored.gap_name}", f"{check.repeated.gap:z.6%}"),
            *(("note", note) for note in notes),
            *(("difference", line) for line in check.differences),
            ("verdict", "the gaps agree" if check.agrees else "the gaps DIFFER"),
        ])  # fmt: skip
    if not check.agrees:
        raise Exit(1)


def _step_line(used: int, gap_name: str, gap: float | None) -> str:
    if gap is None:
        return f"step {used:,}" if used else ""
    return f"step {used:,}: {gap_name} {percent(gap)}"
