"""The online learner of Tang et al., "Age Optimal Sampling Under Unknown Delay Statistics".

After a delay y it waits z = max(b - y, 0), which is the form of the optimal policy in the paper's
Theorem 4. With the interval L = y + z, the mean of L^2 / 2 - b L is zero at the optimal level b, so
the Robbins-Monro method moves b by that quantity times a shrinking step size. Under a rate cap, a
virtual queue adds up how far the intervals have fallen short, and raises the level in proportion.

The method is optimal only if the delays are independent and the penalty is linear. It ignores the
penalty, and treats the last delay as time already spent, and not as a forecast of the next one.
"""

import math
from dataclasses import asdict, dataclass

from aoi_agents.learner import Learner
from aoi_agents.training_env import Batch
from aoi_gym import Policy
from aoi_gym.agent_api import Json, check_number, water_filling


@dataclass
class _Estimates:
    """The learner's state, whose field names a checkpoint stores."""

    level: float = 0.0  # This is b.
    mean_interval: float = 0.0  # Dividing by it frees the step size from the unit of time.
    debt: float = 0.0  # This is the length of the virtual queue.
    mean_level: float = 0.0  # This averages the levels used, with step t weighted by about t^2.


class RobbinsMonro(Learner):
    """The agent `robbins-monro`, which steps a single environment.

    The setting `gain` scales the step size. A larger `patience` weakens the queue's effect.
    """

    def prepare(self) -> None:
        self._gain = check_number("gain", self.settings["gain"], above=0)
        patience = check_number("patience", self.settings["patience"], above=0)
        self._patience = patience * math.sqrt(self.steps)
        self._estimates = _Estimates()
        self._batch: Batch | None = None

    def learn(self, until: int) -> None:
        env, now = self.env, self._estimates
        batch = self._batch = self._batch or env.batch(1)
        min_interval = 1 / env.max_rate if env.max_rate else 0.0
        while env.steps_used < until:
            level = now.level + now.debt / self._patience
            _, info = batch.step(level - batch.observations.item(-1))  # A negative wait is clipped.
            interval, count = info["interval"].item(), env.steps_used
            now.mean_interval += (interval - now.mean_interval) / count
            if now.mean_interval:
                step_size = self._gain / (count + 1) / now.mean_interval
                error = interval**2 / 2 - now.level * interval
                now.level = max(now.level + step_size * error, 0.0)
            now.debt = max(now.debt + min_interval - interval, 0.0)
            now.mean_level += 3 / (count + 2) * (level - now.mean_level)

    def policy(self) -> Policy:
        # The queue's length is noisy from step to step, so only the mean level meets a rate cap.
        level = self._estimates.mean_level if self.env.max_rate else self._estimates.level
        return water_filling(level, self.env.max_wait)

    def state(self) -> Json:
        return asdict(self._estimates)

    def restore(self, state: Json) -> None:
        self._estimates = _Estimates(**state)
