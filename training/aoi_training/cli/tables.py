"""Results, as the terminal shows them."""

import math
from pathlib import Path

import numpy as np

from aoi_training import Result, Results
from aoi_training.cli import output
from aoi_training.results import abilities, summary
from aoi_training.results.summary import percent

_MOST_NOTES = 10  # the results have them all
_MARKS = {
    "*": "breaks the rate cap; its gap is with the extra wait that meets the cap",
    "~": "is estimated from regret: the policy is random or keeps state, or the problem is large",
    "^": "is a gap to a lower bound, so the true gap is at most this",
    "?": "came with a warning, shown below",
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
        (run.against, f"{run.optimum:.7g}"),
        (run.gap_name, percent(run.gap) + (by_regret if run.method == "regret" else "")),
        ("unranked", run.unranked),
        *(("note", note) for note in run.notes),
        ("training regret", None if math.isnan(run.regret) else f"{run.regret:.4g}"),
        ("update rate", f"{1 / run.mean_interval:.4g}" if run.model == "waiting" else None),
        ("rate cap", broken),
        ("seconds", f"{run.seconds:.1f}"),
        ("folder", folder),
    ])  # fmt: skip


def by_agent(results: Results) -> None:
    """For one task: each agent's medians over seeds."""
    rows, has_rate = [], results.runs[0].model == "waiting"
    for (label, track, _), runs in summary.series(results.runs).items():
        gaps = summary.gaps(runs)
        low, high = percent(gaps.min()), percent(gaps.max())
        rows.append([
            label,
            track,
            f"{summary.median_of(runs, 'average_penalty'):.6g}",
            _gap(runs),
            "" if low == high else f"{low} to {high}",
            *([f"{1 / summary.median_of(runs, 'mean_interval'):.4g}"] if has_rate else []),
            f"{summary.median_of(runs, 'seconds'):.1f}",
        ])  # fmt: skip
    output.say()
    header = ["agent", "track", "average penalty", results.runs[0].gap_name, "over seeds"]
    header += ["update rate", "seconds"] if has_rate else ["seconds"]
    output.table(header, ([cell if cell != "nan" else "-" for cell in row] for row in rows), 2)
    _footnote(results)


def by_task(results: Results) -> None:
    """Each agent's median gap on each task."""
    agents = summary.series(results.runs)
    cells = summary.grouped(results.runs, lambda run: (run.task, run.label))
    rows = [
        [task, *(_gap(cells.get((task, label), [])) for label, *_ in agents)]
        for task in results.tasks
    ]
    tracks = ["(track)", *(track for _, track, _ in agents)]
    output.table(["median gap", *(label for label, *_ in agents)], [tracks, *rows])
    _footnote(results)


def by_ability(results: Results) -> None:
    profile = abilities.profile(results)
    if profile.rows:
        rows = [
            [profile.name_of(row), *(str(cell or "") for cell in row.cells)] for row in profile.rows
        ]
        output.table(["gap by ability", *(one.title for one in profile.abilities)], rows)
        if any(cell and cell.missing for row in profile.rows for cell in row.cells):
            output.say("+ ran only some of that ability's tasks")
        output.say()


def _gap(runs: list[Result]) -> str:
    if not runs:
        return ""
    failed = sum(bool(run.error) for run in runs)
    applies = {
        "*": summary.median_of(runs, "cap_violation") > 0,
        "~": any(run.method == "regret" for run in runs),
        "^": runs[0].against == "bound",
        "?": any(run.notes for run in runs),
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
    for (task, label, note), count in list(summary.notes(results.runs).items())[:_MOST_NOTES]:
        output.say(f"  {task}, {label}, {count} seed(s): {note}")
    output.say()
