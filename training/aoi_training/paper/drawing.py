"""Drawing one of the paper's figures from its data."""

from matplotlib.figure import Figure

from aoi_gym.agent_api import Json
from aoi_training.paper.charts import Chart
from aoi_training.pictures import style

_LINE_STYLES: tuple[Json, ...] = (
    {"color": style.BLUE, "linewidth": 2.2},
    {"color": style.RED, "linestyle": "--"},
    {"color": style.GREEN, "linestyle": "-."},
    {"color": "black", "linestyle": ":"},
)


@style.themed()
def draw(chart: Chart) -> Figure:
    """Draw each column of a chart against the first, with a legend if there are several."""
    (x_label, x_values), *lines = chart.columns.items()
    styles = {name: look for (name, _), look in zip(lines, _LINE_STYLES, strict=False)}
    legend = styles if len(styles) > 1 else {}
    figure, (axes,) = style.panels(1, 1, (6, 3.6), legend)
    for name, y_values in lines:
        axes.plot(x_values, y_values, **styles[name])
    if chart.logarithmic:
        style.log_axis(axes, "y", "{:g}".format, ticks=(1, 2, 5))
    axes.set(title=f"Figure {chart.number}: {chart.title}", xlabel=x_label, ylabel=chart.quantity)
    return figure
