"""The figure of a study: the metric against the varied parameter, with a curve for each agent.

That parameter is called the *key*. The metric "gap" is a penalty's relative excess over the
optimum. A *look* holds the keywords of `Axes.plot` for one curve.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator
from matplotlib.transforms import Bbox

from aoi_gym.agent_api import Array, Json, Mask
from aoi_gym.experiment_api import Metric
from aoi_training.pictures import agent_looks, journal, style, whiskers
from aoi_training.studies.curves import BOUND, MINIMISED, OPTIMUM, CurvePoint
from aoi_training.studies.looks import BEST_LOOKS, BROKEN_CAP, looks_of
from aoi_training.studies.planning import Plan
from aoi_training.studies.variation import AGENT_PREFIX, STEPS_KEY, is_number, show

DPI = 300

_HEIGHTS = {1: 2.35, 2: 3.3}  # The panel's height in inches, for a figure of 1 or 2 columns.
_MAX_MARKERS = 12
_MAX_TICKS = 8
_WIDE_RANGE = 50  # A metric that varies by more than this factor gets a logarithmic axis.
_FLAT_RANGE = 1e-3  # A metric that varies by less than this share is drawn as constant.
_GAP_DECADES = 4  # Gaps this many decades below the largest are drawn on a linear part of the axis.
_MARGIN = 0.04  # This is the white space around the panel and its labels, in inches.

_BEST_NAMES = {OPTIMUM: "optimum", BOUND: "lower bound"}
_KEYS_IN_WORDS = {
    "loss": "loss probability",
    "arrival": "arrival probability",
    "harvest": "harvest probability",
    "count": "number of copies",
    "channels": "number of channels",
    "battery": "battery capacity",
    "cost": "cost of a send",
    "max_rate": "rate cap",
    "feedback": "feedback delay",
    STEPS_KEY: "training steps",
}


@style.themed(journal.FONT_SIZE)
def draw(plan: Plan, metric: Metric, points: list[CurvePoint], layout: journal.Layout) -> Figure:
    """Draw a study's points. The layout may also have labels for the key and the metric."""
    key, values = plan.key or "", {show(point.value): point.value for point in plan.points}
    is_numerical = all(map(is_number, values.values()))
    x = np.array(list(values.values()) if is_numerical else range(len(values)), dtype=float)
    drawn = [point for point in points if point.mean is not None]
    by_place = {(point.agent, show(point.value)): point for point in drawn}
    names = dict.fromkeys(point.agent for point in points)
    curves = {name: [by_place.get((name, value)) for value in values] for name in names}
    curves = {name: curve for name, curve in curves.items() if any(curve)}
    looks = looks_of([name for name in curves if name not in BEST_LOOKS])

    legend = _legend(list(curves), drawn, metric, looks, layout)
    figure, (axes,) = layout.panels(1, _HEIGHTS[layout.columns], legend)
    for name, curve in curves.items():
        if name not in BEST_LOOKS:
            _draw_agent(axes, x, curve, looks[name], is_joined=is_numerical)
    optimum, bound = (_means(curves.get(name, [None] * len(x))) for name in (OPTIMUM, BOUND))
    _draw_optimum(axes, x, optimum, bound, is_joined=is_numerical)

    _scale_values(axes, list(values.values()), x, is_numerical)
    _scale_metric(axes, metric, _means(drawn))
    axes.set_xlabel(
        layout.name(key) if key in layout.labels else style.shortened(_key_in_words(plan))
    )
    is_labelled = metric.name in layout.labels
    axes.set_ylabel(layout.name(metric.name) if is_labelled else _metric_in_words(metric, curves))
    layout.typeset(figure, [*curves, key, metric.name])
    for _ in range(2):  # A larger panel may get other ticks, whose labels need other margins.
        _fill_figure(figure, axes)
    return figure


def _key_in_words(plan: Plan) -> str:
    """Return the label of the key's axis, such as "Weight of source 0" for `sources.0.weight`."""
    key = plan.key or ""
    if key == "count":
        point = next(point for point in plan.points if point.problem)
        is_total = len(getattr(point.problem, "sources", ())) == point.value
        return "Number of sources" if is_total else "Number of sources of each kind"
    if key.startswith(AGENT_PREFIX):
        return f"Setting {key.removeprefix(AGENT_PREFIX)}"
    parts = key.split(".")
    owner = ""
    if parts[0] == "sources" and len(parts) > 2:
        owner, parts = f" of source {parts[1]}", parts[2:]
    if len(parts) == 1:
        words = _KEYS_IN_WORDS.get(parts[0], parts[0].replace("_", " "))
    else:
        words = f"{parts[0]} parameter {'.'.join(parts[1:])}"
    return words[0].upper() + words[1:] + owner


def _metric_in_words(metric: Metric, curves: Json) -> str:
    if metric.name != "gap":
        return metric.label
    return "Gap to the " + (" or the ".join(name for name in BEST_LOOKS if name in curves))


def _legend(
    names: list[str],
    points: list[CurvePoint],
    metric: Metric,
    looks: agent_looks.Looks,
    layout: journal.Layout,
) -> Json:
    """Return the legend's entries: the agents, the optimum, and then the meaning of any marks."""
    best_names = _BEST_NAMES if metric.name in MINIMISED else {OPTIMUM: "penalty-optimal"}
    layout = replace(layout, labels=best_names | dict(layout.labels))
    ordered = sorted(names, key=lambda name: (name == BOUND, name == OPTIMUM))
    legend = {layout.short_name(name): looks[name] for name in ordered}
    legend |= whiskers.legend(point.spread for point in points if point.low != point.high)
    if any(point.breaks_cap for point in points):
        legend["breaks the rate cap"] = BROKEN_CAP
    return legend


def _means(curve: Sequence[CurvePoint | None]) -> Array:
    """Return the means of some points, with NaN for a missing one, where a line will be broken."""
    return np.array([point.mean if point else math.nan for point in curve], dtype=float)


def _has_neighbour(means: Array) -> Mask:
    """Return whether there is a finite mean just before or after each place."""
    is_finite = np.isfinite(means)
    return np.append(False, is_finite[:-1]) | np.append(is_finite[1:], False)


def _draw_agent(
    axes: Axes, x: Array, curve: Sequence[CurvePoint | None], look: Json, is_joined: bool
) -> None:
    """Draw one agent's points with their whiskers, and a line through them if `is_joined`."""
    means = _means(curve)
    is_marked = np.ones(len(x), dtype=bool)
    if is_joined:
        agent_looks.plot(axes, x, means, look | {"marker": "none"})
        stride = math.ceil(len(x) / _MAX_MARKERS)
        is_marked = (np.arange(len(x)) % stride == 0) | ~_has_neighbour(means)
    agent_looks.plot_markers(axes, x[is_marked], means[is_marked], look)
    for place, point in zip(x, curve, strict=True):
        if point and point.low != point.high:
            whiskers.draw(axes, place, point.low, point.high, look, point.spread)
        if point and point.breaks_cap:
            agent_looks.plot_markers(axes, place, point.mean, BROKEN_CAP)


def _draw_optimum(axes: Axes, x: Array, optimum: Array, bound: Array, is_joined: bool) -> None:
    """Draw the optimum as a solid line, which goes on as a dashed one where it is only a bound."""
    either = np.fmin(optimum, bound)
    if is_joined:
        agent_looks.plot(axes, x, optimum, BEST_LOOKS[OPTIMUM])
        is_dashed = np.isfinite(bound) | _has_neighbour(bound)
        agent_looks.plot(axes, x, np.where(is_dashed, either, math.nan), BEST_LOOKS[BOUND])
    # A point that no line shows becomes a disc, or a square if it is a bound.
    for name, means, line, marker in (
        (OPTIMUM, optimum, optimum, "o"),
        (BOUND, bound, either, "s"),
    ):
        is_alone = ~(_has_neighbour(line) & is_joined)
        look = BEST_LOOKS[name] | {"marker": marker}
        agent_looks.plot_markers(axes, x[is_alone], means[is_alone], look, size=8)


def _fill_figure(figure: Figure, axes: Axes) -> None:
    """Stretch the panel until it and its labels fill the figure above the legend."""
    figure.draw_without_rendering()
    inner, outer = axes.bbox, axes.get_tightbbox()
    assert outer is not None
    margin = _MARGIN * figure.dpi
    floor = max((legend.get_window_extent().y1 for legend in figure.legends), default=0)
    left, bottom = margin + inner.x0 - outer.x0, floor + margin + inner.y0 - outer.y0
    right = figure.bbox.x1 - 2 * margin - max(outer.x1 - inner.x1, 0)
    box = Bbox.from_extents(left, bottom, right, figure.bbox.y1 - 2 * margin)
    axes.set_position(box.transformed(figure.transFigure.inverted()))


def _scale_values(axes: Axes, values: list[Any], x: Array, is_numerical: bool) -> None:
    """Set up the horizontal axis. It spans every value, even one at which no curve has a point."""
    axes.update_datalim(np.column_stack([x, x]), updatey=False)
    if not is_numerical:
        width = int(axes.bbox.width / axes.figure.dpi / len(x) / style.text_width(1))
        labels = [show(value).replace(":", ":\n", 1).split("\n") for value in values]
        axes.set_xticks(
            x, ["\n".join(style.shortened(s, max(width, 6)) for s in one) for one in labels]
        )
        axes.set_xlim(-0.5, len(x) - 0.5)
    elif len(x) <= 2:
        axes.set_xticks(x, [_tick_label(value) for value in x])
    elif _is_geometric(x):
        decades = math.log10(x[-1] / x[0])
        axis = style.log_axis(axes, "x", _tick_label, (1, 2, 5) if decades <= 2.5 else (1,))
        if len(x) <= _MAX_TICKS and all(float(f"{value:.3g}") == value for value in x):
            axis.set_ticks(x)
    elif all(float(value).is_integer() for value in values):
        axes.xaxis.set_major_locator(MaxNLocator(_MAX_TICKS, steps=[1, 2, 5], integer=True))
        axes.xaxis.set_major_formatter(lambda value, _: _tick_label(value))
    axes.autoscale_view()


def _is_geometric(x: Array) -> bool:
    """Return whether ascending values are much more evenly spaced on a logarithmic axis."""
    if x[0] <= 0:
        return False
    linear, logarithmic = (np.std(steps) / np.mean(steps) for steps in map(np.diff, (x, np.log(x))))
    return bool(logarithmic < linear / 2)


def _tick_label(value: float) -> str:
    return EngFormatter(sep="")(value) if abs(value) >= 1000 else f"{value:g}"


def _scale_metric(axes: Axes, metric: Metric, means: Array) -> None:
    """Set up the vertical axis, which is logarithmic if the means span a wide range."""
    means = means[np.isfinite(means)]
    positive = means[means > (style.MIN_GAP if metric.name == "gap" else 0)]
    is_wide = len(positive) > 0 and positive.max() > _WIDE_RANGE * positive.min()
    if metric.name != "gap":
        if is_wide and len(positive) == len(means):
            style.log_axis(axes, "y", lambda value: f"{value:g}")
        elif len(positive) and np.ptp(means) < _FLAT_RANGE * positive.max():
            axes.set_ylim(0.9 * positive.max(), 1.1 * positive.max())
        return
    if is_wide:
        # The optimum's gap is 0, so the axis is linear below its lowest power of ten.
        lowest = max(positive.min(), positive.max() / 10**_GAP_DECADES)
        threshold = 10.0 ** math.floor(math.log10(lowest))
        axes.set_yscale("symlog", linthresh=threshold, linscale=0.6)
        axes.set_ylim(min(-threshold / 3, means.min()), 1.5 * axes.dataLim.y1)
    elif not len(positive):  # Every agent is optimal, and rounding errors must not fill the axis.
        axes.set_ylim(-0.001, 0.01)
    axes.yaxis.set_major_formatter(lambda gap, _: f"{100 * gap:z.10g}%")
