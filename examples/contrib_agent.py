"""An algorithm of another library as an agent: TRPO from sb3-contrib (pip install sb3-contrib).

Run it from this folder:

    aoi-gym bench --tasks TwoState,Battery --agents contrib_agent:trpo
"""

from sb3_contrib import TRPO

from aoi_agents import ScaledVecEnv, TrainingEnv

N_STEPS = 16


def trpo(env: TrainingEnv, steps: int, seed: int) -> TRPO:
    """Train TRPO with the scaling that the built-in presets use."""
    envs = ScaledVecEnv(env, n_envs=min(64, steps // 100 + 1))
    rollout_steps = N_STEPS * envs.num_envs
    # On the paper's link a wait changes nothing after its own step, so the best discount is 0.
    gamma = 0.0 if env.kind == "paper" else 0.995
    model = TRPO(
        "MlpPolicy",
        envs,
        n_steps=N_STEPS,
        batch_size=rollout_steps,
        gamma=gamma,
        gae_lambda=0.5,
        policy_kwargs={"log_std_init": -1},
        seed=seed,
    )
    # TRPO rounds its steps up to whole rollouts, which would take it past the budget.
    return model.learn(env.steps_left // rollout_steps * rollout_steps)
