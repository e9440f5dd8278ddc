"""Draw the picture in docs/baselines.md of the gap against the discount, for three batteries.

The only argument is the path of the PNG file to write.
"""

import sys
from pathlib import Path

import numpy as np

from aoi_gym import Problem
from aoi_training import bench
from aoi_training.pictures import agent_looks, style

BATTERIES = (4, 16, 64)
DISCOUNTS = (0.0, 0.9, 0.99, 0.999)
SEEDS = 3


def gaps(agent: str, discount: float | None = None) -> np.ndarray:
    """Return an agent's gaps, with a row for each battery and a column for each seed."""
    tasks = [Problem("two-state:rho=0.4", battery=size, harvest_rate=0.25) for size in BATTERIES]
    settings = None if discount is None else {"gamma": discount}
    out = Path("runs/discount") / f"{agent}-{discount}"
    results = bench(tasks, agent, seeds=SEEDS, settings=settings, out=out)
    return np.reshape([run.gap for run in results.runs], (len(BATTERIES), SEEDS))


if __name__ == "__main__":
    discounted = np.array([gaps("ppo", discount) for discount in DISCOUNTS])
    average = {agent: gaps(agent) for agent in ("apo", "rvi-sac")}
    looks, ticks = agent_looks.choose(["ppo", *average]), np.arange(len(DISCOUNTS) + 1.0)
    with style.themed():
        title = f"Final gap on a battery link: the median and range of {SEEDS} seeds"
        figure, panels = style.panels(3, 3, (3.7, 3.2), looks, title)
        for row, (axes, size) in enumerate(zip(panels, BATTERIES, strict=True)):
            series = [("ppo", ticks[:-1], discounted[:, row])]
            for offset, (agent, agent_gaps) in zip((-0.1, 0.1), average.items(), strict=True):
                series.append((agent, ticks[-1:] + offset, agent_gaps[None, row]))
            for agent, positions, seeds in series:
                low, middle, high = np.quantile(seeds, [0, 0.5, 1], axis=1)
                axes.plot(positions, middle, markersize=5, **looks[agent])
                axes.vlines(positions, low, high, looks[agent]["color"], linewidth=1.1)
                print(f"battery {size}, {agent}:", *(f"{gap:.2%}" for gap in middle))
            style.gap_axis(axes)
            axes.set_xticks(ticks, [*(f"{discount:g}" for discount in DISCOUNTS), "none"])
            axes.set(title=f"Battery of {size}", xlabel="discount", ylabel="gap", ylim=(1e-3, 1))
    Path(sys.argv[1]).write_bytes(style.render(figure, "png"))
