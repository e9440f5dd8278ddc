"""Choosing the kind of link from a problem's keywords."""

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
"""The kinds of link that a problem can select. If it selects none, it has the paper's link."""


def link_keywords() -> list[str]:
    """List the keywords of `Problem` that belong to some kind of link."""
    return [keyword for kind in LINKS for keyword in kind.keywords]


def make_link(
    delay: DelayProcess,
    penalty: Penalty,
    max_wait: float | None,
    max_rate: float | None,
    options: Json,
) -> Link:
    """Build the link that the delays and the keywords in `options` select.

    Raises:
        InputError: If they select two kinds of link, or a rate cap on any link but the paper's.
    """
    kinds = [kind for kind in LINKS if kind.is_selected_by(delay, options)]
    if not kinds:
        return PaperLink(delay, penalty, max_wait, max_rate)
    selected = [_describe(kind, options) for kind in kinds]
    if max_rate:
        selected.append("a rate cap (max_rate)")
    if len(selected) > 1:
        raise InputError(f"{selected[0]} cannot be combined with {selected[1]}; choose one")
    return kinds[0](delay, penalty, max_wait, **options)


def _describe(kind: type[Link], options: Json) -> str:
    """Name a kind of link with the keywords that selected it, as in "a lossy link (loss)"."""
    given = [keyword for keyword in kind.keywords if keyword in options]
    return f"a {kind.name} link" + (f" ({', '.join(given)})" if given else "")
