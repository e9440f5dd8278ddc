"""The commands that train agents and show their results."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

import aoi_training
from aoi_gym.agent_api import cached_solution
from aoi_training import Result, Results
from aoi_training.cli import options as o
from aoi_training.cli import output, tables
from aoi_training.reporting import figures_folder
from aoi_training.results.summary import percent
from aoi_training.run.job import STEPS
from aoi_training.sweeps import sweep

_DEFAULT_TASK = "LogNormal"
_COMPARED, _BENCHED = ",".join(sweep.COMPARE_AGENTS), ",".join(sweep.BENCH_AGENTS)


def compare(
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
    agents: o.Agents = _COMPARED,
    seeds: o.Seeds = 3,
    first_seed: o.FirstSeed = 0,
    steps: o.Steps = STEPS,
    track: o.Track = None,
    settings: o.Settings = None,
    out: o.Out = None,
    jobs: o.Jobs = None,
    cluster: o.Cluster = None,
    timeout: o.Timeout = None,
    as_json: o.AsJson = False,
) -> None:
    """Train agents, and see how far from optimal they are.

    The problem is a task (by default LogNormal), --delay, --trace or --problem.
    """
    name, posed = o.problem_of(locals(), _DEFAULT_TASK)
    changes = o.settings_of(settings)
    out = out or o.default_folder(
        f"compare-{name}", steps, track, changes, posed.spec if trace else None
    )
    with _sweep_progress() as progress:
        results = aoi_training.compare(
            {name: posed},
            sweep.COMPARE_AGENTS if agents == _COMPARED else o.names_of(agents),
            seeds=o.seeds_of(first_seed, seeds),
            steps=steps,
            track=track,
            settings=changes,
            out=out,
            jobs=jobs,
            cluster=cluster,
            timeout=timeout,
            progress=progress,
        )
    record, picture = results.tasks[name], sweep.picture_path(out, name)
    if as_json:
        about = {
            "task": name,
            "optimum": record.optimum,
            "against": record.against,
            "out": str(out),
            "picture": str(picture),
        }
        output.document(about | {"results": results.rows()})
    else:
        output.facts([("problem", record.problem), (record.against, f"{record.optimum:.7g}")])
        tables.by_agent(results)
        output.facts([("picture", picture), ("results", out / sweep.TABLE)])
    _exit_if_failed(results, out)


def bench(
    suite: o.Suite = None,
    tasks: o.Tasks = None,
    agents: o.Agents = _BENCHED,
    seeds: o.Seeds = 5,
    first_seed: o.FirstSeed = 0,
    steps: o.Steps = STEPS,
    track: o.Track = None,
    settings: o.Settings = None,
    out: o.Out = None,
    jobs: o.Jobs = None,
    cluster: o.Cluster = None,
    timeout: o.Timeout = None,
    as_json: o.AsJson = False,
) -> None:
    """Run tasks x agents x seeds. Repeat the command to finish or extend a sweep."""
    chosen = o.tasks_of(suite, tasks)
    changes = o.settings_of(settings)
    out = out or o.default_folder("bench", steps, track, changes)
    with _sweep_progress() as progress:
        results = aoi_training.bench(
            chosen,
            sweep.BENCH_AGENTS if agents == _BENCHED else o.names_of(agents),
            seeds=o.seeds_of(first_seed, seeds),
            steps=steps,
            track=track,
            settings=changes,
            out=out,
            jobs=jobs,
            cluster=cluster,
            timeout=timeout,
            progress=progress,
        )
    if as_json:
        output.document({"out": str(out), "results": results.rows()})
    else:
        tables.by_task(results)
        tables.by_ability(results)
        command = shlex.join(["aoi-gym", "report", str(out), "--baselines"])
        output.facts([("results", out / sweep.TABLE), ("next", command)])
    _exit_if_failed(results, out)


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
    agent: Annotated[str, Option(help="A name from `aoi-gym list`, or module:function.")] = "ppo",
    seed: Annotated[int, Option(help="Decides the delays, the weights and the exploration.")] = 0,
    steps: o.Steps = STEPS,
    track: o.Track = None,
    settings: o.Settings = None,
    out: o.Out = None,
    curve: Annotated[bool, Option(help="Score the policy as it learns.")] = True,
    tensorboard: Annotated[bool, Option("--tensorboard", help="Log the curve there too.")] = False,
    as_json: o.AsJson = False,
) -> None:
    """Train one agent. Repeat the command to resume, which unpickles the checkpoint."""
    name, posed = o.problem_of(locals(), _DEFAULT_TASK)
    changes = o.settings_of(settings)
    mark = (track, changes, posed.spec if trace else None)
    out = out or o.default_folder(f"{agent}-{name}-seed{seed}", steps, *mark)
    with output.progress("steps") as update:

        def progress(used: int, gap: float | None) -> None:
            kind = "gap" if cached_solution(posed).exact else "gap to the bound"
            update(
                used, steps, f"step {used:,}" + ("" if gap is None else f": {kind} {percent(gap)}")
            )

        _, result = aoi_training.train(
            {name: posed},
            agent,
            steps=steps,
            seed=seed,
            track=track,
            settings=changes,
            out=out,
            curve=curve,
            tensorboard=tensorboard,
            progress=progress,
        )
    tables.one_run(result, out, as_json)


def evaluate(
    folder: Annotated[Path, Argument(metavar="DIR", help="A run's folder.")],
    as_json: o.AsJson = False,
) -> None:
    """Score a saved run's policy. Nothing is unpickled."""
    tables.one_run(aoi_training.evaluate_run(folder), folder, as_json)


def report(
    sources: Annotated[
        list[Path] | None, Argument(metavar="[DIR]...", help="Folders of runs, or results files.")
    ] = None,
    baselines: Annotated[bool, Option("--baselines", help="Add the published baselines.")] = False,
    out: Annotated[
        Path | None, Option(help="A folder, or a page's name. [default: the only DIR, or report/]")
    ] = None,
    as_json: o.AsJson = False,
) -> None:
    """Merge saved results into one HTML page, with CSV, LaTeX and PDF beside it."""
    sources = sources or []
    results = aoi_training.load_results(*sources, baselines=baselines)
    in_place = len(sources) == 1 and sources[0].is_dir()
    page = aoi_training.report(results, out or (sources[0] if in_place else "report"))
    counts = {"runs": len(results.runs), "failed": len(results.failed)}
    written = counts | {"report": str(page), "csv": str(page.with_suffix(".csv"))}
    written |= {"latex": str(page.with_suffix(".tex")), "figures": str(figures_folder(page))}
    if as_json:
        return output.document(written)
    output.facts(written.items())


@contextmanager
def _sweep_progress() -> Iterator[sweep.Progress]:
    with output.progress("runs") as update:

        def progress(done: int, total: int, run: Result | None) -> None:
            if run is None:
                kept = f"; {done} are kept from before" if done else ""
                news = f"{total - done} runs to do{kept}"
            else:
                outcome = (
                    f"FAILED, {run.error}" if run.error else f"{run.gap_name} {percent(run.gap)}"
                )
                news = f"[{done}/{total}] {run.task}, {run.label}, seed {run.seed}: {outcome}"
            update(done, total, news)

        yield progress


def _exit_if_failed(results: Results, out: Path) -> None:
    if results.failed:
        output.note(
            f"{len(results.failed)} of {len(results.runs)} runs failed; each has a traceback.txt "
            f"under {out / 'runs'}, and the same command tries them again"
        )
        raise Exit(1)
