"""The names of the metrics, and which of them a problem has."""

from dataclasses import dataclass

from aoi_gym.common import specs
from aoi_gym.common.errors import InputError, short_repr, unknown_name_error
from aoi_gym.interfaces.problem import BaseProblem
from aoi_gym.penalties.named import Deadline
from aoi_gym.scheduling.problem import Scheduling
from aoi_gym.scoring.metrics.of_links import LinkMetrics
from aoi_gym.scoring.metrics.of_sources import SourceMetrics
from aoi_gym.scoring.metrics.totals import (
    AGE,
    GAP,
    PEAK_AGE,
    PENALTY,
    RATE,
    VIOLATION,
    ModelMetrics,
)
from aoi_gym.waiting.problem import Problem

_LABELS = {
    PENALTY: "Average penalty",
    GAP: "Gap",
    AGE: "Mean age",
    PEAK_AGE: "Mean peak age",
    RATE: "Sending rate",
}
_USAGE = [*_LABELS, "violation:limit=D"]


@dataclass(frozen=True)
class Metric:
    """A metric as the user named it.

    Attributes:
        name: A built-in metric, or else what may be a component of a Markov source's state.
        limit: The age limit of "violation".
    """

    name: str
    limit: float = 0.0

    @property
    def text(self) -> str:
        """The text from which `parse_metric` makes this metric again."""
        if self.name != VIOLATION:
            return self.name
        return f"{VIOLATION}:limit={repr(self.limit).removesuffix('.0')}"

    @property
    def label(self) -> str:
        """A label for an axis or a column."""
        if self.name == VIOLATION:
            return f"Share of time with age above {self.limit:g}"
        return _LABELS.get(self.name, f"Mean {self.name}")

    def require_meaning(self, problem: BaseProblem) -> None:
        """Raise an `InputError` that says why, if no source of a problem has this metric."""
        model = metrics_of(problem)
        names = model.names()
        if self.name not in (GAP, *names):
            components = [name for name in names if name not in (*_LABELS, VIOLATION)]
            raise unknown_name_error("metric", self.name, [*_USAGE, *components])
        if reason := model.why_meaningless(self.name):
            raise InputError(f"{self.name} has no meaning on this problem: {reason}")


def parse_metric(text: object) -> Metric:
    """Read a metric, such as "age" or "violation:limit=5". Any other word may be a component."""
    if not isinstance(text, str) or not text.strip():
        raise InputError(f"a metric is one of {', '.join(_USAGE)}, not {short_repr(text)}")
    name = text.partition(":")[0].strip()
    if name == VIOLATION:
        return Metric(name, specs.call(name, Deadline, specs.parse(text)[1]).limit)
    if ":" in text and name in _LABELS:
        raise InputError(f"the metric {name} takes no parameters, but {short_repr(text)} has some")
    if ":" in text and "=" in text:
        raise unknown_name_error("metric", text, _USAGE)
    return Metric(text.strip())


def metrics_of(problem: BaseProblem) -> ModelMetrics:
    """Return what computes the metrics of a problem."""
    if isinstance(problem, Scheduling):
        return SourceMetrics(problem)
    assert isinstance(problem, Problem)
    return LinkMetrics(problem)
