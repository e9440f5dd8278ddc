"""The picture of agents against abilities."""

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from aoi_agents.registry import REFERENCE
from aoi_training.pictures import style
from aoi_training.results.abilities import Profile

MOST_ROWS = 40
_SHADES = LogNorm(1e-4, 1, clip=True)
_APART = 0.35  # between exact gaps and gaps to a bound, and between learners and references


@style.themed()
def picture(profile: Profile) -> Figure:
    rows, abilities = profile.rows[:MOST_ROWS], profile.abilities
    names = [style.text(profile.name_of(row), 44) for row in rows]
    size = (1.05 + 0.98 * len(abilities), 1.0 + 0.29 * len(rows))
    figure, (axes,) = style.panels(1, 1, size, {}, " ", indent=0.075 * max(map(len, names)) - 0.5)
    across = np.arange(len(abilities)) + _APART * np.array(
        [a.against == "bound" for a in abilities]
    )
    down = np.arange(len(rows)) + _APART * np.array([row.track == REFERENCE for row in rows])
    for y, row in zip(down, rows, strict=True):
        for x, ability, cell in zip(across, abilities, row.cells, strict=True):
            if cell:
                shade = float(_SHADES(min(max(cell.gap, 1e-9), 1)))
                colour = colormaps["YlOrBr" if ability.against == "optimum" else "Purples"](shade)
                axes.add_patch(Rectangle((x - 0.49, y - 0.47), 0.98, 0.94, color=colour, lw=0))
                ink = "white" if shade > 0.62 else "black"
                axes.text(x, y, str(cell), ha="center", va="center", color=ink, fontsize=9)
    titles = [one.title.replace(" (", "\n(").replace(" over", "\nover") for one in abilities]
    axes.set_xticks(across, titles)
    axes.set_yticks(down, names)
    for label, row in zip(axes.get_yticklabels(), rows, strict=True):
        label.set_fontstyle("italic" if row.track == REFERENCE else "normal")
    axes.set(xlim=(across[0] - 0.5, across[-1] + 0.5), ylim=(down[-1] + 0.5, down[0] - 0.5))
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    axes.spines[:].set_visible(False)
    axes.grid(visible=False)
    return figure
