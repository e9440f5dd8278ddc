"""SBX, which is Stable-Baselines3 in JAX. Its models are scored as they are."""

from check import check, rescaled
from sbx import PPO

import aoi_gym

env = rescaled()
model = PPO("MlpPolicy", env, 3e-3, n_steps=512, n_epochs=4, gamma=0.9, seed=0).learn(8192)

score = aoi_gym.evaluate(env, model)
check(score, env, lambda obs: model.predict(obs, deterministic=True)[0])
