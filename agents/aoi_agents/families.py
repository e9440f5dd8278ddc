"""The families of problems, in whose terms an agent says what it fits.

Each agent in `presets.toml` lists the families that it `fits`, and each scaling names the one that
it is for. A problem may belong to several families, or to none. An agent is left out of any problem
that belongs to none of its families, so a new kind of problem is never mistaken for an old one.

The *paper's link* is the basic problem, of one sender that chooses how long to wait after each
random delay. A *stateful* link adds a state, such as a battery, through which a wait matters later.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from aoi_gym import Scheduling
from aoi_gym.agent_api import BaseProblem, BatteryLink, FadingLink, Link, LossyLink, PaperLink


class Family(NamedTuple):
    """Problems that an agent can treat alike.

    Attributes:
        description: The words for it in a message.
        preset: The name of the preset that an agent uses on it, which is "" for the paper's link.
        contains: A function that says whether a problem belongs to it.
    """

    description: str
    preset: str
    contains: Callable[[BaseProblem], bool]


def _link_of_class(link_class: type[Link]) -> Callable[[BaseProblem], bool]:
    """Match that class alone, since a subclass may change the dynamics that an agent assumes."""
    return lambda problem: type(problem.dynamics) is link_class


def _is_stateful_link(problem: BaseProblem) -> bool:
    return isinstance(problem.dynamics, Link) and type(problem.dynamics) is not PaperLink


def _has_markov_sources(problem: BaseProblem) -> bool:
    return isinstance(problem, Scheduling) and problem.has_markov_sources


def _has_only_plain_sources(problem: BaseProblem) -> bool:
    return isinstance(problem, Scheduling) and not problem.has_markov_sources


FAMILIES = {
    "paper": Family("the paper's link", "", _link_of_class(PaperLink)),
    "battery": Family("a link with a battery", "stateful", _link_of_class(BatteryLink)),
    "lossy": Family("a lossy link", "stateful", _link_of_class(LossyLink)),
    "fading": Family("a fading link", "stateful", _link_of_class(FadingLink)),
    "stateful": Family("a stateful link", "stateful", _is_stateful_link),
    "plain-sources": Family("scheduling by age alone", "scheduling", _has_only_plain_sources),
    "markov-sources": Family("scheduling of Markov sources", "markov", _has_markov_sources),
}
"""The families by name. A narrower family comes before one that includes it."""


def families_of(problem: BaseProblem) -> tuple[str, ...]:
    """Return the names of the families that a problem belongs to, the narrowest first."""
    return tuple(name for name, family in FAMILIES.items() if family.contains(problem))


def describe_problem(families: tuple[str, ...]) -> str:
    """Describe a problem by the narrowest of its families."""
    return FAMILIES[families[0]].description if families else "this kind of problem"


def describe_families(names: Iterable[str]) -> str:
    """List some families in words."""
    *others, last = (FAMILIES[name].description for name in names)
    return f"{', '.join(others)} or {last}" if others else last
