"""A sender, and the loop that runs one on a link and keeps every probe."""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from aoi_gym.common.aliases import Array
from aoi_gym.penalties import Penalty

_SILENCE, _UNANSWERED = 10_000, 3  # ms, and probes, after which the other end counts as gone
_RECENT = 100  # delays that a sender may read


class Silence(Exception):
    """The other end no longer answers."""


class Link(Protocol):
    def now(self) -> float: ...

    def send(self, probe: int) -> None: ...

    def receive(self, until: float) -> int | None:
        """The number in the next reply, or None if none comes before `until`."""


@dataclass(frozen=True)
class Sender:
    """When the next probe leaves. Only the reply to the latest one counts."""

    name: str
    advice: str  # what to do, in words
    patience: float  # from a send to the next, while no reply has come
    wait: Callable[[Sequence[float]], float] | None  # from the recent delays; None ignores replies


class Prober:
    """No two probes leave less than `gap` apart, whoever sends them."""

    def __init__(
        self, link: Link, gap: float, progress: Callable[[float], None] | None = None
    ) -> None:
        self._progress, self._unanswered = progress, 0
        self.gap, self._link, self._start = gap, link, link.now()
        self.sent: list[float] = []
        self.delays: list[float] = []  # NaN while there is no reply
        self.senders: list[str] = []
        self.last_heard = -math.inf
        self._recent: list[float] = []

    def now(self) -> float:
        return self._link.now() - self._start

    def run(self, sender: Sender | None, duration: float) -> None:
        """With no sender it only listens."""
        if self._progress:  # between blocks, where the time that it takes is left out
            self._progress(self.now() / 1000)
        end, due = self.now() + duration, self._due(sender)
        while (now := self.now()) < end:
            if sender and now >= due:
                if self._unanswered >= _UNANSWERED and 0 <= self.last_heard < now - _SILENCE:
                    raise Silence
                self._unanswered += 1
                self.senders.append(sender.name)
                self.delays.append(math.nan)
                self.sent.append(now)
                self._link.send(len(self.sent) - 1)
                due = self._due(sender)
            probe = self._link.receive(self._start + min(due, end))
            if probe is not None and probe < len(self.sent) and math.isnan(self.delays[probe]):
                self.last_heard, self._unanswered = self.now(), 0
                self.delays[probe] = self.last_heard - self.sent[probe]
                if probe == len(self.sent) - 1:
                    self._recent = [*self._recent[-_RECENT:], self.delays[probe]]
                    due = self._due(sender)

    def probes(self, start: float = 0.0, end: float = math.inf) -> tuple[Array, Array]:
        """The send times and the delays of those that left within a span."""
        rows = slice(bisect_left(self.sent, start), bisect_left(self.sent, end))
        return np.array(self.sent[rows]), np.array(self.delays[rows])

    def _due(self, sender: Sender | None) -> float:
        if sender is None or not self.sent:
            return 0.0 if sender else math.inf
        interval = sender.patience
        if sender.wait and not math.isnan(self.delays[-1]):
            interval = self.delays[-1] + sender.wait(self._recent)
        return self.sent[-1] + max(interval, self.gap)


def mean_penalties(sent: Array, delays: Array, spans: Array, penalty: Penalty) -> Array:
    """Over each row of a start and an end. The age is that of the freshest probe with a reply."""
    arrived = ~np.isnan(delays)
    order = np.argsort((sent + delays)[arrived])
    arrivals = np.append(0.0, (sent + delays)[arrived][order])
    freshest = np.maximum.accumulate(np.append(0.0, sent[arrived][order]))
    means = []
    for start, end in spans:
        first, last = arrivals.searchsorted([start, end], side="right")
        edges, origins = np.r_[start, arrivals[first:last], end], freshest[first - 1 : last]
        with np.errstate(over="ignore", invalid="ignore"):
            areas = penalty.area(edges[1:] - origins) - penalty.area(edges[:-1] - origins)
        means.append(np.nan_to_num(areas, nan=np.inf, posinf=np.inf).sum() / (end - start))
    return np.array(means)
