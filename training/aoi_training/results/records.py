"""The records of results. One format serves a run, a sweep and the published baselines.

The names of the dataclasses' fields are the keys of stored files, so they must not change.
"""

import math
import statistics
from collections import defaultdict
from dataclasses import dataclass, field, fields

from aoi_gym.agent_api import Json
from aoi_gym.experiment_api import files, printable
from aoi_training.results.task_record import TaskRecord

RESULT = "result.json"
"""The name of the file that holds one run's results."""

NEAR = 0.01
"""The gap that a learning curve must reach for `Result.steps_to_1_percent`."""

_MAX_AGENTS_SHOWN = 20


@dataclass(frozen=True)
class Result:
    """The score of one run's final policy, with the facts of its training.

    A run that failed has an `error`, and its scores are NaN.

    Attributes:
        task: The name of the task.
        agent: The name of the agent.
        seed: The run's seed.
        track: "blind" if the price of time in the reward was learned, "priced" if the optimal
            price was given, or "reference" for a policy that is computed and not learned.
        steps: The budget of environment steps.
        overrides: The settings that were given with `--set` or `settings=`.
        error: Why the run failed, or None.
        average_penalty: The long-run average penalty of the final policy.
        optimum: The optimal average penalty, or a lower bound on it if `against` is "bound".
        gap: How far the policy is from optimal, as a fraction. See `aoi_gym.Score`.
        feasible: Whether the policy meets the rate cap.
        mean_interval: The mean time between two sends, or 1 for a slot.
        cap_violation: The update rate divided by `max_rate`, minus 1. It is 0 if the cap is met.
        steps_used: The environment steps that the agent took.
        seconds: The time spent on training, without scoring and saving.
        resumed: Whether the run continued from a checkpoint.
        curve_steps: The step counts at the points of the learning curve.
        curve_gaps: The gaps at those points.
        waits: For pictures, the policy's wait at each observation of the task's record.
        visits: For pictures, the share of the policy's steps at each of those observations.
        method: "integration" if the score is exact, or "regret" if it comes from a rollout.
        gap_low: The lower end of the gap's 95% interval, or the gap itself if it is exact.
        gap_high: The upper end of that interval.
        regret: The regret summed over all the steps of training, in penalty times time.
        free_delays: How many delays the agent saw at resets, which cost it no step.
        unranked: How the run saw more of the environment than its budget allows, or None if it
            did not. Leaderboards list such a run without a rank.
        preset: Which of the agent's sets of default settings was used, such as "scheduling". The
            first set is called "".
        against: "optimum", or "bound" if the problem is too large to solve exactly.
        notes: The warnings that came with the score.
        release: The version of aoi-gym that made the run.
        model: "waiting" or "scheduling".
        ages: For pictures, the mean age of each source in the task's record.
        shares: For pictures, the share of slots in which each of those sources sends.
        picks: For pictures, the decision at each observation of the task's record, as an index
            into that record's `choices`.
        jumps: For pictures, the delay, the wait before and the wait after each jump of the waits.
        published: Whether the run is one of the published baselines.
        code_version: A short hash of the code of a user's own agent. It is "" for a built-in
            agent, and for a run from a release that did not record it.
        logged: The series that the agent recorded with `TrainingEnv.log`, and the blind track's
            learned "price". Each name has a list of (steps, value) pairs.
        metrics: In a study, the summary of a rollout from which any metric can be read. It is
            empty if the stored policy gives the metrics exactly.

    Example:
        >>> _, result = aoi_training.train("TwoState", "zero-wait")
        >>> result.agent, round(result.average_penalty, 4), f"{result.gap:.1%}"
        ('zero-wait', 2.4, '23.3%')
    """

    # The fields that the repr leaves out are also left out of `row`.
    task: str
    agent: str
    seed: int
    track: str
    steps: int
    overrides: Json = field(default_factory=dict)
    error: str | None = None
    average_penalty: float = math.nan
    optimum: float = math.nan
    gap: float = math.nan
    feasible: bool = False
    mean_interval: float = math.nan
    cap_violation: float = math.nan
    steps_used: int = 0
    seconds: float = math.nan
    resumed: bool = False
    curve_steps: list[int] = field(default_factory=list, repr=False)
    curve_gaps: list[float] = field(default_factory=list, repr=False)
    waits: list[float] = field(default_factory=list, repr=False)
    visits: list[float] = field(default_factory=list, repr=False)
    method: str = "integration"
    gap_low: float = math.nan
    gap_high: float = math.nan
    regret: float = math.nan
    free_delays: int = 0
    unranked: str | None = None
    preset: str = field(default="", repr=False)
    against: str = "optimum"
    notes: list[str] = field(default_factory=list)
    release: str = ""
    model: str = field(default="waiting", repr=False)
    ages: list[float] = field(default_factory=list, repr=False)
    shares: list[float] = field(default_factory=list, repr=False)
    picks: list[int] = field(default_factory=list, repr=False)
    jumps: list[list[float]] = field(default_factory=list, repr=False)
    published: bool = field(default=False, repr=False)
    code_version: str = field(default="", repr=False)
    logged: dict[str, list[tuple[int, float]]] = field(default_factory=dict, repr=False)
    metrics: Json = field(default_factory=dict, repr=False)

    @property
    def gap_name(self) -> str:
        """What to call the gap in a table: "gap", or "gap to the bound"."""
        return "gap" if self.against == "optimum" else "gap to the bound"

    @property
    def label(self) -> str:
        """The agent's name, followed by any overrides, as in "ppo (gamma=0.9)"."""
        changes = ", ".join(f"{key}={value}" for key, value in sorted(self.overrides.items()))
        return f"{self.agent} ({changes})" if changes else self.agent

    @property
    def settings_key(self) -> str:
        """The key under which `Results.settings` holds this run's settings."""
        return f"{self.label}, {self.preset} preset" if self.preset else self.label

    @property
    def steps_to_1_percent(self) -> int | None:
        """The step count at which the learning curve first has a gap within 1%, or None."""
        curve = zip(self.curve_steps, self.curve_gaps, strict=True)
        return next((steps for steps, gap in curve if gap <= NEAR), None)

    def row(self) -> Json:
        """Return the result in the form that `--json` and the CSV files give.

        Returns:
            A dictionary of the fields, without the curves and the data for pictures. It also has
            "status" ("ok" or "failed"), "update_rate" and "steps_to_1_percent".
        """
        shown = {one.name: getattr(self, one.name) for one in fields(self) if one.repr}
        return shown | {
            "status": "failed" if self.error else "ok",
            "update_rate": 1 / self.mean_interval,
            "steps_to_1_percent": self.steps_to_1_percent,
            "code_version": self.code_version,
        }


@dataclass
class Results:
    """The results of many runs, with what is needed to draw them and to say what made them.

    Attributes:
        runs: A `Result` for each run.
        tasks: For each task's name, a record of its problem and its optimum.
        settings: The settings of each agent, under the `settings_key` of its runs.
        commands: The command lines that made the runs.
        versions: Each set of library versions that made some of the runs.

    Example:
        >>> results = aoi_training.load_results(baselines=True)
        >>> results.failed, "TwoState" in results.tasks
        ([], True)
    """

    runs: list[Result] = field(default_factory=list)
    tasks: dict[str, TaskRecord] = field(default_factory=dict, repr=False)
    settings: dict[str, Json] = field(default_factory=dict, repr=False)
    commands: list[str] = field(default_factory=list, repr=False)
    versions: list[dict[str, str]] = field(default_factory=list, repr=False)

    def __repr__(self) -> str:
        """Summarise each agent in one line, so that thousands of runs still fit on a screen."""
        failed = f", {len(self.failed)} failed" if self.failed else ""
        lines = [f"Results: {len(self.runs):,} runs on {len(self.tasks)} tasks{failed}"]
        gaps_by_agent = defaultdict(list)
        for run in self.runs:
            gap = math.inf if math.isnan(run.gap) else run.gap
            gaps_by_agent[run.label, run.track, run.gap_name].append(gap)
        for (label, track, gap_name), gaps in list(gaps_by_agent.items())[:_MAX_AGENTS_SHOWN]:
            name = f"{printable(label)[:40]} ({track})"
            median = statistics.median(gaps)
            lines.append(f"  {name:28} median {gap_name} {median:z9.3%} of {len(gaps):,}")
        if len(gaps_by_agent) > _MAX_AGENTS_SHOWN:
            lines.append(f"  and {len(gaps_by_agent) - _MAX_AGENTS_SHOWN:,} more agents")
        return "\n".join(lines)

    @property
    def failed(self) -> list[Result]:
        """The runs that ended with an error."""
        return [run for run in self.runs if run.error]

    def rows(self) -> list[Json]:
        """Return the runs as a table.

        Returns:
            The `Result.row` of each run, ready for `pandas.DataFrame`.
        """
        return [run.row() for run in self.runs]

    def save(self, path: files.PathLike) -> None:
        """Write everything to one JSON file, which `load_results` and `aoi-gym report` can read.

        Args:
            path: The file to write.

        Raises:
            InputError: If the file cannot be written.
        """
        tasks = {name: vars(task) for name, task in self.tasks.items()}
        runs = [vars(run) for run in self.runs]
        body = {one.name: getattr(self, one.name) for one in fields(Results)}
        files.write_document(path, "results", body | {"tasks": tasks, "runs": runs})

    def save_csv(self, path: files.PathLike) -> None:
        """Write the `rows` to a CSV file.

        Args:
            path: The file to write.

        Raises:
            InputError: If the file cannot be written.
        """
        rows = self.rows()
        for row in rows:
            row["overrides"] = files.strict_json(row["overrides"]) if row["overrides"] else ""
            row["notes"] = "; ".join(row["notes"])
        files.write_atomically(path, files.csv_table(rows[0], (row.values() for row in rows)))


def extend(results: Results, more: Results) -> None:
    """Add `more` to `results` in place. The caller must know that no names clash."""
    results.runs += more.runs
    results.tasks |= more.tasks
    for key, settings in more.settings.items():
        # Two versions of an agent's code may each have a setting that the other lacks.
        results.settings[key] = results.settings.get(key, {}) | settings
    results.commands += [one for one in more.commands if one not in results.commands]
    results.versions += [one for one in more.versions if one not in results.versions]
