"""The notes that accompany the solution of a scheduling problem, or a policy's score."""

import numpy as np

from aoi_gym.common.aliases import Mask

_MAX_NAMED = 8


def bound_note(cause: str) -> str:
    """Say that the Lagrangian bound stands in for the optimum, after a clause with the cause."""
    return (
        f"{cause}, so this is the Lagrangian bound; the true gap of a policy is at most its gap "
        "to this"
    )


def given_up_notes(given_up: Mask, max_age: int | None) -> list[str]:
    """Warn of any sources that the optimum never serves only because their ages stop growing."""
    if not given_up.any():
        return []
    return [
        f"the optimum gives up {name_sources(given_up)}, whose penalty would rise further if ages "
        f"did not stop at max_age={max_age}; raise max_age, unless that is meant"
    ]


def name_sources(marked: Mask) -> str:
    """Name the first few of the marked sources, and count the rest."""
    sources = np.flatnonzero(marked)
    names = ", ".join(f"source {source}" for source in sources[:_MAX_NAMED])
    more = f" and {len(sources) - _MAX_NAMED:,} more" if len(sources) > _MAX_NAMED else ""
    return f"{names}{more} (counting from 0)"
