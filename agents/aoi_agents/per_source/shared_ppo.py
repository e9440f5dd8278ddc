"""The agent `shared-ppo`: Stable-Baselines3's PPO, with one actor and critic for all the sources.

It trains on the per-source view of the problem, in which a source pays a price to request a
channel. With an entropy bonus, the best log-odds of a request are proportional to what a send saves
less that price. The actor's log-odds therefore serve as priorities: in training they decide which
requests are granted, and afterwards they are the policy.
"""

import math
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.utils import ConstantSchedule

from aoi_agents.learner import Diverged, Learner
from aoi_agents.per_source.network import SharedNetwork
from aoi_agents.per_source.request_env import RequestVecEnv
from aoi_gym import InputError, Policy
from aoi_gym.agent_api import Array, Json, check_integer, check_number

_LACKING = -30.0  # This is added to the logit of an action that a source lacks.


class _SharedPolicy(ActorCriticPolicy):
    """An actor and a critic whose observations are the numbers of rows in a table of features.

    It has the methods that PPO calls in training. They keep the actions along the first axis,
    since torch's own distributions are several times slower on many rows of a few actions.

    Attributes:
        urgencies: Minus the log-probability of waiting, for each row that it last acted on.
    """

    def __init__(self, *args: Any, envs: RequestVecEnv, settings: Json, **kwargs: Any) -> None:
        self._envs, self._settings = envs, settings  # The base class calls `_build` at once.
        super().__init__(*args, **kwargs)

    def _build(self, lr_schedule: Any) -> None:
        envs, sources = self._envs, self._envs.sources
        sending_actions = np.arange(1, sources.actions.max())
        table = (envs.features, envs.source_of)
        self.actor = SharedNetwork(*table, len(sending_actions), self._settings)
        self.critic = SharedNetwork(*table, 1, self._settings)
        lacks_action = sending_actions >= sources.actions[envs.source_of, None]
        self._offsets = torch.tensor(_LACKING * lacks_action, dtype=torch.float32)

        # At first every source requests about its share of the channels, whatever its state.
        output_layer: Any = self.actor.layers[-1]
        output_layer.weight.data *= 0.1
        output_layer.bias.data.fill_(np.log(min(sources.layout.channels / sources.count, 0.5)))
        self.optimizer = torch.optim.Adam(self.parameters(), eps=1e-5, fused=True)

    def log_probabilities(self, rows: torch.Tensor) -> torch.Tensor:
        """Return the log-probabilities of the actions, with the shape (actions, rows)."""
        rows = rows.ravel()
        log_odds = self.actor(rows.numpy()) + self._offsets[rows]
        return torch.cat([torch.zeros(1, len(rows)), log_odds.T]).log_softmax(dim=0)

    def forward(self, obs: torch.Tensor, deterministic: bool = False) -> Any:
        log_probabilities = self.log_probabilities(obs)
        self.urgencies: Array = -log_probabilities[0].numpy()
        cumulative = log_probabilities[:-1].exp().cumsum(dim=0)
        # Each action is drawn by inverting its cumulative distribution.
        actions = (cumulative < torch.rand(len(obs))).sum(dim=0)
        return actions, self.predict_values(obs), log_probabilities.gather(0, actions[None])[0]

    def evaluate_actions(self, obs: Any, actions: torch.Tensor) -> Any:
        log_probabilities = self.log_probabilities(obs)
        entropies = -(log_probabilities.exp() * log_probabilities).sum(dim=0)
        return self.predict_values(obs), log_probabilities.gather(0, actions[None])[0], entropies

    def predict_values(self, obs: Any) -> torch.Tensor:
        return self.critic(obs.numpy().ravel())


class _PPO(PPO):
    """PPO for episodes that never end."""

    def _update_info_buffer(self, infos: Any, dones: Any = None) -> None:
        """Skip the slow search of every sample's info for finished episodes."""


class SharedPPO(Learner):
    """The learner that this module describes."""

    def prepare(self) -> None:
        settings = self.settings
        for key in ("learning_rate", "explore", "clip_range"):
            check_number(key, settings[key], above=0)
        n_steps = self.capped_setting("n_steps", self.steps)
        count = self.env_count(n_steps * check_integer("min_updates", settings["min_updates"]))
        self._rollout_steps = count * n_steps
        if self._rollout_steps > self.steps:
            raise InputError(
                f"a rollout of n_envs={count} times n_steps={n_steps} is more than the budget of "
                f"{self.steps:,} steps"
            )
        envs = self._envs = RequestVecEnv(self.env, count, self.seed, settings)

        samples = envs.num_envs * n_steps
        minibatches = check_integer("minibatches", settings["minibatches"])
        self._model: Any = _PPO(
            _SharedPolicy,
            envs,
            n_steps=n_steps,
            batch_size=samples // math.gcd(samples, minibatches),
            n_epochs=check_integer("n_epochs", settings["n_epochs"]),
            gamma=check_number("gamma", settings["gamma"], at_least=0, at_most=1),
            gae_lambda=check_number("gae_lambda", settings["gae_lambda"], at_least=0, at_most=1),
            clip_range=settings["clip_range"],
            ent_coef=settings["explore"],
            normalize_advantage=False,  # It would change what the log-odds mean.
            policy_kwargs={"envs": envs, "settings": settings},
            seed=self.seed,
            device="cpu",
        )
        self._model.set_logger(Logger(None, []))
        envs.urgency = lambda _: self._model.policy.urgencies

    def learn(self, until: int) -> None:
        env, model = self.env, self._model
        while env.steps_used < until and env.steps_left >= self._rollout_steps:
            learning_rate = self.settings["learning_rate"] * self.progress_remaining
            model.lr_schedule = ConstantSchedule(learning_rate)
            model.learn(model.n_envs * model.n_steps, reset_num_timesteps=False, log_interval=None)

    def policy(self) -> Policy:
        """Rank the sources by the actor's log-odds."""
        envs = self._envs
        with torch.no_grad():
            logits = self._model.policy.log_probabilities(torch.arange(len(envs.sources.features)))
        if not logits.isfinite().all():
            raise Diverged(
                "shared-ppo diverged: its outputs are not finite; try a lower learning_rate"
            )
        table = logits.T.double().numpy()
        return envs.policy_of_logits(table, self.settings["explore"], envs.market.request_cost)

    def state(self) -> Json:
        return {"parameters": self._model.get_parameters(), "market": self._envs.market.state()}

    def restore(self, state: Json) -> None:
        self._model.set_parameters(state["parameters"])
        self._envs.market.restore(state["market"])
        # A new seed keeps the resumed run from repeating the exploration of its first steps.
        seed = np.random.SeedSequence([self.seed, self.env.steps_used]).generate_state(1)[0]
        self._model.set_random_seed(int(seed))
