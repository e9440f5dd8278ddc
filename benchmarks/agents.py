"""Measure how long each preset takes to train for 100,000 steps, and how long its curve takes."""

from measure import finish, seconds, show

from aoi_training import train
from aoi_training.run.job import plan
from aoi_training.run.learning import learn
from aoi_training.run.scoring import curve_gap

PRESETS = ("ppo", "structured", "a2c", "apo", "sac", "rvi-sac", "td3", "ddpg", "robbins-monro")
MARKOV_SCHEDULERS = ("structured", "index-dqn", "shared-ppo", "ppo", "apo", "a2c", "dqn")
SCHEDULERS = (*MARKOV_SCHEDULERS, "sac", "rvi-sac", "td3")


def training_seconds(agent: str, task: str = "LogNormal") -> float:
    return train(task, agent, curve=False)[1].seconds


def show_curve(task: str, steps: int, at_most: float | None = None) -> None:
    """Compare the time that the points of ppo's learning curve take with that of its training."""
    (job,) = plan(task, "ppo", [0], steps, None, None)
    pauses = list(learn(job))
    curve_gap(job.problem, pauses[0].policy)  # This solves the problem, which is not timed.
    scoring = seconds(lambda: [curve_gap(job.problem, pause.policy) for pause in pauses], repeats=2)
    show(f"ppo's curve on {task} with {steps:,} steps, seconds", scoring)
    show("  times as long as its training", scoring / pauses[-1].seconds, at_most=at_most)


if __name__ == "__main__":
    stock = training_seconds("ppo-stock")
    show("ppo-stock on LogNormal, seconds", stock)
    for agent in PRESETS:
        taken = training_seconds(agent)
        show(f"{agent} on LogNormal, seconds", taken, at_most=30)
        if agent in ("ppo", "structured"):
            show("  times as fast as ppo-stock", stock / taken, at_least=8)
        show("  on Harvest, seconds", training_seconds(agent, "Harvest"), at_most=30)
    for agent in SCHEDULERS:
        task = "Crowd" if agent == "dqn" else "City"  # This is the largest task that it fits.
        show(f"{agent} on {task}, seconds", training_seconds(agent, task), at_most=30)
    for agent in MARKOV_SCHEDULERS:
        task = "Bursts" if agent == "dqn" else "Medley"
        show(f"{agent} on {task}, seconds", training_seconds(agent, task), at_most=30)
    show("structured on Bursts, seconds", training_seconds("structured", "Bursts"), at_most=30)
    show_curve("Trio", 100_000, at_most=1)
    show_curve("Bursts", 100_000, at_most=1)
    # These two take longer than the training, as the manual says.
    show_curve("Trio", 4000)
    show_curve("Arrivals", 100_000)
    finish()
