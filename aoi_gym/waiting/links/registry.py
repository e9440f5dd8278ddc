"""The kinds of link, and the registry that picks one from a problem's keywords."""

from aoi_gym.common.aliases import Json
from aoi_gym.common.errors import InputError
from aoi_gym.penalties import Penalty
from aoi_gym.waiting.delays.process import DelayProcess
from aoi_gym.waiting.links.battery.link import BatteryLink
from aoi_gym.waiting.links.fading import FadingLink
from aoi_gym.waiting.links.link import Link
from aoi_gym.waiting.links.lossy.link import LossyLink
from aoi_gym.waiting.links.paper.link import PaperLink

LINKS: list[type[Link]] = [BatteryLink, LossyLink, FadingLink]
"""A problem that asks for none of these is the paper's."""


def link_keywords() -> list[str]:
    return [keyword for kind in LINKS for keyword in kind.keywords]


def make_link(
    delay: DelayProcess,
    penalty: Penalty,
    max_wait: float | None,
    max_rate: float | None,
    options: Json,
) -> Link:
    kinds = [kind for kind in LINKS if kind.is_asked_for(delay, options)]
    if not kinds:
        return PaperLink(delay, penalty, max_wait, max_rate)
    names = [f"a {kind.name} link" + _asked_by(kind, options) for kind in kinds]
    if max_rate:
        names.append("a rate cap (max_rate)")
    if len(names) > 1:
        raise InputError(f"{names[0]} cannot be combined with {names[1]}; choose one")
    return kinds[0](delay, penalty, max_wait, **options)


def _asked_by(kind: type[Link], options: Json) -> str:
    given = [keyword for keyword in kind.keywords if keyword in options]
    return f" ({', '.join(given)})" if given else ""
