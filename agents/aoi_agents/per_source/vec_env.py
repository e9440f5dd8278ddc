"""The public per-source view of a scheduling problem, and the way from a model back to a policy."""

from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box, Space
from stable_baselines3 import DQN
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.vec_env import VecCheckNan, VecEnvWrapper, VecMonitor, VecNormalize

from aoi_agents.per_source.request_env import REQUEST_COST, RequestVecEnv
from aoi_agents.presets import released_values
from aoi_agents.sb3.vec_env import HasEpisodes, StepResult
from aoi_agents.scaling.base import MAX_FEATURE
from aoi_agents.training_env import UNLIMITED_STEPS, TrainingEnv
from aoi_gym import InputError, Policy
from aoi_gym.agent_api import (
    EPISODE_STEPS,
    Array,
    BaseProblem,
    Indices,
    Json,
    check_integer,
    resolve_problem,
    short_repr,
)

_BASE = 64  # A source's number is shown as one-hot digits in this base: one, or two if needed.
_ROWS_AT_ONCE = 50_000  # A model is asked about this many states in one call.
_PASS_A_FUNCTION = "pass a function from observations to the values of the actions"


class PerSourceVecEnv(HasEpisodes, RequestVecEnv):
    """A scheduling problem as a Stable-Baselines3 VecEnv, with an environment for each source.

    One small network can then learn for all the sources, and each source's step is a sample for it.
    There are `n_envs` simulations of the whole problem, and `num_envs` is `n_envs` times the number
    of sources, with the sources of a simulation next to each other. Stable-Baselines3 counts a
    timestep for each source, but an agent's budget is charged one step for each simulation.

    - An observation holds features of one source's state, which do not depend on the problem's
      units, and then that source's number as a one-hot vector. Past 64 sources, the number is
      given as two one-hot digits.
    - Action 0 waits, and any other requests a channel for that action of the source. An action that
      a source lacks counts as its last. A source that is not served waits.
    - The reward is minus the source's own penalty, less a price for each request. It is centred for
      each source, and scaled to a size of about 1. The price moves until there are slightly more
      requests than channels, or until it is zero.

    The rewards therefore average zero under any policy. To judge a model, score `policy(model)`.

    All episodes are truncated together after `max_episode_steps` steps, and the simulation then
    continues from its current state. Only `seed` followed by `reset` starts it again.

    Args:
        env: A task's name or a scheduling problem, which is simulated with no budget. An agent
            passes its `TrainingEnv` instead.
        n_envs: The number of simulations.
        seed: The seed of the simulation. A `TrainingEnv` has its own.
        max_episode_steps: The number of steps after which an episode is truncated.

    Attributes:
        urgency: None, so that the channels are drawn by lot when there are too many requests. You
            may assign a function that gives a number for each row of the observations. The
            requests with the highest numbers are then granted.

    Raises:
        InputError: If the problem is not one of scheduling, or its sources have more than two
            million states in all.

    Example:
        >>> from stable_baselines3 import PPO
        >>> envs = aoi_agents.PerSourceVecEnv("Pair", n_envs=8)
        >>> envs.num_envs
        16
        >>> model = PPO("MlpPolicy", envs, n_steps=4, n_epochs=1, seed=0).learn(64)
        >>> aoi_gym.evaluate("Pair", envs.policy(model)).gap > 0
        True
    """

    def __init__(
        self,
        env: TrainingEnv | BaseProblem | str,
        n_envs: int = 64,
        seed: int = 0,
        *,
        max_episode_steps: int = EPISODE_STEPS,
    ) -> None:
        self.max_episode_steps = check_integer("max_episode_steps", max_episode_steps)
        seed = check_integer("seed", seed, at_least=0)
        if not isinstance(env, TrainingEnv):
            env = TrainingEnv(resolve_problem(env), UNLIMITED_STEPS, seed)
        super().__init__(env, check_integer("n_envs", n_envs), seed, released_values("per-source"))

    def reset(self) -> Array:
        """Start new episodes. After `seed`, also start the simulation and the price again.

        Returns:
            The observations, with a row for each source of each simulation.
        """
        seed = self._start_episodes()
        if seed is not None:
            self._batch = self.env.batch(self._count, seed)
            self._rng = np.random.default_rng(seed)
            self._open_market()
        return super().reset()

    def step_wait(self) -> StepResult:
        """Take the step that `step_async` began.

        Returns:
            The observations, rewards, dones and infos. At the end of an episode each info has
            "terminal_observation" and "TimeLimit.truncated".

        Raises:
            BudgetExceeded: If an agent has fewer than `n_envs` steps left.
            InputError: If there has been no reset.
        """
        return self._count_step(super().step_wait())

    def policy(self, model: Any) -> Policy:
        """Turn a model of one source into a policy for the whole problem.

        The policy gives the channels to the sources that most prefer a send to waiting, and leaves
        a channel idle where a send would save nothing. For plain sources, the preference is first
        made non-decreasing in the age, which covers the ages that training rarely visited.

        Whether a send saves anything is judged at the latest price of the environment that the
        model trained on. So call this, or save the model, before that environment is used again.

        Args:
            model: A PPO, A2C or DQN model that was trained on such an environment, and perhaps
                loaded since. For any other algorithm, pass a function from a batch of observations
                to the value of each action in each of them, in the units of the rewards.

        Returns:
            A table of priorities, which `evaluate` and `save_policy` take, and an agent may return.
            It acts on the observations of the plain environment. Later training does not change it.

        Raises:
            InputError: If the model was trained on other observations than this environment's, or
                if the values are not finite or have the wrong shape.
        """
        if not isinstance(model, BaseAlgorithm):
            return self._policy_of_values(self._tabulate(model), self.market.request_cost)

        normaliser = self._check_model(model)
        # A loaded model keeps its stored spaces, even if it goes on training in another VecEnv.
        trained_on = model if model.env is None or model._last_obs is None else model.env
        cost = getattr(trained_on.action_space, REQUEST_COST)

        @torch.no_grad()
        def outputs(observations: Array) -> Array:
            shown: Any = normaliser.normalize_obs(observations) if normaliser else observations
            inputs, _ = model.policy.obs_to_tensor(shown)
            if isinstance(model, DQN):
                return model.q_net(inputs).cpu().numpy()
            return model.policy.get_distribution(inputs).distribution.logits.cpu().numpy()  # type: ignore[operator]

        if normaliser:
            cost = float(normaliser.normalize_reward(np.array(cost)))
        if isinstance(model, DQN):
            return self._policy_of_values(self._tabulate(outputs), cost)
        return self.policy_of_logits(self._tabulate(outputs), getattr(model, "ent_coef", 0), cost)

    def _policy_of_values(self, values: Array, cost: float) -> Policy:
        """Rank the sources by what a request saves before it is paid for."""
        return self.sources.policy(values[:, 1:] - values[:, :1] + cost)

    def _check_model(self, model: BaseAlgorithm) -> VecNormalize | None:
        """Check that we know what a model was shown, and return its normaliser if it has one."""
        is_actor = isinstance(model.policy, ActorCriticPolicy)
        if not (isinstance(model, DQN) or is_actor) or hasattr(model.policy, "lstm_actor"):
            raise InputError(f"a {type(model).__name__} model cannot be read; {_PASS_A_FUNCTION}")
        spaces = (model.observation_space, model.action_space)
        is_per_source = hasattr(model.action_space, REQUEST_COST)
        if not is_per_source or spaces != (self.observation_space, self.action_space):
            raise InputError("the model was not trained on a PerSourceVecEnv with these spaces")
        layer = model.env
        while isinstance(layer, VecEnvWrapper):
            if type(layer) not in (VecCheckNan, VecMonitor, VecNormalize):
                raise InputError(
                    f"the model's {type(layer).__name__} may change what it sees or does; "
                    + _PASS_A_FUNCTION
                )
            layer = layer.venv
        normaliser = model.get_vec_normalize_env()
        # A saved model keeps its last observations. Each raw one has a 1 in its one-hot part, so
        # one without a 1 must have been changed by a wrapper.
        last = model._last_obs
        if normaliser is None and last is not None and not np.any(last == 1, axis=1).all():
            raise InputError(
                "the model was trained behind VecNormalize, or another wrapper that changes the "
                "observations; load it with that wrapper as its `env`"
            )
        return normaliser

    def _tabulate(self, function: Any) -> Array:
        """Evaluate a function of observations in every state of every source."""
        if not callable(function):
            raise InputError(f"{short_repr(function)} is not a model; {_PASS_A_FUNCTION}")
        every_row, parts = np.arange(len(self.sources.features)), []
        for rows in np.split(every_row, every_row[_ROWS_AT_ONCE::_ROWS_AT_ONCE]):
            values, shape = function(self._observe(rows)), (len(rows), self.sources.actions.max())
            if isinstance(values, torch.Tensor):
                values = values.detach().cpu().numpy()
            if isinstance(values, tuple) or np.shape(values) != shape:
                raise InputError(
                    f"the function must return an array of shape ({shape[0]}, {shape[1]}) for "
                    f"{shape[0]} observations, with the value of each action in each"
                )
            parts.append(np.asarray(values, dtype=float))
        table = np.vstack(parts)
        if not np.isfinite(table).all():
            raise InputError("the model's values are not all finite, so its training diverged")
        return table

    def _observe(self, rows: Indices) -> Array:
        high_digits, low_digits = np.divmod(self.source_of[rows], _BASE)
        count = self.sources.count
        parts = [self.features[rows], low_digits[:, None] == np.arange(min(count, _BASE))]
        if count > _BASE:
            parts.append(high_digits[:, None] == np.arange((count - 1) // _BASE + 1))
        return np.hstack(parts, dtype=np.float32)

    def _observation_space(self) -> Space[Any]:
        return Box(-MAX_FEATURE, MAX_FEATURE, self._observe(np.arange(1)).shape[1:])

    def _infos(self) -> list[Json]:
        return [{} for _ in range(self.num_envs)]
