"""The object behind a problem that scoring uses for its dynamics and its evaluator."""

from aoi_gym.interfaces.problem import BaseProblem
from aoi_gym.scheduling.model import SchedulingModel
from aoi_gym.waiting.links.link import Link

Model = Link | SchedulingModel


def model_of(problem: BaseProblem) -> Model:
    assert isinstance(problem.dynamics, Model)
    return problem.dynamics


def min_interval(model: Model) -> float:
    return model.min_interval if isinstance(model, Link) else 0.0
