"""An agent in plain torch: REINFORCE with a value baseline, on many links at once.

From this folder:  aoi-gym compare --agents torch_agent:reinforce,ppo,oracle
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import nn

from aoi_agents import TrainingEnv
from aoi_gym import Policy


def reinforce(env: TrainingEnv, steps: int, seed: int, rate: float = 0.01) -> Iterator[Policy]:
    """Yielding a policy now and then gives a learning curve; returning one would do as well."""
    torch.manual_seed(seed)
    unit = env.max_wait / 10
    actor, critic = (
        nn.Sequential(
            nn.Linear(len(env.state) + env.memory, 32), nn.Tanh(), nn.Linear(32, 1), nn.Flatten(0)
        )
        for _ in range(2)
    )
    optimiser = torch.optim.Adam([*actor.parameters(), *critic.parameters()], rate)

    def features(delays: np.ndarray) -> torch.Tensor:
        return torch.tensor(np.log1p(delays / unit), dtype=torch.float32)

    def policy(delays: np.ndarray) -> np.ndarray:
        return unit * (1 + actor(features(delays))).detach().numpy()

    links = env.batch(min(100, steps))
    updates = steps // links.count
    for update in range(1, updates + 1):
        seen = features(links.observations)
        choice = torch.distributions.Normal(1 + actor(seen), 0.5)
        action = choice.sample()
        rewards, _ = links.step(unit * action.numpy())

        # On the paper's link one step's reward is all the return that matters.
        surprise = torch.tensor(rewards / unit / max(env.price, 1e-9)) - critic(seen)
        loss = surprise.square() / 100 - choice.log_prob(action) * surprise.detach()
        optimiser.param_groups[0]["lr"] = rate * (1 - update / updates)
        optimiser.zero_grad()
        loss.mean().backward()
        optimiser.step()
        if update % 100 == 0 or update == updates:
            yield policy
