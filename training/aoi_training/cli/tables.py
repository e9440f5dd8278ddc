"""Print results as tables in the terminal.

A gap is how far a policy's average penalty is above the optimum, in percent.
"""

import math
from pathlib import Path

from aoi_training import Result, Results
from aoi_training.cli import output
from aoi_training.results import summary
from aoi_training.results.abilities import ability_table
from aoi_training.results.stats import MIN_SEEDS
from aoi_training.results.summary import TaskSummary, percent

_MAX_NOTES = 10  # The stored results have all the warnings.
_MARKS = {
    "*": "breaks the rate cap; its gap is measured after adding enough wait to meet the cap",
    "~": "comes from a simulation: the policy is random or has a memory, or the problem is large",
    "^": "is a gap to a lower bound on the optimum, and not to the optimum itself",
    "?": "came with a warning, shown below",
    "!": "is unranked: it saw more of the environment than its budget of steps allows",
}


def one_run(run: Result, folder: Path, as_json: bool) -> None:
    """Print the result of a single run."""
    if as_json:
        return output.document(run.row() | {"out": str(folder)})
    gap = percent(run.gap)
    if run.method == "regret":
        gap += f" by simulation, 95% interval {percent(run.gap_low)} to {percent(run.gap_high)}"
    broken_cap = (
        f"broken by {percent(run.cap_violation)}; "
        "the gap is measured after adding enough wait to meet it"
    )
    is_waiting_problem = run.model == "waiting"
    output.facts([
        ("task", run.task),
        ("agent", f"{run.label}, seed {run.seed}, {summary.setting(run.track, run.steps)}"),
        ("average penalty", f"{run.average_penalty:.7g}"),
        (run.against, f"{run.optimum:.7g}"),  # This row is called "optimum" or "bound".
        (run.gap_name, gap),
        ("unranked", run.unranked),
        *(("note", note) for note in run.notes),
        ("training regret", None if math.isnan(run.regret) else f"{run.regret:.4g}"),
        ("update rate", f"{1 / run.mean_interval:.4g}" if is_waiting_problem else None),
        ("rate cap", None if run.feasible else broken_cap),
        ("seconds", f"{run.seconds:.1f}"),
        ("folder", folder),
    ])  # fmt: skip


def by_agent(results: Results) -> None:
    """Print each agent's medians over its seeds, for results that have one task."""
    rows = []
    for (label, track, _), runs in summary.series(results.runs).items():
        cell = TaskSummary.of(runs)
        row = {
            "agent": label,
            "track": track,
            "average penalty": _number(summary.median_of(runs, "average_penalty"), ".6g"),
            runs[0].gap_name: _marked_gap(runs),
            "range over seeds": cell.range_in_words,
            "seeds": "" if cell.is_reference else str(cell.seeds),
        }
        if runs[0].model == "waiting":
            row["update rate"] = _number(1 / summary.median_of(runs, "mean_interval"), ".4g")
        row["seconds"] = _number(summary.median_of(runs, "seconds"), ".1f")
        rows.append(row)
    output.say()
    columns = [title for title in rows[0] if any(row[title] for row in rows)]
    output.table(columns, [[row[title] for title in columns] for row in rows], text_columns=2)
    _footnotes(results)


def by_task(results: Results) -> None:
    """Print each agent's median gap on each task, above its range and its number of seeds."""
    agents = summary.series(results.runs)
    runs_by_task = [summary.grouped(runs, lambda run: run.task) for runs in agents.values()]
    rows = [["(track)", *(track for _, track, _ in agents)]]
    for task in results.tasks:
        columns = [agent_runs.get(task) for agent_runs in runs_by_task]
        cells = [TaskSummary.of(runs) if runs else None for runs in columns]
        rows.append([task, *(_marked_gap(runs) if runs else "" for runs in columns)])
        ranges = [cell.range_in_words if cell else "" for cell in cells]
        seeds = [str(cell.seeds) if cell and not cell.is_reference else "" for cell in cells]
        rows += [row for row in (["  range", *ranges], ["  seeds", *seeds]) if any(row[1:])]
    output.table(["median gap", *(label for label, *_ in agents)], rows)
    _footnotes(results)


def by_ability(results: Results) -> None:
    """Print each agent's gap on the tasks that test each ability, if any task tests one."""
    table = ability_table(results)
    if not table.rows:
        return
    rows = [
        [row.label + table.setting_of(row), *(str(score or "") for score in row.scores)]
        for row in table.rows
    ]
    output.table(["gap by ability", *(ability.title for ability in table.abilities)], rows)
    if any(row.missing for row in table.rows):  # `AbilityScore` writes a "+" after such a gap.
        output.say("+ ran only some of that ability's tasks")
    output.say()


def _number(value: float, spec: str) -> str:
    return "-" if math.isnan(value) else format(value, spec)


def _marks(runs: list[Result]) -> str:
    """Return the footnote marks that apply to one agent's runs on one task."""
    cell = TaskSummary.of(runs)
    applies = {
        "*": cell.violation > 0,
        "~": cell.by_regret,
        "^": runs[0].against == "bound",
        "?": cell.has_notes,
        "!": cell.unranked,
    }
    return "".join(mark for mark in _MARKS if applies[mark])


def _marked_gap(runs: list[Result]) -> str:
    """Format the median gap with its footnote marks, and the number of failed runs."""
    cell = TaskSummary.of(runs)
    if cell.failed == cell.seeds:
        return "failed"
    failures = f" ({cell.failed} failed)" if cell.failed else ""
    return percent(cell.median) + _marks(runs) + failures


def _footnotes(results: Results) -> None:
    """Explain the marks that a table used, and print the scores' warnings."""
    groups = summary.grouped(
        results.runs, lambda run: (run.task, run.label, run.track, run.steps)
    ).values()
    used = "".join(_marks(runs) for runs in groups if not all(run.error for run in runs))
    for mark, meaning in _MARKS.items():
        if mark in used:
            output.say(f"{mark} {meaning}")
    notes = list(summary.notes(results.runs).items())
    for (task, label, note), count in notes[:_MAX_NOTES]:
        output.say(f"  {task}, {label}, {summary.counted(count, 'seed')}: {note}")
    if omitted := len(notes[_MAX_NOTES:]):
        output.say(f"  and {summary.counted(omitted, 'more warning')}, which the results file has")
    cells = map(TaskSummary.of, groups)
    if any(not cell.is_reference and cell.seeds < MIN_SEEDS for cell in cells):
        output.say(f"Fewer than {MIN_SEEDS} seeds give only a range, and cannot rank learners.")
    output.say()
