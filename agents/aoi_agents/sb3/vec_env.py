"""Stable-Baselines3 VecEnvs that step a `Batch` of environments in scaled units."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from aoi_agents.scaling.base import Scaling, Step
from aoi_agents.scaling.units import HasUnits, describe_shape, measure_scaling, read_units
from aoi_agents.training_env import UNLIMITED_STEPS, Batch, TrainingEnv
from aoi_gym import Policy
from aoi_gym.agent_api import (
    EPISODE_STEPS,
    Array,
    BaseProblem,
    Json,
    SimulatorFactory,
    StepListener,
    call_on_base_envs,
    check_integer,
    resolve_problem,
)

StepResult = tuple[Array, Array, Any, list[Json]]
"""The observations, rewards, dones and infos of a step."""


class TrainingVecEnv(VecEnv):
    """The base of a VecEnv whose environments all belong to one `TrainingEnv`."""

    env: TrainingEnv

    def close(self) -> None:
        """Do nothing, since there is nothing to release."""

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        """Read an attribute of the one `TrainingEnv` that all environments share."""
        return [getattr(self.env, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        """Set an attribute of the shared `TrainingEnv`."""
        setattr(self.env, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> Any:
        """Call a method of the shared `TrainingEnv`, once for each index."""
        return [method(*args, **kwargs) for method in self.get_attr(method_name, indices)]

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        """Return False for each index, since there are no Gymnasium wrappers inside."""
        return [False for _ in self._get_indices(indices)]


class HasEpisodes(TrainingVecEnv):
    """The part of a public VecEnv that truncates all its episodes together.

    The simulation continues across episodes. A subclass calls these methods in `reset` and
    `step_wait`.
    """

    max_episode_steps: int
    _episode_steps = 0

    def _start_episodes(self) -> int | None:
        """Start counting steps again, and return the seed that `seed` has set since last time."""
        seed = self._seeds[0]
        self._reset_seeds()
        self._reset_options()
        self._episode_steps = 0
        return seed

    def _count_step(self, result: StepResult) -> StepResult:
        """Count a step, and mark its result as truncated if the episodes have ended."""
        self._episode_steps += 1
        if self._episode_steps < self.max_episode_steps:
            return result
        self._episode_steps = 0
        observations, rewards, _, _ = result
        infos = [
            {"terminal_observation": row.copy(), "TimeLimit.truncated": True}
            for row in observations
        ]
        return observations, rewards, np.ones(self.num_envs, dtype=bool), infos


class BatchVecEnv(TrainingVecEnv):
    """The VecEnv that the presets train on. Its episodes never end, and `reset` changes nothing.

    Args:
        env: The environment that the batch belongs to.
        batch: The environments to step.
        scaling: The units of the observations, actions and rewards.
        priced: Whether rewards include the price's term. A `RepricingBuffer` adds it later instead.

    Attributes:
        greedy_policy: The learner's policy without noise, which a scaling may use as a baseline.
        last_step: The latest step, from which a `RepricingBuffer` works out the price's term.
    """

    def __init__(self, env: TrainingEnv, batch: Batch, scaling: Scaling, priced: bool) -> None:
        self.env = env
        self.config = env.config
        self.greedy_policy: Policy | None = None
        self._batch = batch
        self._scaling = scaling
        self._priced = priced
        super().__init__(batch.count, *scaling.spaces(env))

    @property
    def scaling(self) -> Scaling:
        """The internal object that converts observations, actions and rewards."""
        return self._scaling

    def observations(self, raw: Array) -> Array:
        """Scale some observations.

        Args:
            raw: Observations of the plain environment, with a row each.

        Returns:
            What the agent sees of them.
        """
        return self._scaling.features(raw).astype(np.float32)

    def actions(self, actions: Array) -> Array:
        """Undo the scaling of some actions.

        Args:
            actions: The agent's actions, with a row each.

        Returns:
            The actions that the plain environment is given.
        """
        return self._scaling.raw_actions(actions)

    def clone_with_simulator(self, start_simulator: SimulatorFactory) -> Self:
        """Return an independent copy for scoring, which runs the given simulator."""
        clone = copy.copy(self)
        clone.env = self.env.clone_with_simulator(start_simulator)
        clone._batch = clone.env.batch(self.num_envs)
        return clone

    def reset(self) -> Array:
        """Return the current observations."""
        return self.observations(self._batch.observations)

    def step_async(self, actions: Array) -> None:
        """Store the actions for `step_wait`."""
        actions = np.asarray(actions)
        self._actions = actions.astype(float) if actions.dtype.kind == "f" else actions

    def step_wait(self) -> StepResult:
        """Take the step, and return the observations, rewards, dones and infos."""
        price = self.env.price if self._priced else 0.0
        before = self._batch.observations.astype(float)
        _, info = self._batch.step(self.actions(self._actions))
        after = self._batch.observations
        self.last_step = Step(before, self._actions, after.astype(float), info, self.greedy_policy)
        rewards = self._scaling.rewards(self.env.known, self.last_step, price)
        dones = np.zeros(self.num_envs, dtype=bool)
        return self.observations(after), rewards, dones, [{} for _ in range(self.num_envs)]


class ScaledVecEnv(HasUnits, HasEpisodes, BatchVecEnv):
    """Many environments with the scaling of `Scaled`, as one fast Stable-Baselines3 VecEnv.

    The units are measured from the first steps, so they depend on `n_envs` and `seed`. A model
    keeps the units that it was trained in, also when it is saved. To run it in a second
    environment, pass the model or the first environment as `units`.

    All episodes are truncated together after `max_episode_steps` steps, and the simulation then
    continues from its current state. Only `seed` followed by `reset` starts it again.

    The price in the reward is learned from this environment's own steps, so a mean reward does not
    show which of two policies is better. Use `aoi_gym.evaluate` for that.

    Args:
        env: A task's name or a problem, which is simulated on the blind track with no budget. An
            agent passes its `TrainingEnv` instead, and measuring the units then spends up to a
            twentieth of the remaining steps.
        n_envs: The number of environments.
        seed: The seed of the simulation. A `TrainingEnv` has its own.
        priorities: Whether a scheduling action is a priority for each source, even with one
            channel. Algorithms for continuous actions need this.
        units: Units to use in place of new ones: a scaled environment, its `units`, or a model that
            was trained on one. They also decide `priorities`.
        max_episode_steps: The number of steps after which an episode is truncated.

    Raises:
        InputError: If `units` are for another kind of problem.

    Example:
        >>> train_envs = aoi_agents.ScaledVecEnv("Exponential", n_envs=64)
        >>> train_envs.reset().shape
        (64, 1)
        >>> test_envs = aoi_agents.ScaledVecEnv("Exponential", n_envs=4, seed=1, units=train_envs)
        >>> test_envs.units == train_envs.units
        True
    """

    def __init__(
        self,
        env: TrainingEnv | BaseProblem | str,
        n_envs: int = 64,
        seed: int = 0,
        *,
        priorities: bool = False,
        units: Any = None,
        max_episode_steps: int = EPISODE_STEPS,
    ) -> None:
        self.problem: BaseProblem | None = None  # An agent is not told its problem.
        self.step_listeners: dict[str, StepListener] = {}
        self.max_episode_steps = check_integer("max_episode_steps", max_episode_steps)
        if not isinstance(env, TrainingEnv):
            self.problem = resolve_problem(env)
            env = TrainingEnv(self.problem, UNLIMITED_STEPS, seed)
        self._problem_shape = describe_shape(env)
        scaling = None if units is None else read_units(units, self._problem_shape)
        batch = env.batch(n_envs)
        # Measuring also gives the learned price a first value. So even if units are given, it is
        # skipped only in an agent's run, where the steps would count against the budget.
        if scaling is None or self.problem is not None:
            measured = measure_scaling(env, batch, env.steps_left, {"priorities": priorities})
            scaling = scaling or measured
        super().__init__(env, batch, scaling, priced=True)
        self._use_scaling(scaling, self.observation_space, self.action_space)
        self._initial_state = env.checkpoint()

    def reset(self) -> Array:
        """Start new episodes. After `seed`, also start the simulation again from that seed.

        The learned price then starts again too, unless it belongs to an agent's run.

        Returns:
            The scaled observations, with a row for each environment.
        """
        seed = self._start_episodes()
        if seed is not None:
            if self.problem is not None:
                self.env.resume(copy.deepcopy(self._initial_state))
            self._batch = self.env.batch(self.num_envs, seed)
            if self.problem is not None and self.problem.dynamics.is_stateful:
                for listener in self.step_listeners.values():
                    listener(self._batch.observations, None, None)  # This reports the restart.
        return super().reset()

    def step_wait(self) -> StepResult:
        """Take the step that `step_async` began.

        Returns:
            The observations, rewards, dones and infos. At the end of an episode each info has
            "terminal_observation" and "TimeLimit.truncated".
        """
        for listener in self.step_listeners.values():
            decisions = self.env.decide(self.actions(self._actions), self.num_envs)
            listener(self._batch.observations, decisions, None)
        return self._count_step(super().step_wait())

    def apply_beneath_wrappers(self, function: Callable[[Self], Any]) -> Any:
        """Call a function on this environment for scoring, which is refused within a run."""
        return call_on_base_envs(self.env, function) if self.problem is None else function(self)

    def clone_with_simulator(self, start_simulator: SimulatorFactory) -> Self:
        """Return an independent copy for scoring, which runs the given simulator."""
        clone = super().clone_with_simulator(start_simulator)
        clone.step_listeners = {}
        clone._reset_seeds()
        return clone
