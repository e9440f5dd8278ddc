"""SMART, a tabular average-reward learner for semi-Markov decision processes.

This is Q-learning with no discount. Each step is charged its penalty, less the `gain` times its
duration, where the gain is the agent's own estimate of the long-run average penalty:

    Q(s, a) <- Q(s, a) + step_size * (penalty - gain * interval + min Q(s', .) - Q(s, a))

The agent ignores the environment's reward, so it needs no price from outside. From this folder:

    aoi-gym bench --tasks TwoState,Exponential --agents smart_agent:smart,zero-wait
    python -m pdb smart_agent.py
"""

from collections.abc import Iterator

import numpy as np

import aoi_gym
from aoi_agents import TrainingEnv


def smart(
    env: TrainingEnv, steps: int, seed: int, epsilon: float = 0.2, levels: int = 12
) -> Iterator[aoi_gym.Policy]:
    """Learn how long to wait after each delay, and yield the greedy policy twenty times.

    Args:
        env: The environment of a problem with one source.
        steps: The budget of steps.
        seed: The seed of the exploration.
        epsilon: The probability of a random wait at the start. It falls linearly to 0.
        levels: How many bins of the last delay the table has, and how many waits.
    """
    rng = np.random.default_rng(seed)
    waits = env.max_wait * np.linspace(0, 1, levels) ** 2  # Short waits matter most.
    bin_edges = waits[1:]
    q_values = np.zeros((levels, levels))
    visits = np.zeros((levels, levels))
    total_penalty = total_time = gain = 0.0

    def policy(observations: np.ndarray) -> np.ndarray:
        states = np.searchsorted(bin_edges, observations[..., -1])
        return waits[q_values[states].argmin(axis=-1)]

    observation, _ = env.reset(seed=seed)
    for step in range(1, steps + 1):
        state = np.searchsorted(bin_edges, observation[-1])
        explores = rng.random() < epsilon * (1 - step / steps)
        action = rng.integers(levels) if explores else q_values[state].argmin()
        observation, _, _, truncated, info = env.step(waits[[action]])

        next_state = np.searchsorted(bin_edges, observation[-1])
        target = info["penalty"] - gain * info["interval"] + q_values[next_state].min()
        visits[state, action] += 1
        step_size = visits[state, action] ** -0.7
        q_values[state, action] += step_size * (target - q_values[state, action])

        if not explores:  # The gain is that of the greedy policy, so random steps do not count.
            total_penalty += info["penalty"]
            total_time += info["interval"]
            gain = total_penalty / total_time if total_time else 0.0
            env.log("gain", gain)
        if truncated:
            observation, _ = env.reset()
        if step % max(steps // 20, 1) == 0 or step == steps:
            yield policy


if __name__ == "__main__":
    problem = aoi_gym.task("TwoState")
    *_, learned = smart(TrainingEnv(problem, steps=10_000), steps=10_000, seed=0)
    print(f"gap {aoi_gym.evaluate(problem, learned).gap:.2%}")
