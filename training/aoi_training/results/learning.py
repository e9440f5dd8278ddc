"""The values that runs recorded as they learned: the learning curve, and what the agent logged."""

from collections.abc import Iterable

from aoi_gym.experiment_api import files
from aoi_training.results.records import Result
from aoi_training.results.task_record import TaskRecord

_COLUMNS = ("task", "agent", "seed", "steps", "name", "value")


def learning_csv(runs: Iterable[Result]) -> bytes:
    """Return a CSV table with a row for each recorded value. The curve has the name "gap"."""
    rows = []
    for run in runs:
        curve = zip(run.curve_steps, run.curve_gaps, strict=True)
        for name, points in [("gap", curve), *run.logged.items()]:
            rows += [(run.task, run.label, run.seed, steps, name, value) for steps, value in points]
    return files.csv_table(_COLUMNS, rows)


def optimal_value(task: TaskRecord, name: str) -> float | None:
    """Return the value that a logged series should approach, if that is known.

    The "gain" is an agent's estimate of its long-run average penalty, so it should approach the
    optimum. The "price" is its estimate of the price of time in the reward.
    """
    return {"gain": task.optimum, "price": task.price}.get(name)
