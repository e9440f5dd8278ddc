"""The online learner of Tang et al., "Age Optimal Sampling Under Unknown Delay Statistics".

It waits (b - y)+, the form of Theorem 4. With L = y + z it moves b by a shrinking step times
L^2 / 2 - b L, whose mean is zero at the optimal level. A queue of the debt to the rate cap raises
the level while the cap is broken.

It is misspecified unless the delays are i.i.d. and the penalty is linear: it ignores g, and looks
at the last delay only as time already spent, not as news of the next one.
"""

import math
from dataclasses import asdict, dataclass

from aoi_agents.learner import Learner
from aoi_agents.training_env import Batch
from aoi_gym import Policy
from aoi_gym.agent_api import Json, check_number, water_filling


@dataclass
class _Estimates:
    level: float = 0.0  # b
    mean_interval: float = 0.0  # frees the step size from the unit of time
    debt: float = 0.0
    mean_level: float = 0.0  # of b plus the debt's rise, late steps weighing most


class RobbinsMonro(Learner):
    def prepare(self) -> None:
        settings, steps = self.settings, self.steps
        self._gain = check_number("gain", settings["gain"], above=0)
        self._patience = check_number("patience", settings["patience"], above=0) * math.sqrt(steps)
        self._now = _Estimates()
        self._batch: Batch | None = None

    def learn(self, until: int) -> None:
        env, now = self.env, self._now
        batch = self._batch = self._batch or env.batch(1)
        min_interval = 1 / env.max_rate if env.max_rate else 0.0
        while env.steps_used < until:
            level = now.level + now.debt / self._patience
            _, info = batch.step(level - batch.observations.item(-1))
            length, count = info["interval"].item(), env.steps_used
            now.mean_interval += (length - now.mean_interval) / count
            if now.mean_interval:
                step = self._gain / (count + 1) / now.mean_interval
                now.level = max(now.level + step * (length**2 / 2 - now.level * length), 0.0)
            now.debt = max(now.debt + min_interval - length, 0.0)
            now.mean_level += 3 / (count + 2) * (level - now.mean_level)

    def policy(self) -> Policy:
        # The queue's rise is noisy from step to step; only its average meets the cap.
        level = self._now.mean_level if self.env.max_rate else self._now.level
        return water_filling(level, self.env.max_wait)

    def state(self) -> Json:
        return asdict(self._now)

    def restore(self, state: Json) -> None:
        self._now = _Estimates(**state)
