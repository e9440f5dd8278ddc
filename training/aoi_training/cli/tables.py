"""Results, as the terminal shows them."""

import math
from pathlib import Path

import numpy as np

from aoi_training import Result, Results
from aoi_training.cli import output
from aoi_training.results import summary
from aoi_training.results.summary import percent

_MARKS = {
    "*": "breaks the rate cap; its gap is with the extra wait that meets the cap",
    "~": "is random or keeps state, so its gap is estimated from the regret of its steps",
    "!": "is unranked: it had more to learn from than its budget, as the results say",
}


def one_run(run: Result, folder: Path, as_json: bool) -> None:
    if as_json:
        return output.document(run.row() | {"out": str(folder)})
    broken = (
        None if run.feasible else f"broken by {percent(run.cap_violation)}; the gap allows for it"
    )
    by_regret = f" by regret, 95% within {percent(run.gap_low)} to {percent(run.gap_high)}"
    output.facts([
        ("task", run.task),
        ("agent", f"{run.label}, seed {run.seed}, {summary.setting(run.track, run.steps)}"),
        ("average penalty", f"{run.average_penalty:.7g}"),
        ("optimum", f"{run.optimum:.7g}"),
        ("gap", percent(run.gap) + (by_regret if run.method == "regret" else "")),
        ("unranked", run.unranked),
        ("training regret", None if math.isnan(run.regret) else f"{run.regret:.4g}"),
        ("update rate", f"{1 / run.mean_interval:.4g}"),
        ("rate cap", broken),
        ("seconds", f"{run.seconds:.1f}"),
        ("folder", folder),
    ])  # fmt: skip


def by_agent(results: Results) -> None:
    """For one task: each agent's medians over seeds."""
    rows = []
    for (label, track, _), runs in summary.series(results.runs).items():
        gaps = summary.gaps(runs)
        low, high = percent(gaps.min()), percent(gaps.max())
        rows.append([
            label,
            track,
            f"{summary.median_of(runs, 'average_penalty'):.6g}",
            _gap(runs),
            "" if low == high else f"{low} to {high}",
            f"{1 / summary.median_of(runs, 'mean_interval'):.4g}",
            f"{summary.median_of(runs, 'seconds'):.1f}",
        ])  # fmt: skip
    output.say()
    header = ["agent", "track", "average penalty", "gap", "over seeds", "update rate", "seconds"]
    output.table(header, ([cell if cell != "nan" else "-" for cell in row] for row in rows), 2)
    _footnote(results)


def by_task(results: Results) -> None:
    """Each agent's median gap on each task."""
    agents = summary.series(results.runs)
    cells = summary.grouped(results.runs, lambda run: (run.task, run.label))
    rows = [[task, *(_gap(cells[task, label]) for label, *_ in agents)] for task in results.tasks]
    tracks = ["(track)", *(track for _, track, _ in agents)]
    output.table(["median gap", *(label for label, *_ in agents)], [tracks, *rows])
    _footnote(results)


def _gap(runs: list[Result]) -> str:
    failed = sum(bool(run.error) for run in runs)
    applies = {
        "*": summary.median_of(runs, "cap_violation") > 0,
        "~": any(run.method == "regret" for run in runs),
        "!": any(run.unranked for run in runs),
    }
    mark = "".join(mark for mark in _MARKS if applies[mark])
    gap = percent(float(np.median(summary.gaps(runs)))) + mark
    return "failed" if failed == len(runs) else f"{gap} ({failed} failed)" if failed else gap


def _footnote(results: Results) -> None:
    cells = summary.grouped(results.runs, lambda run: (run.task, run.label))
    for mark, meaning in _MARKS.items():
        if any(mark in _gap(runs) for runs in cells.values()):
            output.say(f"{mark} {meaning}")
    output.say()
