"""The limits on the size of a scheduling problem."""

MAX_SOURCES = 100_000
MAX_AGE = 1_000_000

MAX_PENALTY = 1e150
"""The largest penalty of one source in one slot, so that sums of them stay finite."""

MAX_TABLE_ENTRIES = 10_000_000
"""The limit on `max_age` times the number of plain sources that differ from each other."""

MAX_ACTIONS = 1000
"""The most actions that one Markov source may have."""

MAX_EXPLORED_STATES = 250_000
MAX_EXPLORED_OUTCOMES = 4_000_000
"""The limits for one source that is given as a function, which take a few seconds to reach."""

MAX_OUTCOMES = 20_000_000
"""The most outcomes that the distinct Markov sources of one problem may have in all."""

MAX_EXACT_SOURCES = 21
"""With more sources than this, even two states for each would be too many to solve exactly."""

_MAX_JOINT_STATES = 2**21
_MAX_OBSERVATIONS = 2**24
_MAX_WORK = 5 * 10**8  # Observations times decisions, which is the work of one sweep.


def is_small(joint_states: int, patterns: int, decisions: int) -> bool:
    """Return whether value iteration can solve a problem exactly.

    Args:
        joint_states: The product of the sources' numbers of states, without their readiness.
        patterns: The number of combinations of which plain sources are ready.
        decisions: The number of ways to use the channels in one slot.
    """
    observations = joint_states * patterns
    return (
        joint_states <= _MAX_JOINT_STATES
        and observations <= _MAX_OBSERVATIONS
        and observations * decisions <= _MAX_WORK
    )
