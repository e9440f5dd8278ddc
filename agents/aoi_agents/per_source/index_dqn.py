"""The agent `index-dqn`: one small Q-network for all sources, which gives each its priority.

The network sees the features of one source's state, and an embedding that it learns for that
source. It outputs `idle`, the future cost if the source does not send, and for each sending action
a `saving`, by how much that action lowers the cost. So

    Q(no send) = idle        Q(send) = idle - saving + channel price

As in relative value iteration, each target subtracts the value `idle` in the source's start state,
so no discount is needed. The sources with the largest savings send, and the channel price tracks
the saving at which the channels run out.
"""

from typing import Any

import numpy as np
import torch
from torch import nn

from aoi_agents.learner import Diverged, Learner, geometric_schedule
from aoi_agents.per_source.network import SharedNetwork
from aoi_agents.per_source.sources import sources_of
from aoi_agents.training_env import Batch
from aoi_gym import Policy
from aoi_gym.agent_api import Array, Indices, Json, check_integer, check_number

# This is one step of one source. A row is the number of a state, in the table of all the sources'
# states that `sources.py` describes. Checkpoints store arrays of this type.
_SAMPLE = np.dtype(
    [("row", "i4"), ("action", "i2"), ("penalty", "f8"), ("next_row", "i4"), ("next_ready", "?")]
)


class _ReplayBuffer:
    """A ring buffer of samples."""

    def __init__(self, size: int) -> None:
        self.samples = np.zeros(size, dtype=_SAMPLE)
        self.count = 0  # This counts every sample that was ever added.

    def add(self, samples: Array) -> None:
        self.samples.put(self.count + np.arange(len(samples)), samples, mode="wrap")
        self.count += len(samples)

    def sample(self, rng: np.random.Generator, size: int) -> Any:
        """Draw samples with replacement, or none if the buffer is empty."""
        stored = min(self.count, len(self.samples))
        return self.samples.take(rng.integers(stored or 1, size=size if stored else 0))


class IndexDQN(Learner):
    """The learner that this module describes."""

    def prepare(self) -> None:
        settings = self.settings
        for key in ("learning_rate", "explore", "final_explore", "price_rate"):
            check_number(key, settings[key], above=0)
        self._env_count = self.env_count(check_integer("min_updates", settings["min_updates"]))
        batch_size = check_integer("batch_size", settings["batch_size"], at_least=2, at_most=10**6)
        buffer_size = check_integer("replay_size", settings["replay_size"], at_most=10**8)

        self._half_batch = batch_size // 2
        sources = self._sources = sources_of(self.env, settings)
        torch.manual_seed(self.seed)
        outputs = sources.actions.max()
        self._network = SharedNetwork(sources.features, sources.source_of, outputs, settings)
        self._optimiser = torch.optim.Adam(self._network.parameters(), fused=True)
        self._idle_steps = _ReplayBuffer(buffer_size)
        self._send_steps = _ReplayBuffer(buffer_size)
        self._channel_price = 0.0
        self._batch: Batch | None = None

    def learn(self, until: int) -> None:
        env, settings = self.env, self.settings
        batch = self._batch = self._batch or env.batch(self._env_count)
        while env.steps_used < until and env.steps_left >= batch.count:
            rng = np.random.default_rng([self.seed, env.steps_used])
            remaining = self.progress_remaining
            noise = geometric_schedule(settings["explore"], settings["final_explore"], remaining)
            self._collect(batch, rng, noise)
            self._optimiser.param_groups[0]["lr"] = settings["learning_rate"] * remaining
            for _ in range(check_integer("gradient_steps", settings["gradient_steps"])):
                self._update(rng)

    def policy(self) -> Policy:
        """Rank the sources by their savings."""
        return self._sources.policy(self._savings(np.arange(len(self._sources.source_of))))

    def state(self) -> Json:
        buffers = (self._idle_steps, self._send_steps)
        return {
            "network": self._network.state_dict(),
            "optimiser": self._optimiser.state_dict(),
            "replays": [(buffer.samples[: buffer.count], buffer.count) for buffer in buffers],
            "price": self._channel_price,
        }

    def restore(self, state: Json) -> None:
        self._network.load_state_dict(state["network"])
        self._optimiser.load_state_dict(state["optimiser"])
        self._channel_price = state["price"]
        for action, buffer in enumerate((self._idle_steps, self._send_steps)):
            stored, buffer.count = state["replays"][action]
            samples = stored if stored.dtype.names else self._from_version_3(stored, action)
            buffer.samples[: len(samples)] = samples

    def _from_version_3(self, stored: Indices, action: int) -> Array:
        """Convert samples of plain sources, stored as (source, age, next age, next readiness)."""
        sources, ages, next_ages, next_ready = stored.T
        rows, next_rows = self._sources.first_rows[sources] + np.stack([ages, next_ages]) - 1
        actions = np.full(len(stored), action)
        penalties = self._sources.penalties(actions, next_rows, {})
        return np.rec.fromarrays([rows, actions, penalties, next_rows, next_ready], _SAMPLE)

    def _collect(self, batch: Batch, rng: np.random.Generator, noise: float) -> None:
        """Move the channel price, step the batch with noisy priorities, and store the samples."""
        sources, layout = self._sources, self._sources.layout
        rows, ready = sources.read(batch.observations)
        savings = np.where(ready[..., None], self._savings(rows), -np.inf)
        # The environment takes a column for each sending action of each source.
        savings = savings[:, layout.source_of, layout.action_of - 1]
        if layout.channels < sources.count:
            # These are the savings of the last source that gets a channel, and of the next one.
            best = np.maximum.reduceat(savings, layout.first_columns, axis=1)
            marginal = -np.sort(-best)[:, layout.channels - 1 : layout.channels + 1]
            error = marginal.clip(0).mean() - self._channel_price
            self._channel_price += self.settings["price_rate"] * error

        # The second term keeps some noise while the price is still 0.
        noise_scale = noise * (self._channel_price + sources.units.mean() / 10)
        picks = layout.highest(savings + noise_scale * rng.logistic(size=savings.shape))
        _, info = batch.step(picks)
        actions = layout.source_actions(picks)
        next_rows, next_ready = sources.read(batch.observations)
        penalties = sources.penalties(actions, next_rows, info)
        columns = [rows, actions, penalties, next_rows, next_ready]
        samples = np.asarray(np.rec.fromarrays(columns, _SAMPLE)).ravel()
        self._send_steps.add(samples.compress(actions.ravel() > 0))
        self._idle_steps.add(samples.compress(actions.ravel() == 0))

    def _update(self, rng: np.random.Generator) -> None:
        """Take one gradient step. Sends are rare, so they are given half of the minibatch."""
        buffers = (self._idle_steps, self._send_steps)
        samples = np.concatenate([buffer.sample(rng, self._half_batch) for buffer in buffers])
        sources = self._sources.source_of[samples["row"]]
        start_rows = self._sources.start_rows[sources]
        outputs = self._network(np.stack([samples["row"], samples["next_row"], start_rows]))

        # The network's outputs are in each source's own unit, which is the rough size of its
        # values. Output 0 is `idle`, and the others are the savings.
        units = self._sources.units[sources]
        _, next_values, start_values = outputs.detach().numpy() * units[:, None]
        next_saving = self._own_savings(next_values, sources).max(axis=1)
        # The next state's value is `idle`, less what its best send saves beyond the price.
        next_gain = samples["next_ready"] * np.maximum(next_saving - self._channel_price, 0)
        costs = samples["penalty"] + (next_values[:, 0] - next_gain) - start_values[:, 0]
        targets = torch.tensor(costs / units, dtype=torch.float32)

        actions = torch.from_numpy(samples["action"].astype(np.int64))
        idle, saving = outputs[0, :, 0], outputs[0].gather(1, actions[:, None])[:, 0]
        estimates = idle - (actions > 0) * saving
        self._optimiser.zero_grad()
        nn.functional.mse_loss(estimates, targets).backward()
        self._optimiser.step()

    def _savings(self, rows: Indices) -> Array:
        """Return the saving of each sending action in some rows, along a new last axis."""
        sources = self._sources.source_of[rows]
        with torch.no_grad():
            values = self._network(rows).numpy() * self._sources.units[sources, None]
        if not np.isfinite(values).all():
            raise Diverged(
                "index-dqn diverged: its values are not finite; try a lower learning_rate"
            )
        return self._own_savings(values, sources)

    def _own_savings(self, values: Array, sources: Indices) -> Array:
        """Take the savings from the network's values, with -inf for actions that a source lacks."""
        has_action = np.arange(1, values.shape[-1]) < self._sources.actions[sources, None]
        return np.where(has_action, values[..., 1:], -np.inf)
