"""A third-party algorithm as an agent: TRPO from sb3-contrib (pip install sb3-contrib).

From this folder:  aoi-gym bench --tasks TwoState,Battery --agents contrib_agent:trpo
"""

from sb3_contrib import TRPO

from aoi_agents import ScaledVecEnv, TrainingEnv


def trpo(env: TrainingEnv, steps: int, seed: int) -> TRPO:
    envs = ScaledVecEnv(env, n_envs=min(64, steps // 100 + 1))  # the units of our own presets
    rollout = 16 * envs.num_envs
    gamma = 0.0 if env.kind == "paper" else 0.995  # on the paper's link no wait matters later
    model = TRPO(
        "MlpPolicy",
        envs,
        n_steps=16,
        batch_size=rollout,
        gamma=gamma,
        gae_lambda=0.5,
        policy_kwargs={"log_std_init": -1},
        seed=seed,
    )
    return model.learn(env.steps_left // rollout * rollout)  # it would round up, past the budget
