"""Two jobs against one, and a report on thousands of runs."""

import subprocess
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from measure import finish, peak_megabytes, seconds, show

from aoi_gym.problems.tasks import SUITES
from aoi_training import bench, load_results, report


def write_runs(folder: Path, count: int) -> None:
    """A sweep's folder, with the published blind runs copied under new seeds."""
    published = load_results(baselines=True)
    runs = [run for run in published.runs if run.track == "blind" and run.task in SUITES["all"]]
    for n in range(count):
        run = runs[n % len(runs)]
        run = replace(run, seed=run.seed + 10 * (n // len(runs)))
        one = replace(published, runs=[run], tasks={run.task: published.tasks[run.task]})
        one.settings = {run.settings_key: published.settings[run.settings_key]}
        one.save(folder / "runs" / run.task / run.agent / f"seed-{run.seed}" / "result.json")


def report_in_new_process(count: int) -> list[float]:
    with TemporaryDirectory() as folder:
        write_runs(Path(folder), count)
        printed = subprocess.check_output([sys.executable, __file__, folder])
    return [float(word) for word in printed.split()]


if __name__ == "__main__" and sys.argv[1:]:
    print(seconds(lambda: report(load_results(sys.argv[1]), sys.argv[1])), peak_megabytes())
elif __name__ == "__main__":
    sweep = partial(bench, "core", ["ppo"], seeds=2)
    one, two = seconds(partial(sweep, jobs=1)), seconds(partial(sweep, jobs=2))
    show("16 runs of ppo with one job, seconds", one)
    show("  with two jobs, times as fast", one / two, least=1.7)
    measured = {count: report_in_new_process(count) for count in (1250, 5000)}
    for count, (taken, megabytes) in measured.items():
        show(f"a report on {count:,} runs, seconds", taken, most=20)
        show("  peak MB", megabytes)
    show("time for four times the runs", measured[5000][0] / measured[1250][0], most=4.4)
    show("memory for four times the runs", measured[5000][1] / measured[1250][1], most=4.4)
    finish()
