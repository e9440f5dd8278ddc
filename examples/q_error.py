"""Plot the error of a DQN's Q-values against the true ones while it trains.

Run it as `python q_error.py`. It trains for about 15 seconds, and writes q_error.png.
"""

import gymnasium as gym
import numpy as np
import torch
from matplotlib.figure import Figure
from stable_baselines3 import DQN

import aoi_gym

DISCOUNT = 0.9

# DQN's Huber loss fits a median, and not a mean, where errors are above 1. Scaling avoids that.
REWARD_SCALE = 0.1


def main(steps: int = 12_000, checks: int = 24, path: str = "q_error.png") -> list[float]:
    """Train a DQN, draw its errors, and return the root-mean-square error at each check."""
    torch.set_num_threads(1)
    sources = [{"loss": 0.5}, {"loss": 0.2, "weight": 0.5}]
    env = gym.make("aoi_gym/Scheduling-v0", sources=sources, max_age=8)
    model = aoi_gym.to_mdp(env)

    # A slot's reward is the price minus its penalty, so the Q-values follow from the penalties.
    price = env.get_wrapper_attr("price")
    true_values = price / (1 - DISCOUNT) - model.action_values(DISCOUNT)

    agent = DQN(
        "MlpPolicy",
        gym.wrappers.TransformReward(env, lambda reward: REWARD_SCALE * float(reward)),
        gamma=DISCOUNT,
        learning_rate=3e-4,
        batch_size=128,
        target_update_interval=200,
        exploration_initial_eps=0.5,  # Steady exploration keeps the old ages in the replay buffer.
        exploration_final_eps=0.5,
        seed=0,
    )
    steps_done, errors = [], []
    for check in range(checks + 1):
        if check:
            agent.learn(steps // checks, reset_num_timesteps=False)
        with torch.no_grad():
            learned_values = agent.q_net(torch.as_tensor(model.observations)).numpy() / REWARD_SCALE
        steps_done.append(agent.num_timesteps)
        errors.append(float(np.sqrt(np.mean((learned_values - true_values) ** 2))))

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    curve, scatter = figure.subplots(1, 2)
    curve.semilogy(steps_done, errors, marker=".")
    curve.set(xlabel="Training steps", ylabel="Root-mean-square error", title="Over all states")
    scatter.axline((0, 0), slope=1, color="grey", linewidth=0.8)
    for action, label in enumerate(["Serve source 0", "Serve source 1", "Wait"]):
        points = true_values[:, action], learned_values[:, action]
        scatter.scatter(*points, s=12, marker="o^s"[action], label=label)
    scatter.set(xlabel="True Q-value", ylabel="Learned Q-value", title="After training")
    scatter.legend()
    figure.savefig(path, dpi=120)
    return errors


if __name__ == "__main__":
    first, *_, last = main()
    print(f"The error fell from {first:.2f} to {last:.2f}; see q_error.png")
