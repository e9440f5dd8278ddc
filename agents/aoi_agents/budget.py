"""The record of one run that all copies of its environment share: its steps and its logged values.

An agent may copy its environment, or send it to other processes as `SubprocVecEnv` does. Within a
process, all copies hold the same `StepBudget`. In another process they hold a stand-in for it,
which appends each call to a file in a temporary folder, the *spool*. The original replays them.
"""

import copy
import os
import pickle
import time
import uuid
import weakref
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from aoi_agents.series import MAX_SERIES, Point, Series
from aoi_gym import InputError
from aoi_gym.agent_api import Array, Json

Observer = Callable[[Array, Array], None]
"""A function that is given the observations and the decisions of the steps, many at a time."""

_MAX_PENDING_VALUES = 65_536  # The observer is called once this many observed numbers are waiting.
_PRICE_POINTS = 100  # The learned price is recorded this many times over the budget.

_BUDGETS: weakref.WeakValueDictionary[str, "StepBudget"] = weakref.WeakValueDictionary()
"""The budgets of this process, by a key that identifies the run."""


class StepBudget:
    """The count of a run's steps, and the values that were logged during the run.

    Args:
        budget: How many steps the run may take. `TrainingEnv` enforces it.
        observer: A function that is shown every step, which is how a run's regret is summed.
        spool: The folder through which other processes report. It is created if they need it.

    Attributes:
        steps: The steps taken so far. Those of other processes are added by `settle`.
        free_delays: How many delays the first observations after resets have shown. They cost no
            step, so an agent could otherwise learn from them outside its budget.
        idle_starts: How many environments were started, and have not yet taken a step.
    """

    def __init__(
        self, budget: int, observer: Observer | None = None, spool: Path | None = None
    ) -> None:
        self.budget = budget
        self.spool = spool
        self.steps = 0
        self.free_delays = 0
        self.idle_starts = 0

        self._observer = observer
        self._pending: list[tuple[Array, Any]] = []
        self._pending_values = 0

        self._series: dict[str, Series] = {}
        self._prices = Series()
        self._next_price_step = 0

        self._key = uuid.uuid4().hex
        self._spool_offsets: dict[Path, int] = {}
        self._process_key: tuple[int, ...] = ()  # It is empty in the original process.
        self._children = 0
        self._stream_counts: dict[tuple[int, ...], int] = {}
        _BUDGETS[self._key] = self

    def record_start(self, count: int, delays_shown: int) -> None:
        """Record that `count` environments have started, each showing some delays."""
        self._report("record_start", count, delays_shown)
        self.free_delays += count * delays_shown
        self.idle_starts += count

    def record_step(self, observations: Array, decisions: Any, is_first: bool) -> None:
        """Record a step of one environment or of a batch, which may be the first since it began."""
        self._report("record_step", observations, decisions, is_first)
        is_batch = observations.ndim == 2
        count = len(observations) if is_batch else 1
        self.steps += count
        if is_first:
            self.idle_starts -= count
        if self._observer and not self._process_key:
            self._pending.append((observations, decisions if is_batch else [decisions]))
            self._pending_values += observations.size
            if self._pending_values >= _MAX_PENDING_VALUES:
                self._call_observer()

    @property
    def is_price_due(self) -> bool:
        """Whether enough steps have passed to record the learned price again."""
        return self.steps >= self._next_price_step

    def record_price(self, price: float) -> None:
        """Record the blind track's learned price at the current count of steps."""
        self._report("record_price", price)
        self._prices.add(self.steps, price)
        spacing = max(self.budget // _PRICE_POINTS, 1)
        self._next_price_step = (self.steps // spacing + 1) * spacing

    def record_value(self, name: str, value: float) -> None:
        """Record one of the agent's own values at the current count of steps."""
        if name not in self._series and len(self._series) == MAX_SERIES:
            raise InputError(
                f"a run may log at most {MAX_SERIES} names, and {name!r} is one more; log each "
                "quantity under the same name every time"
            )
        self._report("record_value", name, value)
        self._series.setdefault(name, Series()).add(self.steps, value)

    def logged(self) -> dict[str, list[Point]]:
        """Return a copy of each series. An agent's own "price" replaces the learned price."""
        every = {"price": self._prices} | self._series
        return {name: list(series.points) for name, series in every.items() if series.points}

    def new_stream_key(self, *key: int) -> tuple[int, ...]:
        """Extend the key of a random stream, so that no other call in this run returns the same."""
        earlier = self._stream_counts.get(key, 0)
        self._stream_counts[key] = earlier + 1
        return (*key, earlier, *self._process_key) if earlier or self._process_key else key

    def settle(self) -> None:
        """Take in what other processes have reported, and bring the observer up to date."""
        self.read_spool()
        self._call_observer()

    def read_spool(self) -> None:
        """Replay the calls that other processes have reported, in the order of their times."""
        if self._process_key or not (self.spool and self.spool.exists()):
            return
        calls = []
        for path in self.spool.iterdir():
            # A call that is only half written is read the next time.
            with path.open("rb") as file, suppress(EOFError, pickle.UnpicklingError):
                file.seek(self._spool_offsets.get(path, 0))
                while True:
                    calls.append(pickle.load(file))
                    self._spool_offsets[path] = file.tell()
        for _, method, arguments in sorted(calls, key=lambda call: call[0]):
            getattr(self, method)(*arguments)

    def to_checkpoint(self) -> Json:
        """Return the counts and the series as plain data."""
        return {
            "steps_used": self.steps,
            "free_delays": self.free_delays,
            "series": {name: asdict(series) for name, series in self._series.items()},
            "prices": asdict(self._prices),
        }

    def restore(self, checkpoint: Json) -> None:
        """Continue from `to_checkpoint`. Checkpoints of earlier releases lack some keys."""
        self.steps = checkpoint["steps_used"]
        self.free_delays = checkpoint.get("free_delays", 0)
        stored = copy.deepcopy(checkpoint)
        self._series = {name: Series(**one) for name, one in stored.get("series", {}).items()}
        self._prices = Series(**stored.get("prices", {}))

    def _call_observer(self) -> None:
        pending, self._pending, self._pending_values = self._pending, [], 0
        if pending and self._observer:
            observations, decisions = zip(*pending, strict=True)
            self._observer(np.vstack(observations), np.concatenate(decisions))

    def _report(self, method: str, *arguments: object) -> None:
        """Append a call to this process's file in the spool, if this is a stand-in."""
        if self._process_key and self.spool:
            self.spool.mkdir(mode=0o700, exist_ok=True)
            path = self.spool / str(os.getpid())
            with suppress(FileNotFoundError), path.open("ab") as file:  # The run may have ended.
                pickle.dump((time.monotonic_ns(), method, arguments), file)

    def __deepcopy__(self, memo: object) -> "StepBudget":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        self._children += 1
        process_key = (*self._process_key, self._children)
        return _unpickle, (self._key, process_key, self.budget, self.steps, self.spool)


def _unpickle(
    key: str, process_key: tuple[int, ...], budget: int, steps: int, spool: Path | None
) -> StepBudget:
    """Return this process's budget for the run, and create a stand-in if there is none."""
    if key in _BUDGETS:
        return _BUDGETS[key]
    stand_in = _BUDGETS[key] = StepBudget(budget, None, spool)
    del _BUDGETS[stand_in._key]
    stand_in.steps, stand_in._key, stand_in._process_key = steps, key, process_key
    return stand_in


def _count_child() -> None:
    for budget in _BUDGETS.values():
        budget._children += 1


def _become_stand_ins() -> None:
    for budget in _BUDGETS.values():
        budget._process_key += (budget._children,)


# A forked process inherits the budgets without pickling them. Windows cannot fork.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_count_child, after_in_child=_become_stand_ins)
