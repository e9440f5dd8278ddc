"""The table that shows what each agent is good and bad at.

Each built-in task tests one or more abilities, such as coping with noise or planning ahead. The
table has a row for each agent and a column for each ability, and a cell holds the interquartile
mean gap on the tasks that test that ability. A run's gap is its relative excess over the optimum.
"""

from dataclasses import dataclass

from aoi_agents.registry import REFERENCE
from aoi_gym import task
from aoi_gym.experiment_api import ABILITIES
from aoi_training.results import stats, summary
from aoi_training.results.records import Result, Results
from aoi_training.results.task_record import digest_of


@dataclass(frozen=True)
class Ability:
    """A column of the table.

    Attributes:
        name: What is tested, such as "noise".
        tasks: The tasks in the results that test this ability.
        against: What the gaps are measured against, "optimum" or "bound".
    """

    name: str
    tasks: list[str]
    against: str

    @property
    def title(self) -> str:
        """The column's heading."""
        return self.name if self.against == "optimum" else f"{self.name} (to a bound)"


@dataclass(frozen=True)
class AbilityScore:
    """One agent's interquartile mean gap for an ability, and the tasks that it did not run."""

    gap: float
    missing: list[str]

    def __str__(self) -> str:
        return summary.percent(self.gap) + ("+" if self.missing else "")


@dataclass(frozen=True)
class AgentRow:
    """The scores of one agent, on one track with one budget.

    Attributes:
        label: The agent's label.
        track: The track of its runs.
        steps: The budget of its runs.
        seeds: The number of its seeds on the task where it has the fewest.
        scores: A score for each ability, or None where it ran none of the tasks.
    """

    label: str
    track: str
    steps: int
    seeds: int
    scores: list[AbilityScore | None]

    @property
    def missing(self) -> list[str]:
        """The tasks that the agent did not run, of the abilities for which it has a score."""
        return list(dict.fromkeys(name for one in self.scores if one for name in one.missing))


@dataclass(frozen=True)
class AbilityTable:
    """Agents against abilities.

    Attributes:
        abilities: The columns.
        rows: The learners, and then the reference policies.
        untagged: The tasks that are left out because they test no named ability, such as a user's.
    """

    abilities: list[Ability]
    rows: list[AgentRow]
    untagged: list[str]

    def setting_of(self, row: AgentRow) -> str:
        """Describe a learner's track and budget in brackets, if they are not the first row's."""
        first = self.rows[0]
        if row.track == REFERENCE or (row.track, row.steps) == (first.track, first.steps):
            return ""
        return f" ({summary.setting(row.track, row.steps)})"


def ability_table(results: Results) -> AbilityTable:
    """Build the table from all runs, except the oracle's and any that exceeded their budget."""
    runs = [run for run in results.runs if run.label != "oracle" and not run.unranked]
    all_tasks = {run.task for run in runs}
    # A user's own problem may have the name of a built-in task, so the digests must match too.
    tagged = {
        name
        for name in all_tasks & set().union(*ABILITIES.values())
        if results.tasks[name].digest == digest_of(task(name))
    }
    abilities = []
    for name, tasks in ABILITIES.items():
        for against in ("optimum", "bound"):  # The two kinds of gap are never pooled.
            present = [
                one for one in tasks if one in tagged and results.tasks[one].against == against
            ]
            if present:
                abilities.append(Ability(name, present, against))
    rows = []
    for key, group in summary.series(run for run in runs if run.task in tagged).items():
        scores = [_score(ability, group) for ability in abilities]
        rows.append(AgentRow(*key, summary.fewest_seeds(group), scores))
    return AbilityTable(abilities, sorted(rows, key=_row_order), sorted(all_tasks - tagged))


def _score(ability: Ability, agent_runs: list[Result]) -> AbilityScore | None:
    runs = [run for run in agent_runs if run.task in ability.tasks]
    if not runs:
        return None
    missing = [name for name in ability.tasks if all(run.task != name for run in runs)]
    return AbilityScore(stats.interquartile_mean(summary.table(runs)).value, missing)


def _row_order(row: AgentRow) -> tuple[object, ...]:
    """Sort rows by track, budget and the columns that they fill, and then with the best first."""
    gaps = sorted(score.gap for score in row.scores if score)
    empty_columns = [score is None for score in row.scores]
    median_gap = gaps[len(gaps) // 2]
    return row.track == REFERENCE, row.track, -row.steps, empty_columns, median_gap
