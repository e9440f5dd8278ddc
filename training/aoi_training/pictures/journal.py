"""Figures that fit a journal's page, with the agents in the user's order and under their labels."""

import io
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser, math_to_image
from matplotlib.text import Text

from aoi_gym import InputError
from aoi_gym.agent_api import short_repr, unknown_name_error
from aoi_gym.experiment_api import printable
from aoi_training.pictures import style

FONT_SIZE = 8.0
"""The size of text in points, when a figure is printed at its own width."""

_WIDTHS = {1: 3.5, 2: 7.16}  # These are the inches of one and two columns of an IEEE journal.


@dataclass(frozen=True)
class Layout:
    """How the user wants figures to look. `aoi_training.report` documents the four choices.

    Attributes:
        columns: How many columns of the page a figure spans, 1 or 2.
        order: The agents that come first.
        labels: The text to show for some agents, instead of their own labels.
        math: Whether the parts of that text between dollar signs are typeset.
    """

    columns: int = 2
    order: Sequence[str] = ()
    labels: Mapping[str, str] = field(default_factory=dict)
    math: bool = False

    def check(self, agents: Iterable[str]) -> None:
        """Raise an `InputError` unless the choices fit the agents with these labels."""
        if self.columns not in _WIDTHS:
            raise InputError(f"columns must be 1 or 2, not {short_repr(self.columns)}")
        if isinstance(self.order, str):
            raise InputError(f"order must be a list of agents, such as {self.order.split(',')}")
        known = list(dict.fromkeys(agents))
        for agent in [*self.order, *self.labels]:
            if agent not in known:
                raise unknown_name_error("agent", agent, known)
        names = [self.name(agent) for agent in known]
        for name in map(self.name, self.labels):
            if names.count(name) > 1:
                raise InputError(f"two agents would be labelled {name!r}; give each its own label")
        for name in filter(self.is_typeset, names):
            try:
                MathTextParser("path").parse(name)
            except ValueError as error:
                cause = str(error).strip().splitlines()[-1]
                raise InputError(f"cannot typeset the label {name}: {cause}") from None

    @property
    def width(self) -> float:
        """The width of every figure in inches."""
        return _WIDTHS[self.columns]

    def name(self, agent: str) -> str:
        """Return the text to show for an agent."""
        return printable(self.labels.get(agent, agent))

    def short_name(self, agent: str, width: int = 40) -> str:
        """Return that text for a figure. It is shortened, unless that could break a formula."""
        name = self.name(agent)
        return name if self.is_typeset(name) else style.shortened(name, width)

    def is_typeset(self, name: str) -> bool:
        """Say whether a name has a formula that the user asked to have typeset."""
        dollars = name.count("$") - name.count(r"\$")
        return self.math and dollars > 0 and dollars % 2 == 0

    def ordered(self, agents: Iterable[str]) -> list[str]:
        """Move the agents that the user listed to the front, and keep the order of the others."""
        present = list(agents)
        return list(dict.fromkeys([*(one for one in self.order if one in present), *present]))

    def panels(
        self,
        count: int,
        height: float,
        legend: Mapping[str, Any],
        max_across: int = 3,
        indent: float = 0.0,
    ) -> tuple[Figure, list[Axes]]:
        """Call `style.panels` so that the panels, each of this height, fill the figure's width."""
        across = 1 if self.columns == 1 else min(count, max_across)
        across = math.ceil(count / math.ceil(count / across))  # Four panels make two even rows.
        size = ((self.width - indent) / across, height)
        return style.panels(count, across, size, legend, indent=indent)

    def typeset(self, figure: Figure, agents: Iterable[str]) -> Figure:
        """Have a finished figure typeset these agents' formulas. All other text stays plain."""
        if formulas := tuple(filter(self.is_typeset, map(self.name, agents))):
            for text in figure.findobj(Text):
                if text.get_text().startswith(formulas):
                    text.set_parse_math(True)
        return figure


def formula_svg(name: str) -> bytes:
    """Typeset a name as a small picture, for a web page."""
    image = io.BytesIO()
    with style.themed(), rc_context({"text.parse_math": True, "savefig.transparent": True}):
        math_to_image(name, image, format="svg")
    return image.getvalue()
