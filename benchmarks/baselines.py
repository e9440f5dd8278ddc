"""Write the tables of docs/baselines.md from the published results.

Each table stands in the page between two comments, `<!-- table NAME -->` and `<!-- end -->`. Run
this script after the baselines have changed, and it replaces whatever is between them. With
`--check` it changes nothing, and fails if the page is out of date.
"""

import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from aoi_gym.problems.tasks import DISJOINT_SUITES, TASKS
from aoi_training import Result, load_results
from aoi_training.reporting.boards import Entry, boards, sections
from aoi_training.results import summary
from aoi_training.results.summary import percent

PAGE = Path(__file__).parents[1] / "docs/baselines.md"
MARKED_TABLE = re.compile(r"(<!-- table ([\w-]+) -->\n).*?(<!-- end -->)", re.DOTALL)


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Format rows of text as a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def leaderboard_row(entry: Entry) -> list[str]:
    """Return an agent's row. The usual budget of 100,000 steps goes without saying."""
    setting = entry.setting.replace(" track", "").removesuffix(", 100,000 steps")
    mean, spread = entry.interquartile_mean, summary.spread_in_words(entry.interquartile_mean)
    return [
        f"`{entry.label}`",
        "reference" if entry.is_reference else f"{setting}, {summary.counted(entry.seeds, 'seed')}",
        percent(mean.value) + (f" ({spread})" if spread else ""),
        f"{percent(entry.worst_median)} ({entry.worst_task})",
    ]


def leaderboard(runs: list[Result], suite: str) -> str:
    """Rank the agents that ran a whole suite, with each track and budget after the one before."""
    rows: dict[str, list[str]] = {}
    title = suite
    for section in sections([run for run in runs if run.task in DISJOINT_SUITES[suite]]).values():
        for board in boards(section):
            if board.title.startswith(f"{suite} suite"):
                title = board.title
                rows |= {entry.label: leaderboard_row(entry) for entry in board.entries}
    rows.pop("oracle", None)
    header = [title.capitalize(), "Track, seeds", "Interquartile mean gap", "Worst task's median"]
    return markdown_table(header, rows.values())


def by_task(runs: list[Result], tasks: Sequence[str], field: str = "gap") -> str:
    """Tabulate each learner's median of a field on some tasks, with its range over the seeds."""
    learning = [run for run in runs if run.task in tasks and run.track != "reference"]
    rows = []
    for label, agent_runs in summary.grouped(learning, lambda run: run.label).items():
        groups = summary.grouped(agent_runs, lambda run: run.task)
        cells = [median_and_range(groups[task], field) if task in groups else "" for task in tasks]
        rows.append([f"`{label}`", str(summary.fewest_seeds(agent_runs)), *cells])
    return markdown_table(["Agent", "Seeds", *tasks], rows)


def median_and_range(runs: list[Result], field: str) -> str:
    """Format a field as its median, above its range in brackets."""
    values = [getattr(run, field) for run in runs]
    median, low, high = map(percent, (summary.median_of(runs, field), min(values), max(values)))
    return median if low == high else f"{median}<br>({low} to {high})"


def tables(runs: list[Result]) -> dict[str, str]:
    """Return each table by its name: "SUITE" and "SUITE-tasks" for each suite, and "rate-cap"."""
    found: dict[str, str] = {}
    for suite, tasks in DISJOINT_SUITES.items():
        if any(run.task in tasks for run in runs):
            found |= {suite: leaderboard(runs, suite), f"{suite}-tasks": by_task(runs, tasks)}
    capped = [name for name, keywords in TASKS.items() if keywords.get("max_rate")]
    return found | {"rate-cap": by_task(runs, capped, "cap_violation")}


def main() -> None:
    """Bring the page up to date, or with `--check` say whether it is."""
    found = tables(load_results(baselines=True).runs)
    page = PAGE.read_text("utf-8")
    if missing := found.keys() - {match[2] for match in MARKED_TABLE.finditer(page)}:
        sys.exit(f"{PAGE} has no place for these tables: {', '.join(sorted(missing))}")
    updated = MARKED_TABLE.sub(lambda match: f"{match[1]}\n{found[match[2]]}\n{match[3]}", page)
    if "--check" not in sys.argv:
        PAGE.write_text(updated, "utf-8")
    elif updated != page:
        sys.exit(f"{PAGE} is out of date; run python benchmarks/baselines.py")


if __name__ == "__main__":
    main()
