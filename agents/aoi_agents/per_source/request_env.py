"""A Stable-Baselines3 VecEnv in which each source of each simulation is an environment."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete, Space

from aoi_agents.per_source.market import Market
from aoi_agents.per_source.sources import sources_of
from aoi_agents.sb3.vec_env import StepResult, TrainingVecEnv
from aoi_agents.training_env import Batch, TrainingEnv
from aoi_gym import InputError
from aoi_gym.agent_api import Array, Indices, Json, Mask, SchedulingPolicy, first_in

_MIN_ENTROPY = 0.01  # A lower entropy coefficient is taken to be this, since it is a divisor.

REQUEST_COST = "aoi_request_cost"
"""The attribute of the action space that says by how much a request lowers a reward.

Stable-Baselines3 saves the spaces with a model, so the model keeps the cost that it was trained at.
`aoi_gym.evaluate` also recognises such a model by it.
"""


class RequestVecEnv(TrainingVecEnv):
    """The VecEnv that `shared-ppo` trains on. Its episodes never end.

    An observation is a row of `features`, given by its number. An action other than 0 requests a
    channel, and `market.py` describes the rewards.

    Args:
        env: The environment whose budget the steps count against.
        count: The number of simulations.
        seed: The seed of the lottery for the channels.
        settings: The constants of the features and of the market.

    Attributes:
        features: A row for each state of each source. If plain sources may be unready, the rows
            are listed a second time for that case, and the last column tells the two apart.
        source_of: The source of each row.
        urgency: A function that gives a number for each observation. The requests with the highest
            numbers are granted. If it is None, they are drawn by lot.
    """

    def __init__(self, env: TrainingEnv, count: int, seed: int, settings: Json) -> None:
        self.env = env
        self.sources = sources = sources_of(env, settings)
        self.features, self.source_of = sources.features, sources.source_of
        if sources.has_readiness:
            is_unready = np.arange(2, dtype=np.float32).repeat(len(self.features))
            self.features = np.column_stack([np.tile(self.features, (2, 1)), is_unready])
            self.source_of = np.tile(self.source_of, 2)
        self.urgency: Callable[[Array], Array] | None = None
        self._count, self._settings = count, settings
        self._batch: Batch | None = None
        self._rng = np.random.default_rng([seed, env.steps_used])
        actions = Discrete(sources.actions.max())
        super().__init__(count * sources.count, self._observation_space(), actions)
        self._open_market()

    def reset(self) -> Array:
        """Return the current observations."""
        self._batch = self._batch or self.env.batch(self._count)
        self._rows, self._ready = self.sources.read(self._batch.observations)
        return self._observations()

    def step_async(self, actions: Array) -> None:
        """Store the actions for `step_wait`.

        Args:
            actions: An action for each source of each simulation.

        Raises:
            InputError: If they are not whole numbers of the action space.
        """
        given, highest = np.asarray(actions), self.sources.actions.max() - 1
        is_whole = given.size == self.num_envs and given.dtype.kind in "biu"
        if not is_whole or given.min() < 0 or given.max() > highest:
            raise InputError(
                f"expected {self.num_envs} whole numbers from 0 to {highest}: an action for each "
                "source of each simulation"
            )
        self._actions = given.reshape(self._count, -1).astype(np.intp)

    def step_wait(self) -> StepResult:
        """Take the step, and return the observations, rewards, dones and infos."""
        if self._batch is None:
            raise InputError("call reset before step")
        sources = self.sources
        requested = np.minimum(self._actions, sources.actions - 1) * self._ready
        actions = requested * self._granted(requested > 0)
        _, info = self._batch.step(sources.layout.picks(actions))
        self._rows, self._ready = sources.read(self._batch.observations)
        rewards = self.market.settle(sources.penalties(actions, self._rows, info), requested > 0)
        setattr(self.action_space, REQUEST_COST, self.market.request_cost)
        dones = np.zeros(self.num_envs, dtype=bool)
        return self._observations(), rewards.astype(np.float32).ravel(), dones, self._infos()

    def policy_of_logits(self, logits: Array, entropy: float, cost: float) -> SchedulingPolicy:
        """Rank the sources by an actor's log-odds of a request.

        With an entropy bonus, the log-odds tend to (saving - cost) / entropy, where the saving is
        the future penalty that a send avoids. In the real problem a spare channel is free, so a
        source should send whenever its saving is positive. Adding cost / entropy to the log-odds
        gives priorities that are positive in just those states.

        Args:
            logits: The logit of each action, in each row of `sources`.
            entropy: The entropy coefficient with which the actor was trained.
            cost: By how much a request lowered a reward.
        """
        margin = cost / max(entropy, _MIN_ENTROPY)
        return self.sources.policy(logits[:, 1:] - logits[:, :1] + margin)

    def _open_market(self) -> None:
        self.market = Market(self.sources, self._settings)
        setattr(self.action_space, REQUEST_COST, self.market.request_cost)

    def _granted(self, requests: Mask) -> Mask:
        """Mark as many sources as there are channels, with the most urgent requests first."""
        if self.urgency is None:
            urgencies = self._rng.random(requests.shape)
        else:
            urgencies = np.reshape(self.urgency(self._observations()), requests.shape)
        channels = min(self.sources.layout.channels, self.sources.count)
        order = np.argpartition(np.where(requests, -urgencies, np.inf), channels - 1, axis=1)
        return first_in(order, channels)

    def _observations(self) -> Array:
        return self._observe((self._rows + len(self.sources.features) * ~self._ready).ravel())

    def _observe(self, rows: Indices) -> Any:
        """Return the observations of some rows of `features`."""
        return rows

    def _observation_space(self) -> Space[Any]:
        return Discrete(len(self.features))

    def _infos(self) -> list[Json]:
        return [{}] * self.num_envs  # Nothing writes to them, and new ones would take long to make.
