"""The units that a network sees, all measured from its own first steps.

One preset then fits every task and every unit of time. None of this moves the best wait for any
observation: the reward is shifted by a term free of the wait, and scaled by a positive function
of the observation.
"""

from dataclasses import dataclass

import numpy as np

from aoi_agents.training_env import Batch, TrainingEnv
from aoi_gym.arrays import Array, Json
from aoi_gym.policies.data import Network
from aoi_gym.pricing import waits_at_price


@dataclass(frozen=True)
class Shaping:
    scale: float  # a typical delay
    centre: float  # and spread, of the log delays
    spread: float
    reach: float  # the wait at action +1
    rest: float  # the action at and below which the wait is zero
    unit: float  # a typical penalty rate

    @classmethod
    def measure(cls, env: TrainingEnv, batch: Batch, steps: int, settings: Json) -> "Shaping":
        """Spends `steps` at the least constant wait that seems to meet the rate cap."""
        min_interval = 1 / env.max_rate if env.max_rate else 0.0
        seen, total, penalty, time = [], 0.0, 0.0, 0.0
        for step in range(1, max(steps // batch.count, 1) + 1):
            seen.append(batch.observations[:, -1])
            total += float(seen[-1].mean())
            _, info = batch.step(np.full(batch.count, min_interval - total / step))
            penalty, time = penalty + info["penalty"].sum(), time + info["interval"].sum()
        delays = np.concatenate(seen).astype(float)
        scale = float(delays.mean()) or env.max_wait / 10
        logs = np.log1p(delays / scale)

        # No optimal wait goes past the age at which g reaches the price (eq. 17), and any
        # policy's average penalty is above the price unless a cap binds.
        ratio = float(penalty / time) if time else 0.0
        (age,) = waits_at_price(
            lambda ages, _: env.penalty.rate(ages), np.zeros(1), ratio, env.max_wait, 1e-6 * scale
        )
        reach = min(settings["headroom"] * max(age, scale, 1.5 * min_interval), env.max_wait)
        unit = ratio or 1.0
        spread = max(float(logs.std()), 0.05)
        return cls(scale, float(logs.mean()), spread, reach, settings["rest"], unit)

    def features(self, observations: Array) -> Array:
        return (np.log1p(observations / self.scale) - self.centre) / self.spread

    def delays(self, features: Array) -> Array:
        return self.scale * np.expm1(features * self.spread + self.centre).clip(0)

    def waits(self, actions: Array) -> Array:
        """Zero has a band of actions to itself, which a squashed policy can reach."""
        return self.reach * ((actions - self.rest) / (1 - self.rest)).clip(0, 1)

    def guess(self, last: Array) -> Array:
        """A rough wait to measure rewards from. The nearer the best one, the less their noise."""
        return (self.reach / 2 - last).clip(0)

    def drift(self, actions: Array) -> Array:
        """A cost for sinking deep into that band, where no gradient would lead back out."""
        return 0.5 * (self.rest - actions).clip(0) ** 2

    def weights(self, env: TrainingEnv, last: Array) -> Array:
        """Scales rewards to about 1, and less after a long delay, where they are huge and noisy."""
        return 1 / self.reach / (self.unit + env.penalty.rate(last + self.reach))

    def network(self, layers: list[Json]) -> Network:
        """The policy of layers from features to an action, with both maps folded in."""
        first = layers[0]
        weight = first["weight"] / self.spread
        layers[0] = first | {"weight": weight, "bias": first["bias"] - self.centre * weight.sum(1)}
        slope = self.reach / (1 - self.rest)
        final = {"weight": [[slope]], "bias": [-slope * self.rest], "activation": "identity"}
        return Network([*layers, final], self.scale, self.reach)
