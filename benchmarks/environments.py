"""How many steps a second our environments take beside Gymnasium's own, and what a meter costs."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import gymnasium as gym
import numpy as np
from measure import finish, seconds, show

import aoi_gym
from aoi_gym.problems.tasks import SUITES, TASKS

COUNT = 4096
"""The number of sub-environments in a vector environment."""

TIMES_CARTPOLE = {"LogNormal": 2, "Lossy": 1.5, "Fading": 1.5, "Flicker": 1.5, "Trio": 0.5}
TIMES_CARTPOLE |= dict.fromkeys(SUITES["markov"], 0.3)
"""The targets of the vector environments, as multiples of the vector CartPole's speed."""

LIMITED_BY_DRAWING = ("LogNormal", "Battery", "Reservoir", "Harvest")
"""The tasks whose speed is also compared with that of only drawing their random numbers."""

ROUNDS = 5
"""Each figure is the best of rounds that take turns, so that a slow spell favours no one."""


def single(name: str, steps: int = 10_000, metered: bool = False) -> float:
    """Return the steps a second of one environment, under random actions."""
    env = gym.make(name)
    env.reset(seed=0)
    actions = [env.action_space.sample() for _ in range(steps)]

    def run() -> None:
        with aoi_gym.Meter(env) if metered else nullcontext():
            for action in actions:
                _, _, terminated, truncated, _ = env.step(action)
                if terminated or truncated:
                    env.reset()

    return steps / seconds(run, 2)


def vector(name: str, steps: int = 500) -> float:
    """Return the steps a second of all the sub-environments of a vector environment."""
    envs: Any = gym.make_vec(name, COUNT, vectorization_mode="vector_entry_point")
    envs.reset(seed=0)
    actions = [envs.action_space.sample() for _ in range(50)] * (steps // 50)

    def run() -> None:
        for action in actions:
            envs.step(action)

    return COUNT * steps / seconds(run, 3)


def random_draws(problem: aoi_gym.Problem) -> Callable[[], object]:
    """Return a function that draws the random numbers of four steps, and does nothing else."""
    delay, rng = problem.delay, np.random.Generator(np.random.SFC64(0))
    state, waits = delay.start(rng, COUNT), rng.uniform(0, problem.max_wait, COUNT)

    def delays() -> Any:
        return delay.advance(state, rng, 4)[0]

    def battery() -> None:
        rate = problem.harvest_rate or 0.0
        for flights in delays():
            rng.poisson(rate * waits), rng.standard_exponential(COUNT), rng.poisson(rate * flights)

    return battery if problem.battery else delays


def drawing_limit(task: str, steps: int = 500) -> float:
    """Return the steps a second that no vector environment of this task can exceed."""
    draw = random_draws(aoi_gym.Problem(**TASKS[task]))

    def run() -> None:
        for _ in range(steps // 4):
            draw()

    return COUNT * steps / seconds(run, 3)


def meter_error(seed: int) -> float:
    """Return the relative error of a meter's gap, after 10,000 near-optimal steps on LogNormal."""
    best, env = aoi_gym.solve("LogNormal").policy, gym.make("aoi_gym/LogNormal-v0")
    observation, _ = env.reset(seed=seed)
    with aoi_gym.Meter(env) as meter:
        for _ in range(10_000):
            observation, _, _, truncated, _ = env.step(0.9 * best(observation[None]))
            observation = env.reset()[0] if truncated else observation
    exact = aoi_gym.evaluate(env, lambda observations: 0.9 * best(observations))
    return abs(meter.score().gap / exact.gap - 1)


def against(theirs: str, targets: dict[str, float]) -> None:
    """Show each task's speed as a multiple of that of one of Gymnasium's environments."""
    names = [theirs, *(f"aoi_gym/{task}-v0" for task in targets)]
    base, *rates = np.max([[single(name) for name in names] for _ in range(ROUNDS)], axis=0)
    show(f"{theirs}, steps a second", base)
    for (task, least), rate in zip(targets.items(), rates, strict=True):
        show(f"{task}, times {theirs}", rate / base, at_least=least)


if __name__ == "__main__":
    against("Pendulum-v1", dict.fromkeys(SUITES["all"], 2) | dict.fromkeys(SUITES["stateful"], 1.5))
    against("CartPole-v1", dict.fromkeys((*SUITES["sources"], *SUITES["markov"]), 1))
    cartpole = max(vector("CartPole-v1") for _ in range(ROUNDS))
    show(f"{COUNT} x CartPole-v1, steps a second", cartpole)
    for task in ("LogNormal", *SUITES["stateful"], "Trio", *SUITES["markov"]):
        ours = max(vector(f"aoi_gym/{task}-v0") for _ in range(ROUNDS))
        show(f"{COUNT} x {task}, steps a second", ours)
        show("  times CartPole-v1", ours / cartpole, at_least=TIMES_CARTPOLE.get(task))
        if task in LIMITED_BY_DRAWING:
            limit = max(drawing_limit(task) for _ in range(ROUNDS))
            show(f"  {task}'s share of the limit set by drawing", ours / limit, at_least=0.5)
    name = "aoi_gym/LogNormal-v0"
    rounds = [(single(name), single(name, metered=True)) for _ in range(ROUNDS)]
    bare, watched = np.max(rounds, axis=0)
    show("a bare loop's time with a meter, over that without", bare / watched, at_most=1.5)
    show(
        "the meter's worst relative error in 10 runs", max(map(meter_error, range(10))), at_most=0.1
    )
    finish()
