"""The environment that an agent trains on, which counts its steps and hides the true model."""

import copy
import math
import os
import warnings
from typing import Any, Self

import gymnasium as gym
import numpy as np

from aoi_agents.budget import StepBudget
from aoi_agents.families import families_of
from aoi_agents.series import as_float, check_name
from aoi_gym import InputError, Penalty
from aoi_gym.agent_api import (
    EPISODE_STEPS,
    ActionLayout,
    Array,
    BaseProblem,
    Json,
    Link,
    PaperLink,
    PriceLearner,
    ScalarOrArray,
    Simulator,
    SimulatorFactory,
    SourceStructure,
    StateSpace,
    cached_solution,
    check_integer,
    reward,
    unknown_name_error,
)

TRACKS = ("blind", "priced")
UNLIMITED_STEPS = 10**15
_MAX_BATCH_SIZE = 10**7

# A random stream is derived from the run's seed and a key, whose first number is one of these.
_SINGLE, _BATCH, _UNSEEDED_COPY, _SEEDED_BATCH = range(4)


class BudgetExceeded(RuntimeError):
    """An agent asked for more steps than it was given.

    Example:
        >>> env = aoi_agents.TrainingEnv(aoi_gym.task("TwoState"), steps=10)
        >>> env.batch(11).step(np.zeros(11))
        Traceback (most recent call last):
        aoi_agents.training_env.BudgetExceeded: the agent went past its budget of 10 steps; ...
    """


class TrainingEnv(gym.Env[Array, Any]):
    """The environment that an agent is given: the usual one, with a budget of steps.

    It has the spaces, rewards and time limit of the registered environments. It does not reveal the
    problem, and its attributes are all that an agent may know in advance.

    Its batches and copies share the budget, even in processes that the agent starts, although there
    `steps_left` does not see the steps of other processes. A run is left out of the rankings if its
    copies together overdraw the budget. A first observation costs no step, so a run is also left
    out if it starts many environments, by `reset` or `batch`, and never steps them. Many means more
    than 100, and more than a tenth of the budget.

    Args:
        problem: The problem to simulate.
        steps: The budget.
        seed: The seed from which every random stream is derived, so that no two runs share one.
        track: Where the price comes from, which the reward pays for each unit of time. With "blind"
            it is learned from the steps so far. With "priced" it is the solver's optimal price.
        ledger: The run's record of steps, which the training harness passes. The harness then
            checks the total afterwards, and each copy is stopped only by its own steps.
        priorities: Whether a scheduling action is a row of priorities even with one channel.

    Attributes:
        kind: The kind of problem: "paper", "battery", "lossy", "fading" or "scheduling".
        known: The attributes below that this problem has, by name.
        memory: How many past delays an observation holds.
        penalty: A waiting problem's penalty function.
        max_wait: A waiting problem's longest wait.
        max_rate: A waiting problem's rate cap, or None.
        state: The names of the entries of a link's observation that come before the delays.
        battery: The size of a link's battery, or None.
        penalties: The penalty function of each source of a scheduling problem.
        weights: The weight of each source.
        costs: The cost of a send from each source.
        channels: How many sources may send in one slot.
        max_age: The age at which a source's age stops growing.
        structures: With Markov sources, the states and possible outcomes of each source, without
            their probabilities. `penalties`, `weights`, `costs` and `max_age` are then absent.
        state_space: With Markov sources, the map from observations to the numbers of their states.
        action_layout: With Markov sources, the map from decisions to each source's action.

    Raises:
        InputError: If `problem` is not a problem, or another argument is invalid.

    Example:
        >>> env = aoi_agents.TrainingEnv(aoi_gym.task("TwoState"), steps=1000)
        >>> observation, info = env.reset()
        >>> observation, reward, terminated, truncated, info = env.step(np.array([0.5]))
        >>> rewards, infos = env.batch(100).step(np.zeros(100))
        >>> env.log("mean reward", rewards.mean())
        >>> env.steps_used, env.steps_left
        (101, 899)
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
    structures: list[SourceStructure]
    state_space: StateSpace
    action_layout: ActionLayout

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
        if track not in TRACKS:
            raise unknown_name_error("track", track, TRACKS)
        if not isinstance(problem, BaseProblem):
            raise InputError("TrainingEnv takes a problem; make a task's with aoi_gym.task(name)")
        self._seed = check_integer("seed", seed, at_least=0)
        self._budget = ledger or StepBudget(check_integer("steps", steps))
        self._harness_checks_total = ledger is not None
        self._price_learner = PriceLearner() if track == "blind" else None
        self._optimal_price = 0.0 if track == "blind" else cached_solution(problem).price

        self.config = problem.dynamics.env_config(priorities=priorities)
        self.memory = self.config.memory
        self.observation_space, self.action_space = problem.dynamics.spaces(self.config)
        self.max_episode_steps = EPISODE_STEPS
        self.metadata = dict(self.metadata)  # Gymnasium's vector environments write to it.
        self.kind = problem.dynamics.name
        self.families = families_of(problem)
        self.known = problem.known_to_agents()
        for name, value in self.known.items():
            setattr(self, name, value)

        self._dynamics = problem.dynamics
        self._start_simulator: SimulatorFactory = problem.dynamics.start
        self._simulator: Simulator | None = None
        self._is_first_step = False
        self._episode_steps = 0
        self._steps_of_this_copy = 0
        self._resumed_at = 0
        # The process in which this object's random stream is its own. A copy has none at first.
        self._stream_pid: int | None = os.getpid()

    @property
    def price(self) -> float:
        """The price in the reward of the next step."""
        return self._price_learner.price if self._price_learner else self._optimal_price

    @property
    def steps_used(self) -> int:
        """The steps that this environment, its batches and its copies have taken."""
        return self._budget.steps

    @property
    def steps_left(self) -> int:
        """The steps that remain of the budget."""
        return max(self._budget.budget - self.steps_used, 0)

    def reset(self, *, seed: int | None = None, options: Json | None = None) -> tuple[Array, Json]:
        """Start an episode. Without a seed, a problem that has a state keeps it.

        Args:
            seed: A number that selects one of the run's random streams. Without one, the first
                reset of a copy gives it a stream of its own.
            options: These are ignored.

        Returns:
            The observation, and an `info` with the keys of a step's.
        """
        super().reset(seed=seed)
        self._episode_steps = 0
        is_new_copy = self._stream_pid != os.getpid()
        needs_stream = seed is not None or is_new_copy or self._simulator is None
        if needs_stream:
            key: tuple[int, ...] = (_SINGLE, self._resumed_at, seed or 0)
            if is_new_copy and seed is None:
                key = self._budget.new_stream_key(_UNSEEDED_COPY, self._resumed_at)
            self._rng, self._stream_pid = self._generator(key), os.getpid()
        if needs_stream or not self._dynamics.is_stateful:
            self._simulator = self._new_simulator(self._rng, None)
            self._is_first_step = True
        assert self._simulator is not None
        return self._simulator.observations(), self._dynamics.empty_info()

    def step(self, action: Any) -> tuple[Array, float, bool, bool, Json]:
        """Take one step of the budget.

        Args:
            action: An action, as the registered environment of this problem takes it.

        Returns:
            Gymnasium's observation, reward, terminated, truncated and info.

        Raises:
            BudgetExceeded: If no step is left.
            InputError: If the action is invalid, or there has been no reset.
        """
        simulator, price = self._simulator, self.price
        if simulator is None:
            raise InputError("call reset before step")
        decision = self._dynamics.decide_one(action)
        info = self._take_step(simulator, decision, None, self._is_first_step)
        info["penalty"] = float(info["penalty"])
        self._is_first_step = False
        self._episode_steps += 1
        truncated = self._episode_steps >= self.max_episode_steps
        return simulator.observations(), reward(info, price), False, truncated, info

    def batch(self, count: int, seed: int | None = None) -> "Batch":
        """Start many environments that step together, on this environment's budget and price.

        Args:
            count: The number of environments. Each step of the batch costs this many steps.
            seed: A number that selects one of the run's random streams. Without one, every batch
                has a stream of its own.

        Returns:
            The batch, which has `count`, `observations` and `step(actions)`.

        Raises:
            InputError: If `count` is not a whole number from 1 to ten million.
        """
        count = check_integer("count", count, at_most=_MAX_BATCH_SIZE)
        if seed is None:
            key = self._budget.new_stream_key(_BATCH, self.steps_used)
        else:
            key = (_SEEDED_BATCH, self._resumed_at, check_integer("seed", seed, at_least=0))
        return Batch(self, count, self._new_simulator(self._generator(key), count))

    def log(self, name: str, value: float) -> None:
        """Record one of the agent's own values, at the current count of steps.

        The run stores each name's values as a series, and its report draws them. A series is
        thinned evenly to at most 500 points, and keeps only the last value at any one count of
        steps. Copies of the environment log to the same series, even from other processes.

        Args:
            name: The name of the series. "gain" and "price" are drawn against their optimal values.
                On the blind track "price" holds the learned price, unless the agent logs its own.
            value: A number, or an array or a tensor that holds one. NaN and infinity are left out,
                with a warning.

        Raises:
            InputError: If the value is not one number, if the name is not a short line of text or
                is "gap", or if the run already has 100 other names.
        """
        check_name(name)
        number = as_float(name, value)
        if not math.isfinite(number):
            warnings.warn(f"a value of {name!r} is not logged, since it is {number}", stacklevel=2)
            return
        self._budget.read_spool()  # The current count includes the steps of other processes.
        self._budget.record_value(name, number)

    def decide(self, actions: Any, count: int) -> Array:
        """Work out what some actions would do, without taking a step.

        Args:
            actions: A batch of actions.
            count: How many actions the batch holds.

        Returns:
            The clipped waits, or for each action a row that says which sources are served.

        Raises:
            InputError: If an action is invalid.
        """
        return self._dynamics.decide(actions, count)

    def checkpoint(self) -> Json:
        """Save the state of the run.

        Returns:
            The counts of steps, the logged values and the learned price, as plain data.
        """
        price = self._price_learner.to_checkpoint() if self._price_learner else None
        return self._budget.to_checkpoint() | {"price": price}

    def resume(self, checkpoint: Json) -> None:
        """Continue an interrupted run. Later resets and batches draw from new random streams.

        Args:
            checkpoint: What `checkpoint` returned.
        """
        self._budget.restore(checkpoint)
        self._steps_of_this_copy = self._resumed_at = self.steps_used
        if checkpoint["price"]:
            self._price_learner = PriceLearner.from_checkpoint(checkpoint["price"])

    def clone_with_simulator(self, start_simulator: SimulatorFactory) -> Self:
        """Make a copy for scoring, whose steps do not count as the run's.

        Args:
            start_simulator: The function that starts the copy's simulators.

        Returns:
            An independent copy that is not yet reset.
        """
        clone = copy.copy(self)
        clone.metadata = dict(self.metadata)
        clone.np_random = np.random.default_rng(np.random.randint(2**31))
        clone._start_simulator = start_simulator
        clone._simulator = None
        clone._budget = StepBudget(UNLIMITED_STEPS)
        clone._price_learner = copy.deepcopy(self._price_learner)
        clone._steps_of_this_copy = 0
        return clone

    def __getstate__(self) -> Json:
        """Mark a copy, so that its first reset does not repeat the original's random stream."""
        return vars(self) | {"_stream_pid": None}

    def _generator(self, key: tuple[int, ...]) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=key))

    def _new_simulator(self, rng: np.random.Generator, count: int | None) -> Simulator:
        delays_shown = self.memory if isinstance(self._dynamics, Link) else 0
        self._budget.record_start(count or 1, delays_shown)
        return self._start_simulator(rng, count, self.memory)

    def _take_step(
        self, simulator: Simulator, decisions: ScalarOrArray, batch_size: int | None, is_first: bool
    ) -> Json:
        """Charge a step of a single simulator or of a batch to the budget, and then take it."""
        budget, count = self._budget, batch_size or 1
        used = self._steps_of_this_copy if self._harness_checks_total else budget.steps
        if used + count > budget.budget:
            raise BudgetExceeded(
                f"the agent went past its budget of {budget.budget:,} steps; an on-policy SB3 "
                "algorithm rounds up to whole rollouts, so give it steps // n_steps * n_steps"
            )
        self._steps_of_this_copy += count
        budget.record_step(simulator.observations(), decisions, is_first)
        info = simulator.step(decisions)
        if self._price_learner:
            # On the paper's link, what the same delays would give with no wait is known too.
            zero_wait: tuple[ScalarOrArray, ...] = ()
            if isinstance(self._dynamics, PaperLink):
                zero_wait = self._dynamics.zero_wait_outcome(info, decisions)
            parts = (info["penalty"], info["interval"], info["cost"], *zero_wait)
            means = [float(part if batch_size is None else part.sum() / count) for part in parts]
            penalty, interval, cost, *zero_wait_means = means
            self._price_learner.update(penalty, interval, cost, count, zero_wait_means)
            if budget.is_price_due:
                budget.record_price(float(self._price_learner.price))
        return info


class Batch:
    """Environments that step together and never need a reset. `TrainingEnv.batch` makes one.

    Attributes:
        count: The number of environments.
        observations: The current observations, with a row for each environment.
    """

    def __init__(self, env: TrainingEnv, count: int, simulator: Simulator) -> None:
        self.count = count
        self.observations = simulator.observations()
        self._env = env
        self._simulator = simulator
        self._is_first_step = True

    def step(self, waits: Any) -> tuple[Array, Json]:
        """Step every environment, and update `observations`.

        Args:
            waits: An action for each environment: its wait, or its scheduling action.

        Returns:
            The rewards, and an `info` whose values have an entry for each environment.

        Raises:
            BudgetExceeded: If fewer than `count` steps are left.
        """
        env, price = self._env, self._env.price
        decisions = env.decide(waits, self.count)
        info = env._take_step(self._simulator, decisions, self.count, self._is_first_step)
        self.observations = self._simulator.observations()
        self._is_first_step = False
        return reward(info, price), info
