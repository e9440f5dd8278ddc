"""The tables of docs/baselines.md, from the published results."""

from collections.abc import Iterable

from aoi_gym.tasks import SUITES, TASKS
from aoi_training import Result, load_results
from aoi_training.reporting.boards import boards, sections
from aoi_training.results import summary
from aoi_training.results.summary import amount, percent


def table(header: list[str], rows: Iterable[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def leaderboards(runs: list[Result]) -> Iterable[str]:
    rows: dict[str, list[list[str]]] = {}
    for setting, own in sections(runs).items():
        for board in boards(own):
            for entry in board.entries:
                if entry.label == "oracle" or (entry.is_reference and "blind" not in setting):
                    continue
                mean, low, high = map(percent, entry.interquartile_mean)
                rows.setdefault(board.title, []).append([
                    f"`{entry.label}`",
                    "reference" if entry.is_reference else setting.replace(" track", ""),
                    mean if low == high else f"{mean} ({low} to {high})",
                    f"{percent(entry.worst_median)} ({entry.worst_task})",
                ])  # fmt: skip
    for title, lines in rows.items():
        header = ["Track, budget", "Interquartile mean gap (95% interval)", "Worst task's median"]
        yield table([title.capitalize(), *header], lines)


def medians(
    runs: list[Result], title: str, field: str, tasks: Iterable[str], agents: list[str]
) -> str:
    cells = summary.grouped(runs, lambda run: (run.task, run.agent))
    shown = amount if field == "regret" else percent

    def cell(task: str, agent: str) -> str:
        return shown(summary.median_of(cells[task, agent], field)) if (task, agent) in cells else ""

    return table(
        [title, *agents], ([task, *(cell(task, agent) for agent in agents)] for task in tasks)
    )


if __name__ == "__main__":
    published = load_results(baselines=True).runs
    learners = ["structured", "ppo", "apo", "a2c", "sac", "rvi-sac", "td3", "ddpg", "robbins-monro"]
    others = ["ppo-stock", "sac-stock", "best-threshold", "best-constant", "myopic", "zero-wait"]
    capped = [name for name, task in TASKS.items() if task["max_rate"]]
    print(
        *leaderboards(published),
        medians(published, "Median gap", "gap", TASKS, learners),
        medians(published, "Median gap", "gap", TASKS, others),
        medians(published, "Median rate over the cap", "cap_violation", capped, learners),
        medians(
            published,
            "Median regret",
            "regret",
            ["TwoState", "LogNormal", *SUITES["stateful"]],
            learners,
        ),
        sep="\n",
        end="",
    )
