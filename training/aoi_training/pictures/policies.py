"""Any policies, drawn against the optimum."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from aoi_gym import InputError
from aoi_gym.scoring import evaluation
from aoi_gym.scoring.calling import PolicyLike
from aoi_gym.scoring.saving import as_data
from aoi_gym.scoring.subject import Subject
from aoi_gym.tasks import ProblemLike, as_problem
from aoi_training.results.records import Result
from aoi_training.results.task_record import record_of, sketch

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_policies(
    problem: ProblemLike,
    policies: PolicyLike | Mapping[str, PolicyLike],
    *,
    through_wrappers: bool | None = None,
) -> "Figure":
    """One policy's waits, or several by name, with their gaps. They are taken as by `evaluate`."""
    from aoi_training.pictures import runs  # matplotlib is slow to import

    drawn = []
    for name, policy in (
        policies if isinstance(policies, Mapping) else {"policy": policies}
    ).items():
        subject = Subject.of(problem, policy, through_wrappers)
        data = as_data(subject)
        if data is None:
            raise InputError(f"{name} is no fixed function of the observation, so it has no curve")
        gap = evaluation.score(subject).gap
        drawn.append(Result("", str(name), 0, "", 0, gap=gap, **sketch(subject.problem, data)))
    return runs.waits(record_of(as_problem(problem)), drawn)
