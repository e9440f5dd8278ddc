"""SAC in CleanRL's style. Its actor's `forward` gives (mean, log std) before tanh, so `evaluate`
looks in `get_action`, and takes the entry that it finds to be the centre of the random actions."""

import copy

import gymnasium as gym
import numpy as np
import torch
from check import TASK, check
from torch import nn

import aoi_gym

HALF_WAIT, GAMMA, ENTROPY = 5.0, 0.9, 0.02


def network(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, 64), nn.ReLU(), nn.Linear(64, outputs))


class Actor(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.layers = network(2, 2)

    def forward(self, obs: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        mean, log_std = self.layers(obs).chunk(2, dim=1)
        return mean, log_std.clamp(-5, 1)

    def get_action(self, obs: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        mean, log_std = self(obs)
        distribution = torch.distributions.Normal(mean, log_std.exp())
        drawn = distribution.rsample()
        log_prob = distribution.log_prob(drawn) - torch.log(1 + 1e-6 - drawn.tanh().square())
        return HALF_WAIT * (1 + drawn.tanh()), log_prob, HALF_WAIT * (1 + mean.tanh())


env, actor, critic = gym.make(TASK), Actor(), network(3, 1)
target = copy.deepcopy(critic)
optimisers = [
    torch.optim.Adam(critic.parameters(), 5e-3),
    torch.optim.Adam(actor.parameters(), 5e-4),
]
replay, (observation, _) = torch.zeros(2000, 6), env.reset(seed=0)
for step in range(len(replay)):
    wait = actor.get_action(torch.tensor(observation)[None])[0][0].detach().numpy()
    wait = wait if step > 1000 else np.random.uniform(0, 10, 1)  # until the critic knows something
    following, reward, _, truncated, _ = env.step(wait)
    replay[step] = torch.tensor(np.r_[observation, wait, reward / 10, following])
    observation = env.reset()[0] if truncated else following

    obs, waits, rewards, next_obs = replay[torch.randint(step + 1, (128,))].split([2, 1, 1, 2], 1)
    with torch.no_grad():
        next_waits, log_probs, _ = actor.get_action(next_obs)
        values = rewards + GAMMA * (
            target(torch.hstack([next_obs, next_waits])) - ENTROPY * log_probs
        )
    optimisers[0].zero_grad()
    (critic(torch.hstack([obs, waits])) - values).square().mean().backward()
    optimisers[0].step()
    if step > 1000:
        new_waits, log_probs, _ = actor.get_action(obs)
        optimisers[1].zero_grad()
        (ENTROPY * log_probs - critic(torch.hstack([obs, new_waits]))).mean().backward()
        optimisers[1].step()
    if step % 50 == 0:
        target.load_state_dict(critic.state_dict())

score = aoi_gym.evaluate(env, actor)
check(score, env, lambda obs: actor.get_action(torch.tensor(obs)[None])[2][0])
