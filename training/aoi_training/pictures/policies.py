"""Any policies, drawn against the optimum."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from aoi_gym import InputError
from aoi_gym.agent_api import resolve_problem
from aoi_gym.experiment_api import PolicyLike, ProblemLike, WrappedPolicy, as_data, evaluation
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
    """Draws a policy, or several by name, beside the optimum. They are taken as by `evaluate`."""
    from aoi_training.pictures import comparison, style  # matplotlib is slow to import

    named = policies if isinstance(policies, Mapping) else {"policy": policies}
    record, drawn = record_of(resolve_problem(problem)), []
    for name, policy in named.items():
        wrapped = WrappedPolicy.of(problem, policy, through_wrappers)
        score, steps = evaluation.score_and_steps(wrapped)
        fields = sketch(wrapped.problem, as_data(wrapped), steps)
        if not fields and not wrapped.integrable:
            raise InputError(f"{name} is no fixed function of the observation, so it has no curve")
        drawn.append(
            Result("", str(name), 0, "", 0, gap=score.gap, against=record.against, **fields)
        )
    return comparison.picture("", record, drawn, style.looks(run.label for run in drawn))
