"""The `bench` command, and what every command that runs a sweep prints along the way."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from typer import Exit

import aoi_training
from aoi_training import Result, Results
from aoi_training.cli import options as o
from aoi_training.cli import output, tables
from aoi_training.results import summary
from aoi_training.run.job import BENCH_AGENTS, STEPS
from aoi_training.sweeps import sweep

_BENCH_DEFAULT = ",".join(BENCH_AGENTS)


def bench(
    suite: o.Suite = None,
    tasks: o.Tasks = None,
    agents: o.Agents = _BENCH_DEFAULT,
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
    """Run every agent on every task with every seed.

    Finished runs are kept, so you can repeat the command to finish the sweep, or to extend it with
    more tasks, agents or seeds.
    """
    chosen = o.tasks_of(suite, tasks)
    overrides = o.settings_of(settings)
    out = out or o.default_folder("bench", steps, track, overrides)
    with sweep_progress("the tasks") as progress:
        results = aoi_training.bench(
            chosen,
            BENCH_AGENTS if agents == _BENCH_DEFAULT else o.names_of(agents),
            seeds=o.seeds_of(first_seed, seeds),
            steps=steps,
            track=track,
            settings=overrides,
            out=out,
            jobs=jobs,
            cluster=cluster,
            timeout=timeout,
            progress=progress,
        )
    if as_json:
        summary_rows = summary.task_rows(results.runs)
        output.document({"out": str(out), "results": results.rows(), "summary": summary_rows})
    else:
        tables.by_task(results)
        tables.by_ability(results)
        command = shlex.join(["aoi-gym", "report", str(out), "--baselines"])
        output.facts([("results", out / sweep.TABLE), ("next", command)])
    exit_if_failed(results, out)


@contextmanager
def sweep_progress(subject: str) -> Iterator[sweep.Progress]:
    """Yield a sweep's `progress` function. Until its first call, the tasks are being solved."""
    with output.progress("runs") as update, output.solving(subject) as stop_solving_notes:

        def progress(done: int, total: int, run: Result | None) -> None:
            if run is None:
                stop_solving_notes()
                kept = f"; {done:,} {'is' if done == 1 else 'are'} kept from before" if done else ""
                update(done, total, f"{summary.counted(total - done, 'run')} to do{kept}")
                return
            outcome = f"{run.gap_name} {summary.percent(run.gap)}"
            outcome = f"FAILED, {run.error}" if run.error else outcome
            line = f"[{done}/{total}] {run.task}, {run.label}, seed {run.seed}: {outcome}"
            update(done, total, line)

        yield progress


def exit_if_failed(results: Results, out: Path) -> None:
    """End the command with status 1 if any run failed."""
    if results.failed:
        output.note(
            f"{len(results.failed)} of {len(results.runs)} runs failed; each has a traceback.txt "
            f"under {out}, and the same command tries them again"
        )
        raise Exit(1)
