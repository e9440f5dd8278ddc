"""The scaling as a Gymnasium wrapper."""

from typing import Any

import gymnasium as gym
import numpy as np

from aoi_agents.scaling.base import Scaling, Step
from aoi_agents.scaling.units import HasUnits, describe_shape, measure_scaling, read_units, units_of
from aoi_agents.training_env import UNLIMITED_STEPS, TrainingEnv
from aoi_gym import InputError
from aoi_gym.agent_api import Array, Json, resolve_problem

# The units are measured on one environment for each 400 steps of the budget, up to 16 of them.
_STEPS_PER_ENV, _MAX_ENVS = 400, 16


class Scaled(HasUnits, gym.Wrapper[Array, Any, Array, Any], gym.utils.RecordConstructorArgs):
    """A wrapper that rescales observations, actions and rewards as the built-in presets do.

    Observations become standardised logarithms, and rewards are about 1 in size. A wait becomes an
    action in [-1, 1], whose range is chosen to cover the optimal waits, and much of the reward's
    noise is removed. A scheduling problem keeps its actions. On the paper's link the rewards are
    weighted by the observation, so train there with a discount of 0.

    The units are measured when the wrapper is made. On a `TrainingEnv` that spends up to a
    twentieth of the remaining steps, so train for `env.steps_left` steps afterwards. On any other
    environment it uses a separate simulation, and always gives the same units.

    Args:
        env: One of our environments, with its raw observations and actions.
        scaling: An internal object that replaces the measured units. Use `units` instead.
        priorities: Whether a scheduling action is a priority for each source, even with one
            channel. Algorithms for continuous actions need this.
        units: Units to use in place of new ones: a scaled environment, its `units`, or a
            Stable-Baselines3 model that was trained on one. They also decide `priorities`.

    Raises:
        InputError: If an inner wrapper changes the spaces, or if `units` are for another kind of
            problem.

    Example:
        >>> env = aoi_agents.Scaled(gym.make("aoi_gym/TwoState-v0"))
        >>> env.action_space
        Box(-1.0, 1.0, (1,), float32)
        >>> float(env.action(np.array([-1.0])))
        0.0
    """

    def __init__(
        self,
        env: gym.Env[Array, Any],
        scaling: Scaling | None = None,
        *,
        priorities: bool = False,
        units: Any = None,
    ) -> None:
        given_units: Json = {} if units is None else {"units": units_of(units)}
        gym.utils.RecordConstructorArgs.__init__(self, priorities=priorities, **given_units)
        gym.Wrapper.__init__(self, env)
        base = env.unwrapped
        if (env.observation_space, env.action_space) != (base.observation_space, base.action_space):
            raise InputError(
                "Scaled needs raw observations and actions; put other wrappers outside it"
            )
        if not isinstance(base, TrainingEnv):
            priorities = priorities or env.get_wrapper_attr("config").priorities
            base = TrainingEnv(resolve_problem(env), UNLIMITED_STEPS)
            if base.known.get("state") and base.memory != env.get_wrapper_attr("memory"):
                raise InputError(
                    "on this link Scaled needs the default memory; stack frames outside it"
                )
        self._known = base.known
        self._problem_shape = describe_shape(base)
        if units is not None:
            scaling = read_units(units, self._problem_shape)
        if scaling is None:
            budget = base.steps_left
            batch = base.batch(min(budget // _STEPS_PER_ENV + 1, _MAX_ENVS))
            scaling = measure_scaling(base, batch, budget, {"priorities": priorities})
        self._use_scaling(scaling, *scaling.spaces(env))

    def observation(self, observation: Array) -> Array:
        """Scale an observation.

        Args:
            observation: An observation of the inner environment.

        Returns:
            What the agent sees of it.
        """
        return self._scaling.features(observation).astype(np.float32)

    def action(self, action: Any) -> Any:
        """Undo the scaling of an action.

        Args:
            action: One of the agent's actions.

        Returns:
            The action that the inner environment is given.
        """
        return self._scaling.raw_actions(self._as_batch(action))[0]

    def reset(self, *, seed: int | None = None, options: Json | None = None) -> tuple[Array, Json]:
        """Reset the inner environment, and scale its observation."""
        self._raw_observation, info = self.env.reset(seed=seed, options=options)
        return self.observation(self._raw_observation), info

    def step(self, action: Any) -> tuple[Array, float, bool, bool, Json]:
        """Step the inner environment, and scale its observation and reward but not its `info`."""
        before, price = self._raw_observation, self.env.get_wrapper_attr("price")
        after, _, terminated, truncated, info = self.env.step(self.action(action))
        self._raw_observation = after
        actions = self._as_batch(action).clip(-1, 1)
        step = Step(before[None].astype(float), actions, after[None].astype(float), info)
        reward = np.asarray(self._scaling.rewards(self._known, step, price)).item()
        return self.observation(after), reward, terminated, truncated, info

    def _as_batch(self, action: Any) -> Array:
        if self.action_space.shape:
            return np.asarray(action, dtype=float).reshape(1, -1)
        return np.asarray(action)[None]
