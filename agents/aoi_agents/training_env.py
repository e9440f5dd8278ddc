"""The environment that an agent trains on: it counts the steps, and keeps the track's secrets."""

import copy
from dataclasses import asdict
from typing import Any, Self

import gymnasium as gym
import numpy as np

from aoi_agents.budget import StepBudget
from aoi_gym import InputError, Penalty
from aoi_gym.agent_api import (
    EPISODE_STEPS,
    Array,
    BaseProblem,
    Json,
    Link,
    PaperLink,
    PriceLearner,
    ScalarOrArray,
    Simulator,
    SimulatorFactory,
    cached_solution,
    check_integer,
    reward,
    unknown_name_error,
)

TRACKS = ("blind", "priced")


class BudgetExceeded(RuntimeError):
    """An agent asked for more steps than it was given."""


class TrainingEnv(gym.Env[Array, Any]):
    """The usual environment, held to a budget of `steps` that its batches and copies share.

    An agent may read `kind`, `price`, `steps_used` and `steps_left`. Of a waiting problem it may
    read `penalty`, `max_wait`, `max_rate`, `memory`, the names of the link's `state` and any
    `battery`'s size. Of a scheduling problem it may read `penalties`, `weights` and `costs`, which
    have an entry for each source, `channels` and `max_age`.

    On the blind track the price is learned from the steps so far; on the priced track it is the
    oracle's. Every random stream is derived from `seed`, so no two runs share one.

    Steps count even in processes that the agent starts, though there `steps_left` knows only that
    process's own. A run is unranked if its copies overdrew the budget, or if it started more links
    than a tenth of the budget (and than 100), by `reset` or `batch`, and never stepped them.
    """

    penalty: Penalty
    max_wait: float
    max_rate: float | None
    state: tuple[str, ...]
    battery: int | None
    penalties: list[Penalty]
    weights: Array
    costs: Array
    channels: int
    max_age: int

    def __init__(
        self,
        problem: BaseProblem,
        steps: int,
        seed: int = 0,
        track: str = "blind",
        *,
        ledger: StepBudget | None = None,
        priorities: bool = False,
    ) -> None:
        """Whoever gives a `ledger` judges the total; then each copy alone is held to the budget."""
        if track not in TRACKS:
            raise unknown_name_error("track", track, TRACKS)
        if not isinstance(problem, BaseProblem):
            raise InputError("TrainingEnv takes a problem; make a task's with aoi_gym.task(name)")
        self._seed = check_integer("seed", seed, at_least=0)
        self._ledger, self._is_judged = (
            ledger or StepBudget(check_integer("steps", steps)),
            ledger is not None,
        )
        self._learner = PriceLearner() if track == "blind" else None
        self._fixed_price = 0.0 if track == "blind" else cached_solution(problem).price
        self._dynamics = problem.dynamics
        self._start_simulator: SimulatorFactory = problem.dynamics.start
        self._simulator: Simulator | None = None
        self.config = problem.dynamics.env_config(priorities=priorities)
        self.memory = self.config.memory
        self.metadata = dict(self.metadata)  # Gymnasium's vector environments write to it.
        self.kind = problem.dynamics.name
        self.known = problem.known_to_agents()
        for name, value in self.known.items():
            setattr(self, name, value)
        self.observation_space, self.action_space = problem.dynamics.spaces(self.config)
        self.max_episode_steps = EPISODE_STEPS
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
        self._episode_steps = 0
        super().reset(seed=seed)
        if seed is not None or self._simulator is None:
            self._rng = self._generator(0, self._resumed_at, seed or 0)
        if seed is not None or self._simulator is None or not self._dynamics.is_stateful:
            self._simulator = self._started(self._rng, None)
            self._is_fresh = True
        return self._simulator.observations(), self._dynamics.empty_info()

    def step(self, action: Any) -> tuple[Array, float, bool, bool, Json]:
        simulator, price = self._simulator, self.price
        if simulator is None:
            raise InputError("call reset before step")
        info = self._take_step(simulator, self._dynamics.decide_one(action), None, self._is_fresh)
        info["penalty"] = float(info["penalty"])
        self._is_fresh = False
        self._episode_steps += 1
        truncated = self._episode_steps >= self.max_episode_steps
        return simulator.observations(), reward(info, price), False, truncated, info

    def decide(self, actions: Any, count: int) -> Array:
        """What some actions come to: the waits, or a row that says which sources are picked."""
        return self._dynamics.decide(actions, count)

    def batch(self, count: int) -> "Batch":
        """`count` environments that step together, on this environment's budget and price."""
        count, batches, now = (
            check_integer("count", count, at_most=10**7),
            self._ledger.batches,
            self.steps_used,
        )
        earlier = batches.get(now, 0)
        batches[now] = earlier + 1
        rng = self._generator(1, now, earlier) if earlier else self._generator(1, now)
        return Batch(self, count, self._started(rng, count))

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
            self._learner = PriceLearner.restored(checkpoint["price"])

    def clone_with_simulator(self, start: SimulatorFactory) -> Self:
        """For scoring, so its steps are not the run's."""
        twin = copy.copy(self)
        twin.metadata = dict(self.metadata)
        twin.np_random = np.random.default_rng(np.random.randint(2**31))
        twin._start_simulator, twin._simulator = start, None
        twin._ledger, twin._learner, twin._own_steps = (
            StepBudget(2**62),
            copy.deepcopy(self._learner),
            0,
        )
        return twin

    def _started(self, rng: np.random.Generator, count: int | None) -> Simulator:
        self._ledger.start(count or 1, self.memory if isinstance(self._dynamics, Link) else 0)
        return self._start_simulator(rng, count, self.memory)

    def _generator(self, *key: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=key))

    def _take_step(
        self, motion: Simulator, decisions: ScalarOrArray, lanes: int | None, is_first: bool
    ) -> Json:
        budget, count = self._ledger.budget, lanes or 1
        if count + (self._own_steps if self._is_judged else self.steps_used) > budget:
            raise BudgetExceeded(
                f"the agent went past its budget of {budget:,} steps; an on-policy SB3 "
                "algorithm rounds up to whole rollouts, so give it steps // n_steps * n_steps"
            )
        self._own_steps += count
        self._ledger.step(motion.observations(), decisions, is_first)
        info = motion.step(decisions)
        if self._learner:
            fixed: tuple[ScalarOrArray, ...] = ()
            if isinstance(self._dynamics, PaperLink):
                fixed = self._dynamics.zero_wait_outcome(info, decisions)
            parts = (info["penalty"], info["interval"], info["cost"], *fixed)
            means = [float(part if lanes is None else part.sum() / count) for part in parts]
            self._learner.update(means[0], means[1], means[2], count, means[3:])
        return info


class Batch:
    """Environments that never need a reset. `observations` has a row for each."""

    def __init__(self, env: TrainingEnv, count: int, motion: Simulator) -> None:
        self.count, self.observations = count, motion.observations()
        self._env, self._motion, self._is_fresh = env, motion, True

    def step(self, waits: Any) -> tuple[Array, Json]:
        """Takes an action for each, returns the rewards and an `info` of arrays, and moves on."""
        env, price = self._env, self._env.price
        info = env._take_step(
            self._motion, env.decide(waits, self.count), self.count, self._is_fresh
        )
        self.observations, self._is_fresh = self._motion.observations(), False
        return reward(info, price), info
