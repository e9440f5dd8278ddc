"""Measure how much a second core speeds up a sweep, and how a report scales with its runs."""

import subprocess
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from measure import finish, peak_megabytes, seconds, show

from aoi_gym.problems.tasks import SUITES
from aoi_training import bench, load_results, report

PUBLISHED_SEEDS = 10


def write_runs(folder: Path, count: int) -> None:
    """Fill a sweep's folder with copies of the published blind runs, under new seeds."""
    published = load_results(baselines=True)
    runs = [run for run in published.runs if run.track == "blind" and run.task in SUITES["all"]]
    for number in range(count):
        copy, position = divmod(number, len(runs))
        run = replace(runs[position], seed=runs[position].seed + PUBLISHED_SEEDS * copy)
        single = replace(
            published,
            runs=[run],
            tasks={run.task: published.tasks[run.task]},
            settings={run.settings_key: published.settings[run.settings_key]},
        )
        single.save(folder / "runs" / run.task / run.agent / f"seed-{run.seed}" / "result.json")


def measure_report(count: int) -> tuple[float, float]:
    """Return the seconds and megabytes of a report, made in a new process to isolate its memory."""
    with TemporaryDirectory() as folder:
        write_runs(Path(folder), count)
        taken, megabytes = subprocess.check_output([sys.executable, __file__, folder]).split()
    return float(taken), float(megabytes)


def main() -> None:
    sweep = partial(bench, "core", ["ppo"], seeds=2)
    one_job, two_jobs = seconds(partial(sweep, jobs=1)), seconds(partial(sweep, jobs=2))
    show("16 runs of ppo with one job, seconds", one_job)
    show("  with two jobs, times as fast", one_job / two_jobs, at_least=1.7)

    measured = {count: measure_report(count) for count in (1250, 5000)}
    for count, (taken, megabytes) in measured.items():
        show(f"a report on {count:,} runs, seconds", taken, at_most=20)
        show("  peak MB", megabytes)
    (few_seconds, few_megabytes), (many_seconds, many_megabytes) = measured.values()
    show("time for four times the runs", many_seconds / few_seconds, at_most=4.4)
    show("memory for four times the runs", many_megabytes / few_megabytes, at_most=4.4)
    finish()


if __name__ == "__main__":
    if len(sys.argv) > 1:  # This is the process that `measure_report` starts.
        print(seconds(lambda: report(load_results(sys.argv[1]), sys.argv[1])), peak_megabytes())
    else:
        main()
