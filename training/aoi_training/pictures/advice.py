"""The picture of `aoi-gym trace`: a log's delays and losses, the senders, and the fitted waits."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aoi_gym import Advice, Trace
from aoi_gym.agent_api import Json
from aoi_gym.experiment_api import penalties_of, unit_factor
from aoi_training.pictures import probes, style
from aoi_training.results.summary import amount

_ADVISED: Json = {"color": style.BLUE, "linewidth": 2.4, "label": "worth a trial"}
_REJECTED: Json = {"color": style.RED, "linestyle": "--", "label": "not advised"}


@style.themed()
def picture(name: str, trace: Trace, advice: Advice, is_age: bool) -> Figure:
    """Draw up to three panels for the log `name`. `is_age` says that the penalty is the age."""
    scale, unit = (unit_factor(trace.unit, "ms"), " (ms)") if trace.unit else (1.0, "")
    has_waits = advice.fitted is not None and bool(advice.fitted.waits.any())
    panel_count = 1 if advice.too_short else 2 + has_waits
    # The title is the headline's first sentence, without the figures that the bars show.
    first_sentence = advice.headline.splitlines()[0].split(". ")[0]
    title = style.shortened(first_sentence.split(": mean ")[0], 75 if panel_count == 1 else 125)
    figure, axes = style.panels(
        panel_count, 3, (7.5 if panel_count == 1 else 12.6 / panel_count, 3.6), {}, title
    )

    delays = trace.delays if trace.probes is None else trace.probes
    positions, label = np.arange(1.0, len(delays) + 1), "probe"
    if trace.send_times is not None:
        seconds = unit_factor(trace.unit, "s") if trace.unit else 1.0
        positions, label = seconds * trace.send_times, "time (s)" if trace.unit else "time"
    probes.draw(axes[0], positions, scale * delays, label, f"delay{unit}")
    axes[0].set_title(style.shortened(name, 36))
    if panel_count > 1:
        _draw_senders(axes[1], penalties_of(advice), scale if is_age else 1.0)
        axes[1].set(title="The senders", ylabel=f"mean age{unit}" if is_age else "mean penalty")
    if panel_count > 2:
        _draw_waits(axes[2], trace, advice, scale, unit)
    return figure


def _draw_senders(axes: Axes, penalties: dict[str, float], scale: float) -> None:
    """Draw a bar for each sender's average penalty, and highlight the lowest."""
    values = scale * np.minimum([*penalties.values()], 1e100)  # An infinite bar cannot be drawn.
    names = [name.replace("own ", "own\n") for name in penalties]
    colours = [style.BLUE if value == values.min() else style.GREY for value in values]
    axes.bar_label(
        axes.bar(names, values, 0.6, color=colours), list(map(amount, values)), padding=2
    )
    axes.margins(y=0.12)
    axes.grid(axis="x", visible=False)


def _draw_waits(axes: Axes, trace: Trace, advice: Advice, scale: float, unit: str) -> None:
    """Plot the fitted wait against the last delay, above a histogram of the delays.

    `scale` converts the trace's times to those of the axes, and `unit` is the labels' suffix.
    """
    assert advice.fitted
    delays, strip = trace.delays, style.strip_below(axes, "share of\nprobes")
    longest_with_wait = delays[advice.fitted(delays[:, None]) > 0].max(initial=0)
    # The axis covers 98% of the delays, and goes a little past the last one that has a wait.
    wanted_end = max(float(np.quantile(delays, 0.98)), 1.3 * longest_with_wait)
    end = min(wanted_end, delays.max()) or delays.max()
    counts, edges = np.histogram(delays, 40, (0, end))
    strip.stairs(counts, scale * edges, fill=True, color=style.SAND)
    grid = np.linspace(0, end, 400)[:, None]
    waits = scale * advice.fitted(grid)
    axes.plot(scale * grid, waits, **(_ADVISED if advice.fitted is advice.policy else _REJECTED))
    top = waits.max() or scale * end
    axes.set(xlim=(0, scale * end), ylim=(-0.04 * top, 1.25 * top))
    axes.set(title="The fitted waits", ylabel=f"wait{unit}")
    axes.legend(loc="upper right")
    strip.set_xlabel(f"last delay{unit}")
