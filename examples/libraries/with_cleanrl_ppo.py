"""PPO in CleanRL's style. Its agent has no `forward`, so pass the part that gives the mean."""

import gymnasium as gym
import torch
from check import check, rescaled
from torch import nn

import aoi_gym

NUM_ENVS, STEPS, GAMMA = 8, 64, 0.9


class Agent(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.actor_mean, self.critic = (
            nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 1)) for _ in range(2)
        )

    def log_prob(self, obs: torch.Tensor, actions: torch.Tensor) -> torch.Tensor:
        return torch.distributions.Normal(self.actor_mean(obs), 0.3).log_prob(actions)


def make_env() -> gym.Env:
    return gym.wrappers.NormalizeObservation(gym.wrappers.ClipAction(rescaled()))


envs, agent = gym.vector.SyncVectorEnv([make_env] * NUM_ENVS), Agent()
optimiser = torch.optim.Adam(agent.parameters(), 1e-2)
obs = torch.tensor(envs.reset(seed=0)[0])
for _ in range(25):
    steps = []
    with torch.no_grad():
        for _ in range(STEPS):
            actions = torch.normal(agent.actor_mean(obs), 0.3)
            following, rewards, *_ = map(torch.tensor, envs.step(actions.numpy())[:2])
            steps.append(
                (obs, actions, rewards[:, None].float() / 10 + GAMMA * agent.critic(following))
            )
            obs = following
        states, actions, targets = (torch.cat(part) for part in zip(*steps, strict=True))
        advantages, before = targets - agent.critic(states), agent.log_prob(states, actions)
    for _ in range(4):
        ratios = (agent.log_prob(states, actions) - before).exp()
        gains = torch.minimum(ratios * advantages, ratios.clamp(0.8, 1.2) * advantages)
        optimiser.zero_grad()
        ((agent.critic(states) - targets).square() - gains).mean().backward()
        optimiser.step()

score = aoi_gym.evaluate(envs, agent.actor_mean)  # through the first environment's normaliser
envs.envs[0].update_running_mean = False
check(score, envs.envs[0], lambda obs: agent.actor_mean(torch.tensor(obs)))
