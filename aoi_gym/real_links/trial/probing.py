"""Send probes over a connection as a sender dictates, and record what becomes of each.

A probe is a numbered packet that an echo server returns. All times are in ms.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from aoi_gym.common.aliases import Array
from aoi_gym.penalties import Penalty

# The server counts as gone after this many ms without a reply, and this many unanswered probes.
_MAX_SILENCE = 10_000
_MIN_UNANSWERED = 3


class Silence(Exception):
    """Raised when the server no longer answers."""


class Connection(Protocol):
    """A path to an echo server, with its own clock so that tests can simulate both."""

    def now(self) -> float:
        """Return the current time in ms, from any origin."""

    def send(self, probe: int) -> None:
        """Send the probe with this number."""

    def receive(self, until: float) -> int | None:
        """Return the number in the next reply, or None if none comes before the time `until`."""


@dataclass(frozen=True)
class Sender:
    """A rule for when to send the next probe. It reacts only to the reply to its latest probe.

    Attributes:
        name: The name under which it is reported.
        advice: The rule as an instruction to the user.
        timeout_ms: The time from one send to the next if no reply comes.
        wait: Maps the delays so far to the wait after a reply. With None, the sender ignores
            replies and sends every `timeout_ms`.
    """

    name: str
    advice: str
    timeout_ms: float
    wait: Callable[[Sequence[float]], float] | None


class Prober:
    """Runs senders on a connection, one after another, and records every probe.

    Attributes:
        min_gap: The shortest time between two probes, whichever senders send them.
        sent: The send time of each probe.
        delays: The round-trip time of each probe, or NaN while it has no reply.
        senders: The name of each probe's sender.
        last_heard: When the latest reply arrived, or minus infinity before the first.
    """

    def __init__(
        self,
        connection: Connection,
        min_gap: float,
        progress: Callable[[float], None] | None = None,
    ) -> None:
        self._connection = connection
        self._start = connection.now()
        self._progress = progress
        self._unanswered = 0  # The number of probes sent since the latest reply.
        self.min_gap = min_gap
        self.sent: list[float] = []
        self.delays: list[float] = []
        self.senders: list[str] = []
        self.last_heard = -math.inf
        self._history: list[float] = []  # The delays of the replies that beat the next send.

    def now(self) -> float:
        """Return the time since the prober was created."""
        return self._connection.now() - self._start

    def run(self, sender: Sender | None, duration: float) -> None:
        """Run a sender for `duration`. With None, only collect replies to earlier probes.

        Raises:
            Silence: If the server answered earlier, but has now been silent for ten seconds.
        """
        # Progress is reported only before a sender starts, so that it cannot delay a probe.
        if self._progress:
            self._progress(self.now() / 1000)
        end, due = self.now() + duration, self._next_send_time(sender)
        while (now := self.now()) < end:
            if sender and now >= due:
                is_silent = 0 <= self.last_heard < now - _MAX_SILENCE
                if is_silent and self._unanswered >= _MIN_UNANSWERED:
                    raise Silence
                self._unanswered += 1
                self.senders.append(sender.name)
                self.delays.append(math.nan)
                self.sent.append(now)
                self._connection.send(len(self.sent) - 1)
                due = self._next_send_time(sender)
            probe = self._connection.receive(self._start + min(due, end))
            if probe is not None and probe < len(self.sent) and math.isnan(self.delays[probe]):
                self.last_heard, self._unanswered = self.now(), 0
                self.delays[probe] = self.last_heard - self.sent[probe]
                if probe == len(self.sent) - 1:
                    self._history.append(self.delays[probe])
                    due = self._next_send_time(sender)

    def probes(self, start: float = 0.0, end: float = math.inf) -> tuple[Array, Array]:
        """Return the send times and delays of the probes that were sent from `start` to `end`."""
        rows = slice(bisect_left(self.sent, start), bisect_left(self.sent, end))
        return np.array(self.sent[rows]), np.array(self.delays[rows])

    def _next_send_time(self, sender: Sender | None) -> float:
        """Return when the sender's next probe is due, unless a reply arrives first."""
        if sender is None or not self.sent:
            return 0.0 if sender else math.inf
        interval = sender.timeout_ms
        if sender.wait and not math.isnan(self.delays[-1]):
            interval = self.delays[-1] + sender.wait(self._history)
        return self.sent[-1] + max(interval, self.min_gap)


def mean_penalties(sent: Array, delays: Array, spans: Array, penalty: Penalty) -> Array:
    """Return the time-average penalty in each span, which is a row with a start and an end.

    The age at any moment is the time since the sending of the newest probe whose reply has arrived.
    """
    arrived = ~np.isnan(delays)
    order = np.argsort((sent + delays)[arrived])
    arrivals = np.append(0.0, (sent + delays)[arrived][order])
    freshest = np.maximum.accumulate(np.append(0.0, sent[arrived][order]))
    means = []
    for start, end in spans:
        first, last = arrivals.searchsorted([start, end], side="right")
        # Between two edges no reply arrives, so the age is the time since that piece's origin.
        edges = np.r_[start, arrivals[first:last], end]
        origins = freshest[first - 1 : last]
        with np.errstate(over="ignore", invalid="ignore"):
            areas = penalty.area(edges[1:] - origins) - penalty.area(edges[:-1] - origins)
        means.append(np.nan_to_num(areas, nan=np.inf, posinf=np.inf).sum() / (end - start))
    return np.array(means)
