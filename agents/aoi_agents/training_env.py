"""The environment that an agent trains on: it counts the steps, and keeps the track's secrets."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import gymnasium as gym
import numpy as np

from aoi_agents.ledger import Ledger
from aoi_gym import InputError, Problem
from aoi_gym.arrays import Array, Json
from aoi_gym.envs import core
from aoi_gym.envs.price import PriceLearner
from aoi_gym.errors import unknown, whole
from aoi_gym.solver import solution_of
from aoi_gym.waiting.links.motion import Motion

TRACKS = ("blind", "priced")


class BudgetExceeded(RuntimeError):
    """An agent asked for more steps than it was given."""


class TrainingEnv(gym.Env[Array, Array]):
    """The usual environment, held to a budget of `steps` that its batches and copies share.

    An agent may read `penalty`, `max_wait`, `max_rate`, `memory`, `price`, `steps_used` and
    `steps_left`; and of the link, its `kind`, the names of its `state` and any `battery`'s size.
    On the blind track the price is learned from the steps so far; on the priced track it is the
    oracle's. Every stream of delays is derived from `seed`, so no two runs share one.
    """

    def __init__(
        self,
        problem: Problem,
        steps: int,
        seed: int = 0,
        track: str = "blind",
        *,
        ledger: Ledger | None = None,
    ) -> None:
        """Whoever gives a `ledger` judges the total; then each copy alone is held to the budget."""
        if track not in TRACKS:
            raise unknown("track", track, TRACKS)
        if not isinstance(problem, Problem):
            raise InputError("TrainingEnv takes a Problem; make a task's with aoi_gym.task(name)")
        self._problem, self._seed = problem, whole("seed", seed, least=0)
        self._ledger, self._is_judged = ledger or Ledger(whole("steps", steps)), ledger is not None
        self._learner = PriceLearner() if track == "blind" else None
        self._fixed_price = 0.0 if track == "blind" else solution_of(problem).price
        self.penalty, self.max_wait = problem.penalty, problem.max_wait
        self.max_rate, self.memory = problem.max_rate, problem.delay.order
        self.kind, self.state, self.battery = problem.link.name, problem.link.state, problem.battery
        self.observation_space, self.action_space = core.spaces(problem, self.memory)
        self._motion: Motion | None = None
        self._own_steps = self._resumed_at = self._episode_steps = 0
        self._is_fresh = False

    @property
    def price(self) -> float:
        return self._learner.price if self._learner else self._fixed_price

    @property
    def steps_used(self) -> int:
        return self._ledger.steps

    @property
    def steps_left(self) -> int:
        return max(self._ledger.budget - self.steps_used, 0)

    def reset(self, *, seed: int | None = None, options: Json | None = None) -> tuple[Array, Json]:
        super().reset(seed=seed)
        link = self._problem.link
        if seed is not None or self._motion is None:
            self._rng, self._motion = self._generator(0, self._resumed_at, seed or 0), None
        if self._motion is None or not link.stateful:
            self._motion, self._is_fresh = link.start(self._rng, None, self.memory), True
            self._ledger.start(1, self.memory)
        self._episode_steps = 0
        return self._motion.observations(), core.blank_info(self._problem)

    def step(self, action: Array) -> tuple[Array, float, bool, bool, Json]:
        if self._motion is None:
            raise InputError("call reset before step")
        wait = core.clipped_wait(action, self.max_wait)
        reward, info = self._take_step(self._motion, wait, 1, self._is_fresh)
        info["penalty"], self._is_fresh = float(info["penalty"]), False
        self._episode_steps += 1
        truncated = self._episode_steps >= core.EPISODE_STEPS
        return self._motion.observations(), float(reward), False, truncated, info

    def batch(self, count: int) -> "Batch":
        """`count` links that step together, on this environment's budget and price."""
        count, batches, now = (
            whole("count", count, most=10**7),
            self._ledger.batches,
            self.steps_used,
        )
        earlier = batches.get(now, 0)
        batches[now] = earlier + 1
        rng = self._generator(1, now, earlier) if earlier else self._generator(1, now)
        self._ledger.start(count, self.memory)
        motion = self._problem.link.start(rng, count, self.memory)
        return Batch(count, motion, self.max_wait, self._take_step)

    def checkpoint(self) -> Json:
        """All that `resume` needs to go on in another process, on fresh delays."""
        price = asdict(self._learner) if self._learner else None
        return {
            "steps_used": self.steps_used,
            "price": price,
            "free_delays": self._ledger.free_delays,
        }

    def resume(self, checkpoint: Json) -> None:
        self._ledger.steps = self._own_steps = self._resumed_at = checkpoint["steps_used"]
        self._ledger.free_delays = checkpoint.get("free_delays", 0)
        if checkpoint["price"]:
            self._learner = PriceLearner(**checkpoint["price"])

    def _generator(self, *key: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=key))

    def _take_step(
        self, motion: Motion, waits: Any, count: int, is_first: bool
    ) -> tuple[Any, Json]:
        budget = self._ledger.budget
        if count + (self._own_steps if self._is_judged else self.steps_used) > budget:
            raise BudgetExceeded(
                f"the agent went past its budget of {budget:,} steps; an on-policy SB3 "
                "algorithm rounds up to whole rollouts, so give it steps // n_steps * n_steps"
            )
        self._own_steps += count
        self._ledger.step(motion.observations(), waits, is_first)
        info = motion.step(waits)
        rewards = core.reward(info, self.price)
        if self._learner:
            parts = (info["penalty"], info["interval"], info["cost"])
            means = parts if isinstance(waits, float) else [part.sum() / count for part in parts]
            self._learner.update(float(means[0]), float(means[1]), float(means[2]), count)
        return rewards, info


class Batch:
    """Links that never need a reset. `observations` has a row for each."""

    def __init__(
        self,
        count: int,
        motion: Motion,
        max_wait: float,
        take_step: Callable[[Motion, Array, int, bool], tuple[Array, Json]],
    ) -> None:
        self.count, self.observations = count, motion.observations()
        self._motion, self._max_wait, self._take_step = motion, max_wait, take_step
        self._is_fresh = True

    def step(self, waits: Any) -> tuple[Array, Json]:
        """Returns the rewards and the `info` of arrays, and moves `observations` on."""
        waits = core.clipped_waits(waits, self.count, self._max_wait)
        outcome = self._take_step(self._motion, waits, self.count, self._is_fresh)
        self.observations, self._is_fresh = self._motion.observations(), False
        return outcome
