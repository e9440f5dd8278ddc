"""Print a study as a table, with a row for each value and a column for each agent."""

from aoi_gym.experiment_api import parse_metric
from aoi_training.cli import output
from aoi_training.results.stats import MIN_SEEDS
from aoi_training.results.summary import percent
from aoi_training.studies.curves import BOUND, MINIMISED, OPTIMUM, CurvePoint
from aoi_training.studies.study import ILL_POSED, Study, points_of
from aoi_training.studies.variation import show

_VALUE_DIGITS = 6
_FOOTNOTES = {
    "[": "[ ] is a 95% interval, from a learner's seeds or from simulating a reference policy",
    "(": f"( ) is the range over the seeds, since an interval needs {MIN_SEEDS} of them",
    "*": "* breaks the rate cap, and so may seem to beat the optimum",
    "?": "? came with a warning, shown above",
}


def show_table(study: Study) -> None:
    """Print the metric of each agent at each value, with the lines that explain the table."""
    points = points_of(study)
    cells = {(show(point.value), point.agent): _cell(point, study.metric) for point in points}
    values = {show(point.value): show(point.value, _VALUE_DIGITS) for point in points}
    present = list(dict.fromkeys(agent for _, agent in cells))
    agents = sorted(present, key=lambda agent: (agent == BOUND, agent == OPTIMUM))
    rows = [[cells.get((value, agent), "") for agent in agents] for value in values]

    metric = parse_metric(study.metric)
    output.say(metric.label)
    if study.key is None:
        output.table(["agent", study.metric], zip(agents, rows[0], strict=True))
    else:
        labelled = [[value, *row] for value, row in zip(values.values(), rows, strict=True)]
        output.table([study.key, *agents], labelled)
    for mark, footnote in _FOOTNOTES.items():
        if any(mark in cell for cell in cells.values()):
            output.say(footnote)
    if OPTIMUM in agents and metric.name not in MINIMISED:
        output.say(f"{OPTIMUM} is the policy with the lowest penalty; others may beat it here")
    too_large = [shown for value, shown in values.items() if (value, OPTIMUM) not in cells]
    if too_large:
        where = f"At {study.key}={', '.join(too_large)} the" if study.key else "The"
        instead = "a lower bound stands in" if BOUND in agents else "this metric has no bound"
        output.say(f"{where} problem is too large for the exact optimum, and {instead}.")
    for note in study.notes:
        if f" is {ILL_POSED}: " in note:
            output.say(note)
    output.say()


def _cell(point: CurvePoint, metric: str) -> str:
    """Format a mean with its spread and its marks, or say why it is missing."""
    if point.mean is None or point.low is None or point.high is None:
        return point.why_missing

    def number(value: float) -> str:
        return percent(value) if metric == "gap" else f"{value:.5g}"

    text = number(point.mean) + "*" * point.breaks_cap + "?" * bool(point.notes)
    ends = f"{number(point.low)}, {number(point.high)}"
    if point.spread == "none" or number(point.low) == number(point.high):
        return text
    return f"{text} [{ends}]" if point.spread == "interval" else f"{text} ({ends})"
