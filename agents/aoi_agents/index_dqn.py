"""The agent `index-dqn`: one small Q-network for all sources, which gives each its priority.

If a send costs a fixed *channel price*, each source is a small decision process of its own, and
every source's step is a sample of it. The network sees features of one source's age and weight, and
an embedding that it learns for that source. It outputs two values: `idle`, the future cost if the
source does not send, and `saving`, by how much a send lowers that. So

    Q(no send) = idle        Q(send) = idle - saving + channel price

As in relative value iteration, each target subtracts the value `idle` at age 1, so no discount is
needed. The sources with the largest savings send, and the channel price tracks the saving at which
the channels run out.
"""

import numpy as np
import torch
from torch import nn

from aoi_agents.learner import Diverged, Learner, geometric_schedule
from aoi_agents.scaling.scheduling import age_features, penalty_rates, round_length, urgencies
from aoi_agents.training_env import Batch
from aoi_gym import Policy
from aoi_gym.agent_api import (
    Array,
    IndexPolicy,
    Indices,
    Json,
    Mask,
    ages_and_readiness,
    check_integer,
    check_number,
)

_MAX_FEATURE = 10  # Standardised features are clipped to this size.
_MIN_LOG_UNIT = -5  # So is the logarithm of a source's unit, from below.


class _Network(nn.Module):
    """The Q-network. Checkpoints store its parameters under the names `own` and `layers`."""

    def __init__(self, features: Array, width: int, embedding_size: int) -> None:
        super().__init__()
        source_count, _, feature_count = features.shape  # The second axis is the age.
        self._features = torch.tensor(features, dtype=torch.float32)
        self.own = nn.Parameter(torch.zeros(source_count, embedding_size))  # The embeddings.
        self.layers = nn.Sequential(
            nn.Linear(feature_count + embedding_size, width),
            nn.SiLU(),
            nn.Linear(width, width),
            nn.SiLU(),
            nn.Linear(width, 2),
        )

    def forward(self, sources: Indices, ages: Indices) -> torch.Tensor:
        """Return `idle` and `saving` in each source's unit, with the shape (2, *ages.shape)."""
        # Most pairs of a source and an age occur many times, so each is evaluated only once.
        max_age = self._features.shape[1]
        pairs, pair_of_input = np.unique(sources * max_age + ages - 1, return_inverse=True)
        rows, columns = map(torch.from_numpy, np.divmod(pairs, max_age))
        outputs = self.layers(torch.cat([self._features[rows, columns], self.own[rows]], dim=1))
        outputs = outputs.index_select(0, torch.from_numpy(pair_of_input.ravel()))
        return outputs.T.reshape(2, *ages.shape)


class _ReplayBuffer:
    """A ring buffer of rows (source, age, next age, whether the source is then ready)."""

    def __init__(self, size: int) -> None:
        self.rows = np.zeros((size, 4), dtype=np.int32)
        self.count = 0  # This counts every row that was ever added.

    def add(self, rows: Array) -> None:
        self.rows[(self.count + np.arange(len(rows))) % len(self.rows)] = rows
        self.count += len(rows)

    def sample(self, rng: np.random.Generator, size: int) -> Indices:
        """Draw rows with replacement, or none if the buffer is empty."""
        stored = min(self.count, len(self.rows))
        chosen = rng.integers(stored or 1, size=size if stored else 0)
        return self.rows[chosen].astype(np.intp)


class IndexDQN(Learner):
    """The learner that this module describes."""

    def prepare(self) -> None:
        env, settings = self.env, self.settings
        for key in ("learning_rate", "explore", "final_explore", "price_rate", "max_rounds"):
            check_number(key, settings[key], above=0)
        self._env_count = self.env_count(check_integer("min_updates", settings["min_updates"]))
        batch_size = check_integer("batch_size", settings["batch_size"], at_least=2, at_most=10**6)
        buffer_size = check_integer("replay_size", settings["replay_size"], at_most=10**8)
        width = check_integer("width", settings["width"], at_most=1024)
        embedding_size = check_integer("embedding_size", settings["embedding_size"], at_most=1024)

        self._half_batch = batch_size // 2
        self._sources = np.arange(len(env.weights))
        self._penalties = env.weights[:, None] * penalty_rates(env)  # By source and by age.
        self._units = self._value_units()
        torch.manual_seed(self.seed)
        self._network = _Network(self._features(), width, embedding_size)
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
        """Rank the sources by their savings, made non-decreasing to cover rarely visited ages."""
        count = len(self._sources)
        ages = np.tile(np.arange(1, self.env.max_age + 1), (count, 1))
        savings = np.maximum.accumulate(self._savings(self._sources[:, None], ages), axis=1)
        return IndexPolicy(
            savings, self._sources, np.ones(count), np.zeros(count), self.env.channels
        )

    def state(self) -> Json:
        buffers = (self._idle_steps, self._send_steps)
        return {
            "network": self._network.state_dict(),
            "optimiser": self._optimiser.state_dict(),
            "replays": [(buffer.rows[: buffer.count], buffer.count) for buffer in buffers],
            "price": self._channel_price,
        }

    def restore(self, state: Json) -> None:
        self._network.load_state_dict(state["network"])
        self._optimiser.load_state_dict(state["optimiser"])
        self._channel_price = state["price"]
        buffers = (self._idle_steps, self._send_steps)
        for buffer, (rows, count) in zip(buffers, state["replays"], strict=True):
            buffer.rows[: len(rows)] = rows
            buffer.count = count

    def _value_units(self) -> Array:
        """Estimate the size of each source's values: a round's penalty, plus the cost of a send."""
        env, slots = self.env, round_length(self.env)
        typical_age = min(round(2 * slots), env.max_age)
        urgency = urgencies(env, self.settings)[:, typical_age - 1]
        units = env.weights * urgency * slots + env.costs
        return np.maximum(units, 1e-6 * units.max()) if units.any() else np.ones(len(units))

    def _features(self) -> Array:
        """Build the network's inputs, with the shape (sources, ages, features)."""
        env = self.env
        ages = np.arange(1, env.max_age + 1)
        rounds = np.minimum(ages / round_length(env), self.settings["max_rounds"])
        log_units = np.log(self._units / self._units.mean()).clip(_MIN_LOG_UNIT)
        send_costs = env.costs / self._units
        columns = np.broadcast_arrays(rounds, log_units[:, None], send_costs[:, None])
        standardised = age_features(env, self.settings).clip(-_MAX_FEATURE, _MAX_FEATURE)
        return np.dstack([standardised, *columns])

    def _collect(self, batch: Batch, rng: np.random.Generator, noise: float) -> None:
        """Move the channel price, step the batch with noisy priorities, and store the samples."""
        channels = self.env.channels
        ages, ready = self._ages_and_readiness(batch)
        savings = np.where(ready, self._savings(self._sources, ages), -np.inf)
        if channels < len(self._sources):
            # These are the savings of the last source that gets a channel, and of the next one.
            marginal = -np.sort(-savings)[:, channels - 1 : channels + 1]
            error = marginal.clip(0).mean() - self._channel_price
            self._channel_price += self.settings["price_rate"] * error

        # The second term keeps some noise while the price is still 0.
        noise_scale = noise * (self._channel_price + self._units.mean() / 10)
        priorities = savings + noise_scale * rng.logistic(size=ages.shape)
        served = self.env.decide(priorities, batch.count)
        batch.step(served)
        next_ages, next_ready = self._ages_and_readiness(batch)
        samples = np.dstack(np.broadcast_arrays(self._sources, ages, next_ages, next_ready))
        self._send_steps.add(samples[served > 0])
        self._idle_steps.add(samples[served == 0])

    def _update(self, rng: np.random.Generator) -> None:
        """Take one gradient step. Sends are rare, so they are given half of the minibatch."""
        idle_steps = self._idle_steps.sample(rng, self._half_batch)
        send_steps = self._send_steps.sample(rng, self._half_batch)
        sources, ages, next_ages, next_ready = np.vstack([idle_steps, send_steps]).T
        sent = np.arange(len(ages)) >= len(idle_steps)
        outputs = self._network(sources, np.stack([ages, next_ages, np.ones_like(ages)]))

        units = self._units[sources]
        (_, next_idle, idle_at_age_1), (_, next_saving, _) = outputs.detach().numpy() * units
        next_value = next_idle - next_ready * np.maximum(next_saving - self._channel_price, 0)
        costs = self._penalties[sources, next_ages - 1] + sent * self.env.costs[sources]
        targets = torch.tensor((costs + next_value - idle_at_age_1) / units, dtype=torch.float32)

        idle, saving = outputs[0, 0], outputs[1, 0]
        estimates = idle - torch.from_numpy(sent) * saving
        self._optimiser.zero_grad()
        nn.functional.mse_loss(estimates, targets).backward()
        self._optimiser.step()

    def _savings(self, sources: Indices, ages: Indices) -> Array:
        with torch.no_grad():
            values = self._network(sources, ages).numpy() * self._units[sources]
        if not np.isfinite(values).all():
            raise Diverged(
                "index-dqn diverged: its values are not finite; try a lower learning_rate"
            )
        return values[1]

    def _ages_and_readiness(self, batch: Batch) -> tuple[Indices, Mask]:
        return ages_and_readiness(batch.observations, len(self._sources), self.env.max_age)
