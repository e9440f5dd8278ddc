"""d3rlpy, offline: it learns from the logged steps of a random sender, and is scored as it is."""

import logging

import d3rlpy
import gymnasium as gym
import numpy as np
import structlog
from check import TASK, check

import aoi_gym

structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.WARNING))
env, steps = gym.make(TASK), []
observation, _ = env.reset(seed=0)
for wait in np.random.uniform(0, 6, (10_000, 1)).astype(np.float32):
    following, reward, _, truncated, _ = env.step(wait)
    steps.append((observation, wait, reward / 10, truncated))
    observation = env.reset()[0] if truncated else following
observations, waits, rewards, timeouts = map(np.array, zip(*steps, strict=True))
log = d3rlpy.dataset.MDPDataset(observations, waits, rewards, 0 * timeouts, timeouts)

small = d3rlpy.models.VectorEncoderFactory([32, 32])
algorithm = d3rlpy.algos.TD3PlusBCConfig(
    actor_learning_rate=3e-3,
    critic_learning_rate=3e-3,
    actor_encoder_factory=small,
    critic_encoder_factory=small,
    action_scaler=d3rlpy.preprocessing.MinMaxActionScaler(),
    gamma=0.9,
    tau=0.05,
).create(device="cpu:0")
algorithm.fit(
    log, 1000, 1000, logger_adapter=d3rlpy.logging.NoopAdapterFactory(), show_progress=False
)

score = aoi_gym.evaluate(env, algorithm)
check(score, env, lambda obs: algorithm.predict(obs[None])[0])
