"""One small Q-network for all sources, whose output is each source's priority.

With a price on a channel, each source is a small decision process of its own, and each source's
step is a sample of it. From a source's age, its weight and a learned vector of its own, the network
gives the cost to come if it stays silent, and what a send saves:

    Q(silent) = idle        Q(send) = idle - saving + price

Values are relative to that of age 1, so no discount is needed. The sources with the highest
savings send, and the price follows the saving at which the channels run out.
"""

import numpy as np
import torch
from torch import nn

from aoi_agents.learner import Diverged, Learner
from aoi_agents.scaling.scheduling import age_features, rates_of, turn, urgencies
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

_OWN_VECTOR = 4  # numbers that the network learns of each source
_REPLAY = 400_000  # samples of silence, and as many of sends
_PRICE_RATE = 0.02
_LEAST_UPDATES = 1200  # with fewer, the values still swing when the budget ends
_MOST_TURNS = 10  # past which an age looks the same to the network


class _Network(nn.Module):
    def __init__(self, inputs: Array, width: int) -> None:
        """`inputs` has the features of each source at each age."""
        super().__init__()
        self._inputs = torch.tensor(inputs, dtype=torch.float32)
        self.own = nn.Parameter(torch.zeros(len(inputs), _OWN_VECTOR))
        self.layers = nn.Sequential(
            nn.Linear(inputs.shape[2] + _OWN_VECTOR, width),
            nn.SiLU(),
            nn.Linear(width, width),
            nn.SiLU(),
            nn.Linear(width, 2),
        )

    def forward(self, sources: Indices, ages: Indices) -> torch.Tensor:
        """Idle costs and savings, in each source's own unit. Equal inputs are worked out once."""
        count = self._inputs.shape[1]
        cells, place = np.unique(sources * count + ages - 1, return_inverse=True)
        rows, columns = map(torch.from_numpy, np.divmod(cells, count))
        outputs = self.layers(torch.cat([self._inputs[rows, columns], self.own[rows]], dim=1))
        return outputs.index_select(0, torch.from_numpy(place.ravel())).T.reshape(2, *ages.shape)


class _Replay:
    """Rows of a source, its age, its next age, and whether it is ready then."""

    def __init__(self) -> None:
        self.rows, self.count = np.zeros((_REPLAY, 4), dtype=np.int32), 0

    def add(self, rows: Array) -> None:
        self.rows[(self.count + np.arange(len(rows))) % _REPLAY] = rows
        self.count += len(rows)

    def sample(self, rng: np.random.Generator, size: int) -> Indices:
        places = rng.integers(min(self.count, _REPLAY) or 1, size=size if self.count else 0)
        return self.rows[places].astype(np.intp)


class IndexDQN(Learner):
    def prepare(self) -> None:
        env, settings = self.env, self.settings
        for key in ("learning_rate", "explore", "final_explore"):
            check_number(key, settings[key], above=0)
        self._count = self.lanes(max(self.steps // _LEAST_UPDATES, 1))
        self._half_batch = (
            check_integer("batch_size", settings["batch_size"], at_least=2, at_most=10**6) // 2
        )
        self._sources = np.arange(len(env.weights))
        self._costs = env.weights[:, None] * rates_of(env)  # of each source at each age

        # A source's values are about what one turn costs it, or what a send does.
        usual = min(round(2 * turn(env)), env.max_age) - 1
        units = env.weights * urgencies(env)[:, usual] * turn(env) + env.costs
        self._units = np.maximum(units, 1e-6 * units.max()) if units.any() else 1 + units
        turns = np.minimum(np.arange(1, env.max_age + 1) / turn(env), _MOST_TURNS)
        own = [np.log(self._units / self._units.mean()).clip(-5), env.costs / self._units]
        columns = np.broadcast_arrays(turns, *(one[:, None] for one in own))
        inputs = np.dstack([age_features(env).clip(-10, 10), *columns])

        torch.manual_seed(self.seed)
        self._network = _Network(inputs, check_integer("width", settings["width"], at_most=1024))
        self._optimiser = torch.optim.Adam(self._network.parameters(), fused=True)
        self._silences, self._sends, self._price = _Replay(), _Replay(), 0.0
        self._batch: Batch | None = None

    def learn(self, until: int) -> None:
        env, settings = self.env, self.settings
        batch = self._batch = self._batch or env.batch(self._count)
        while env.steps_used < until and env.steps_left >= batch.count:
            rng, left = (
                np.random.default_rng([self.seed, env.steps_used]),
                env.steps_left / self.steps,
            )
            noise = settings["explore"] ** left * settings["final_explore"] ** (1 - left)
            self._act(batch, rng, noise)
            self._optimiser.param_groups[0]["lr"] = settings["learning_rate"] * left
            for _ in range(check_integer("gradient_steps", settings["gradient_steps"])):
                self._update(rng)

    def policy(self) -> Policy:
        """An older update never saves less, which covers the ages that training did not meet."""
        ages = np.tile(np.arange(1, self.env.max_age + 1), (len(self._sources), 1))
        savings = np.maximum.accumulate(self._values(self._sources[:, None], ages)[1], axis=1)
        ones = np.ones(len(savings))
        return IndexPolicy(savings, self._sources, ones, 0 * ones, self.env.channels)

    def state(self) -> Json:
        replays = [(one.rows[: one.count], one.count) for one in (self._silences, self._sends)]
        weights = {"network": self._network.state_dict(), "optimiser": self._optimiser.state_dict()}
        return weights | {"replays": replays, "price": self._price}

    def restore(self, state: Json) -> None:
        self._network.load_state_dict(state["network"])
        self._optimiser.load_state_dict(state["optimiser"])
        self._price = state["price"]
        for replay, (rows, count) in zip(
            (self._silences, self._sends), state["replays"], strict=True
        ):
            replay.rows[: len(rows)], replay.count = rows, count

    def _act(self, batch: Batch, rng: np.random.Generator, noise: float) -> None:
        ages, ready = self._state_of(batch)
        savings = np.where(ready, self._values(self._sources, ages)[1], -np.inf)
        if self.env.channels < len(self._sources):
            last_in_first_out = -np.sort(-savings)[:, self.env.channels - 1 : self.env.channels + 1]
            self._price += _PRICE_RATE * (last_in_first_out.clip(0).mean() - self._price)
        spread = noise * (self._price + self._units.mean() / 10)
        picks = self.env.decide(savings + spread * rng.logistic(size=ages.shape), batch.count)
        batch.step(picks)
        samples = np.dstack(np.broadcast_arrays(self._sources, ages, *self._state_of(batch)))
        self._sends.add(samples[picks > 0])
        self._silences.add(samples[picks == 0])

    def _update(self, rng: np.random.Generator) -> None:
        """Sends are few, so they get half of the batch."""
        silences, sends = (
            one.sample(rng, self._half_batch) for one in (self._silences, self._sends)
        )
        sources, ages, later, is_ready = np.vstack([silences, sends]).T
        sent = np.arange(len(ages)) >= len(silences)
        outputs = self._network(sources, np.stack([ages, later, np.ones_like(ages)]))
        units = self._units[sources]
        idle, saving = outputs.detach().numpy() * units
        value = idle[1] - is_ready * np.maximum(saving[1] - self._price, 0)
        costs = self._costs[sources, later - 1] + sent * self.env.costs[sources]
        targets = torch.tensor((costs + value - idle[2]) / units, dtype=torch.float32)
        estimates = outputs[0, 0] - torch.from_numpy(sent) * outputs[1, 0]
        self._optimiser.zero_grad()
        nn.functional.mse_loss(estimates, targets).backward()
        self._optimiser.step()

    def _values(self, sources: Indices, ages: Indices) -> Array:
        with torch.no_grad():
            values = self._network(sources, ages).numpy() * self._units[sources]
        if not np.isfinite(values).all():
            raise Diverged(
                "index-dqn diverged: its values are not finite; try a lower learning_rate"
            )
        return values

    def _state_of(self, batch: Batch) -> tuple[Indices, Mask]:
        return ages_and_readiness(batch.observations, len(self._sources), self.env.max_age)
