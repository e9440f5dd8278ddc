"""The built-in Markov sources, each as a short `step` function like one that a user would write.

After the state and the action, each takes a `Slot` with the values that all the models share, and
then its own keywords. An action other than 0 sends. Each function yields (probability, next state,
penalty) for each way in which the slot can end, and an outcome of probability 0 is ignored.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

Outcomes = Iterator[tuple[float, Any, float]]


class Slot(NamedTuple):
    """What every built-in model takes.

    Attributes:
        penalty: The function weight * g(age).
        cost: The cost of a send.
        max_age: The age at which every age stops.
    """

    penalty: Callable[[int], float]
    cost: float
    max_age: int

    def older(self, age: int) -> int:
        """Return an age one slot later."""
        return min(age + 1, self.max_age)


def _either(probability: float, if_so: Any, if_not: Any) -> list[tuple[float, Any]]:
    """List the two results of a random event, each with its probability."""
    return [(probability, if_so), (1 - probability, if_not)]


def buffered(
    state: tuple[int, int], action: int, slot: Slot, arrival: float, loss: float = 0.0
) -> Outcomes:
    """A buffer holds the newest packet, which may be sent again until another replaces it."""
    age, packet_age = state
    success = 1 - loss if action else 0.0
    for p, new_age in _either(success, slot.older(packet_age), slot.older(age)):
        for q, new_packet_age in _either(arrival, 0, slot.older(packet_age)):
            yield p * q, (new_age, new_packet_age), slot.penalty(new_age) + slot.cost * action


def markov_channel(
    state: tuple[int, int],
    action: int,
    slot: Slot,
    losses: list[float],
    transitions: list[list[float]],
) -> Outcomes:
    """The probability of a loss depends on a channel state, which follows a Markov chain."""
    age, channel = state
    success = 1 - losses[channel] if action else 0.0
    for p, new_age in _either(success, 1, slot.older(age)):
        for new_channel, q in enumerate(transitions[channel]):
            yield p * q, (new_age, new_channel), slot.penalty(new_age) + slot.cost * action


def harvesting(
    state: tuple[int, int], action: int, slot: Slot, battery: int, harvest: float, loss: float = 0.0
) -> Outcomes:
    """Each send takes a unit of charge from a battery, which is refilled at random."""
    age, charge = state
    sends = action == 1 and charge > 0
    success = 1 - loss if sends else 0.0
    for p, new_age in _either(success, 1, slot.older(age)):
        for q, harvested in _either(harvest, 1, 0):
            new_charge = min(charge - sends + harvested, battery)
            yield p * q, (new_age, new_charge), slot.penalty(new_age) + slot.cost * sends


def harq(
    state: tuple[int, int],
    action: int,
    slot: Slot,
    decay: float,
    max_retries: int,
    loss: float = 0.0,
) -> Outcomes:
    """Action 1 sends a fresh update. Action 2 resends the last, which is likelier to arrive."""
    age, failures = state
    older = slot.older(age)
    if action == 0:
        yield 1.0, (older, 0), slot.penalty(older)
        return
    retries = failures if action == 2 else 0
    failed = older, retries + 1 if retries < max_retries else 0
    delivered = slot.older(retries), 0
    for p, new_state in _either(loss * decay**retries, failed, delivered):
        yield p, new_state, slot.penalty(new_state[0]) + slot.cost


def aoii(
    age: int, action: int, slot: Slot, values: int, change: float, loss: float = 0.0
) -> Outcomes:
    """The age of incorrect information is how long the receiver's copy has been wrong."""
    success = 1 - loss if action else 0.0
    # A copy that is right, or has just been delivered, stays right unless the process changes. A
    # wrong copy becomes right if the process happens to change to its value.
    stays, returns = 1 - change, change / (values - 1)
    is_right = stays if age == 0 else success * stays + (1 - success) * returns
    for p, new_age in _either(is_right, 0, slot.older(age)):
        yield p, new_age, slot.penalty(new_age) + slot.cost * action


def random_walk(error: int, action: int, slot: Slot, move: float, loss: float = 0.0) -> Outcomes:
    """The state is the size of the error in the receiver's estimate of a random walk."""
    success = 1 - loss if action else 0.0
    for p, paid_error in _either(success, 0, error):
        for q, change in ((move / 2, 1), (move / 2, -1), (1 - move, 0)):
            new_error = min(abs(paid_error + change), slot.max_age)
            yield p * q, new_error, slot.penalty(paid_error) + slot.cost * action


class Model(NamedTuple):
    """A built-in model's `step`, with the other arguments of a `MarkovSource`."""

    step: Callable[..., Outcomes]
    start: Any
    names: tuple[str, ...]
    actions: int = 2


MODELS = {
    "buffered": Model(buffered, (1, 0), ("age", "packet_age")),
    "markov-channel": Model(markov_channel, (1, 0), ("age", "channel")),
    "harvesting": Model(harvesting, (1, 0), ("age", "charge")),
    "harq": Model(harq, (1, 0), ("age", "failures"), actions=3),
    "aoii": Model(aoii, 0, ("age",)),
    "random-walk": Model(random_walk, 0, ("error",)),
}
