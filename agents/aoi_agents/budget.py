"""The account of one run's steps, which every copy of its environment writes to."""

import os
import pickle
import uuid
import weakref
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from aoi_gym.agent_api import Array

Observer = Callable[[Array, Array], None]
"""Is given the observations and the decisions of the steps, many at a time."""

_HELD_VALUES = 65_536  # of observations at most, before the observer is given them
_LEDGERS: weakref.WeakValueDictionary[str, "StepBudget"] = weakref.WeakValueDictionary()


class StepBudget:
    """A copy of it in this process is itself. One in another process reports through `spool`."""

    def __init__(
        self, budget: int, observer: Observer | None = None, spool: Path | None = None
    ) -> None:
        self.budget, self.spool, self._observer = budget, spool, observer
        self.steps = 0
        self.free_delays = 0  # shown by a reset or a new batch, and so outside any step
        self.idle_starts = 0  # of links that were started and then never stepped
        self.batches: dict[int, int] = {}  # how many were made at each count of steps
        self._key, self._home = uuid.uuid4().hex, os.getpid()
        self._held: list[tuple[Array, Any]] = []
        self._held_values = 0
        self._read: dict[Path, int] = {}
        _LEDGERS[self._key] = self

    def start(self, links: int, memory: int) -> None:
        self._report("start", links, memory)
        self.free_delays += links * memory
        self.idle_starts += links

    def step(self, observations: Array, decisions: Any, is_first: bool) -> None:
        """Of one link or many. `is_first` since they were started."""
        self._report("step", observations, decisions, is_first)
        count = len(observations) if observations.ndim == 2 else 1
        self.steps += count
        self.idle_starts -= count * is_first
        if self._observer and os.getpid() == self._home:
            self._held.append((observations, decisions if observations.ndim == 2 else [decisions]))
            self._held_values += observations.size
            if self._held_values >= _HELD_VALUES:
                self._hand_over()

    def settle(self) -> None:
        """Takes in what other processes have reported, and brings the observer up to date."""
        for path in sorted(self.spool.glob("*")) if self.spool else ():
            with path.open("rb") as file, suppress(EOFError, pickle.UnpicklingError):
                file.seek(self._read.get(path, 0))
                while True:
                    method, *arguments = pickle.load(file)
                    self._read[path] = file.tell()
                    getattr(self, method)(*arguments)
        self._hand_over()

    def _hand_over(self) -> None:
        held, self._held, self._held_values = self._held, [], 0
        if held and self._observer:
            observations, decisions = zip(*held, strict=True)
            self._observer(np.vstack(observations), np.concatenate(decisions))

    def _report(self, *entry: object) -> None:
        if self.spool and os.getpid() != self._home:
            self.spool.mkdir(mode=0o700, exist_ok=True)
            with suppress(FileNotFoundError), (self.spool / str(os.getpid())).open("ab") as file:
                pickle.dump(entry, file)

    def __deepcopy__(self, memo: object) -> "StepBudget":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _ledger_of, (self._key, self._home, self.budget, self.steps, self.spool)


def _ledger_of(key: str, home: int, budget: int, steps: int, spool: Path | None) -> StepBudget:
    if key in _LEDGERS:
        return _LEDGERS[key]
    ledger = _LEDGERS[key] = StepBudget(budget, None, spool)
    ledger.steps, ledger._key, ledger._home = steps, key, home
    return ledger
