"""An agent in plain torch: REINFORCE with a value baseline, on many environments at once.

Run it from this folder:

    aoi-gym compare --agents torch_agent:reinforce,ppo,oracle
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import nn

from aoi_agents import TrainingEnv
from aoi_gym import Policy


def make_network(inputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, 32), nn.Tanh(), nn.Linear(32, 1), nn.Flatten(0))


def reinforce(env: TrainingEnv, steps: int, seed: int, rate: float = 0.01) -> Iterator[Policy]:
    """Train on a waiting problem. Each policy that is yielded is a point of the learning curve."""
    torch.manual_seed(seed)
    time_unit = env.max_wait / 10
    inputs = len(env.state) + env.memory
    actor, critic = make_network(inputs), make_network(inputs)
    optimiser = torch.optim.Adam([*actor.parameters(), *critic.parameters()], rate)

    def features(observations: np.ndarray) -> torch.Tensor:
        return torch.tensor(np.log1p(observations / time_unit), dtype=torch.float32)

    def policy(observations: np.ndarray) -> np.ndarray:
        return time_unit * (1 + actor(features(observations))).detach().numpy()

    batch = env.batch(min(100, steps))
    updates = steps // batch.count
    for update in range(1, updates + 1):
        states = features(batch.observations)
        distribution = torch.distributions.Normal(1 + actor(states), 0.5)
        actions = distribution.sample()
        rewards, _ = batch.step(time_unit * actions.numpy())

        # On the paper's link a wait changes nothing after its own step, so one reward is enough.
        returns = torch.tensor(rewards / time_unit / max(env.price, 1e-9))
        advantages = returns - critic(states)
        loss = advantages.square() / 100 - distribution.log_prob(actions) * advantages.detach()
        optimiser.param_groups[0]["lr"] = rate * (1 - update / updates)
        optimiser.zero_grad()
        loss.mean().backward()
        optimiser.step()
        if update % 100 == 0 or update == updates:
            yield policy
