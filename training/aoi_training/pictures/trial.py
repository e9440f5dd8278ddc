"""The picture of `aoi-gym trial`: a network connection over time, and each sender's mean age.

The senders take turns, and each turn is called a block.
"""

import numpy as np
from matplotlib.figure import Figure

from aoi_gym import Trial
from aoi_gym.experiment_api import in_ms
from aoi_training.pictures import probes, style


@style.themed()
def picture(address: str, trial: Trial) -> Figure:
    """Draw every probe to `address` on the left, and compare the senders on the right."""
    figure, (left, right) = style.panels(
        2, 2, (5.6, 3.7), {}, style.shortened(trial.verdict.split(";")[0], 112)
    )
    sent, delays = np.array([probe[:2] for probe in trial.probes]).reshape(-1, 2).T
    probes.draw(left, sent / 1000, delays, "time (s)", "round trip (ms)")
    left.set_title(f"Every probe to {style.shortened(address)}")
    senders = [sender for sender in trial.senders if sender.block_ages]
    for position, sender in enumerate(senders):
        colour = style.BLUE if sender.name == trial.best and trial.conclusive else style.GREY
        dot_positions = position + np.linspace(-0.3, 0.3, len(sender.block_ages) + 2)[1:-1]
        right.bar(position, sender.mean_age, 0.7, color=colour, alpha=0.35)
        right.plot(dot_positions, sender.block_ages, ".", color=colour, markersize=4)
        if np.isfinite(sender.confidence_interval).all():
            right.vlines(position, *sender.confidence_interval, "black", linewidth=1.6)
    names = [f"{sender.name}\n{in_ms(sender.mean_age)}, {sender.rate:.0f}/s" for sender in senders]
    right.set_xticks(range(len(senders)), names)
    top = max((max(sender.block_ages) for sender in senders), default=1)
    right.set(title="Mean age with its 95% interval; a dot for each block", ylabel="age (ms)")
    right.set_ylim(0, 1.15 * top)
    right.grid(axis="x", visible=False)
    return figure
