"""One of the paper's figures."""

from matplotlib.figure import Figure

from aoi_gym.agent_api import Json
from aoi_training.paper.charts import Chart
from aoi_training.pictures import style

_LINES: tuple[Json, ...] = (
    {"color": style.BLUE, "linewidth": 2.2},
    {"color": style.RED, "linestyle": "--"},
    {"color": style.GREEN, "linestyle": "-."},
    {"color": "black", "linestyle": ":"},
)


@style.themed()
def draw(chart: Chart) -> Figure:
    (across, places), *lines = chart.columns.items()
    key = {name: look for (name, _), look in zip(lines, _LINES, strict=False)}
    figure, (axes,) = style.panels(1, 1, (6, 3.6), key if len(key) > 1 else {})
    for name, values in lines:
        axes.plot(places, values, **key[name])
    if chart.logarithmic:
        style.log_axis(axes, "y", "{:g}".format, ticks=(1, 2, 5))
    axes.set(title=f"Figure {chart.number}: {chart.title}", xlabel=across, ylabel=chart.quantity)
    return figure
