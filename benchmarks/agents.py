"""Measure how long each preset takes to train for 100,000 steps, and compare it with stock PPO."""

from measure import finish, show

from aoi_training import train

PRESETS = ("ppo", "structured", "a2c", "apo", "sac", "rvi-sac", "td3", "ddpg", "robbins-monro")
MARKOV_SCHEDULERS = ("structured", "index-dqn", "shared-ppo", "ppo", "apo", "a2c", "dqn")
SCHEDULERS = (*MARKOV_SCHEDULERS, "sac", "rvi-sac", "td3")


def training_seconds(agent: str, task: str = "LogNormal") -> float:
    return train(task, agent, curve=False)[1].seconds


if __name__ == "__main__":
    stock = training_seconds("ppo-stock")
    show("ppo-stock on LogNormal, seconds", stock)
    for agent in PRESETS:
        seconds = training_seconds(agent)
        show(f"{agent} on LogNormal, seconds", seconds, at_most=30)
        if agent in ("ppo", "structured"):
            show("  times as fast as ppo-stock", stock / seconds, at_least=8)
        show("  on Harvest, seconds", training_seconds(agent, "Harvest"), at_most=30)
    for agent in SCHEDULERS:
        task = "Crowd" if agent == "dqn" else "City"  # This is the largest task that it fits.
        show(f"{agent} on {task}, seconds", training_seconds(agent, task), at_most=30)
    for agent in MARKOV_SCHEDULERS:
        task = "Bursts" if agent == "dqn" else "Medley"
        show(f"{agent} on {task}, seconds", training_seconds(agent, task), at_most=30)
    show("structured on Bursts, seconds", training_seconds("structured", "Bursts"), at_most=30)
    finish()
