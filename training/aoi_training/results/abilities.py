"""What each agent is good and bad at: its gap on the tasks that test each ability."""

from dataclasses import dataclass

from aoi_agents.registry import REFERENCE
from aoi_gym import task
from aoi_gym.experiment_api import ABILITIES
from aoi_training.results import stats, summary
from aoi_training.results.records import Result, Results


@dataclass(frozen=True)
class Ability:
    name: str
    tasks: list[str]  # those of its tasks that the results have
    against: str

    @property
    def title(self) -> str:
        return self.name if self.against == "optimum" else f"{self.name} (to a bound)"


@dataclass(frozen=True)
class Cell:
    gap: float  # the interquartile mean
    missing: list[str]  # the ability's tasks that this agent did not run

    def __str__(self) -> str:
        return summary.percent(self.gap) + ("+" if self.missing else "")


@dataclass(frozen=True)
class Row:
    """One agent, on one track with one budget."""

    label: str
    track: str
    steps: int
    seeds: int  # on the task with the fewest
    cells: list[Cell | None]


@dataclass(frozen=True)
class Profile:
    abilities: list[Ability]  # those with exact gaps first
    rows: list[Row]  # the learners first
    untagged: list[str]  # tasks that test no named ability, such as the user's own

    def name_of(self, row: Row) -> str:
        """With its track and budget, where those are not the first row's."""
        if row.track == REFERENCE or (row.track, row.steps) == (
            self.rows[0].track,
            self.rows[0].steps,
        ):
            return row.label
        return f"{row.label} ({summary.setting(row.track, row.steps)})"


def profile(results: Results) -> Profile:
    """Unranked runs and the oracle are left out."""
    runs = [run for run in results.runs if run.label != "oracle" and not run.unranked]
    ran = {run.task for run in runs}
    ours = {
        name
        for name in ran & set().union(*ABILITIES.values())
        if results.tasks[name].problem == task(name).in_words()  # and no namesake
    }
    found = [(name, [one for one in tasks if one in ours]) for name, tasks in ABILITIES.items()]
    abilities = [Ability(name, own, results.tasks[own[0]].against) for name, own in found if own]
    rows = [
        Row(*key, _least_seeds(own), [_cell(one, own) for one in abilities])
        for key, own in summary.series(run for run in runs if run.task in ours).items()
    ]
    rows.sort(key=lambda row: (row.track == REFERENCE, row.track, -row.steps, _order(row)))
    return Profile(abilities, rows, sorted(ran - ours))


def _least_seeds(runs: list[Result]) -> int:
    return min(map(len, summary.grouped(runs, lambda run: run.task).values()))


def _cell(ability: Ability, runs: list[Result]) -> Cell | None:
    own = [run for run in runs if run.task in ability.tasks]
    if not own:
        return None
    missing = [name for name in ability.tasks if all(run.task != name for run in own)]
    return Cell(stats.interquartile_mean(summary.table(own)).value, missing)


def _order(row: Row) -> tuple[list[bool], float]:
    """Agents that ran the same abilities stand together, the best first."""
    gaps = sorted(cell.gap for cell in row.cells if cell)
    return [cell is None for cell in row.cells], gaps[len(gaps) // 2]
