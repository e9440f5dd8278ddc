"""RL Zoo. A trained model is scored on the environment that the Zoo rebuilds for it."""

import runpy
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

from check import TASK, check, rescaled
from rl_zoo3 import ALGOS, create_test_env, get_saved_hyperparams

import aoi_gym

SETTINGS = f"""
{TASK}:
  policy: MlpPolicy
  n_timesteps: 8192
  n_envs: 4
  n_steps: 128
  n_epochs: 4
  gamma: 0.9
  learning_rate: 0.003
  normalize: true
  env_wrapper:
    - gymnasium.wrappers.RescaleAction:
        min_action: -1.0
        max_action: 1.0
"""

with TemporaryDirectory() as folder:
    (Path(folder) / "ppo.yml").write_text(SETTINGS)
    flags = f"--algo ppo --env {TASK} --gym-packages aoi_gym --seed 0 --verbose 0 --eval-freq -1"
    with patch.object(
        sys, "argv", ["train", *flags.split(), "-conf", f"{folder}/ppo.yml", "-f", folder]
    ):
        runpy.run_module("rl_zoo3.train", run_name="__main__")  # as python -m rl_zoo3.train does

    (saved,) = Path(folder).glob("ppo/*/*.zip")
    settings, statistics = get_saved_hyperparams(str(saved.with_suffix("")), test_mode=True)
    envs = create_test_env(TASK, stats_path=statistics, hyperparams=settings, should_render=False)
    model = ALGOS["ppo"].load(saved)

score = aoi_gym.evaluate(envs, model)
check(score, rescaled(), lambda obs: model.predict(envs.normalize_obs(obs), deterministic=True)[0])
