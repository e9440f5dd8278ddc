"""skrl. Pass its wrapped environment, and a function that gives the policy's mean action."""

import torch
from check import check, rescaled
from skrl.agents.torch.ppo import PPO
from skrl.envs.wrappers.torch import wrap_env
from skrl.memories.torch import RandomMemory
from skrl.models.torch import DeterministicMixin, GaussianMixin, Model
from skrl.trainers.torch import SequentialTrainer
from torch import nn

import aoi_gym

env = wrap_env(rescaled(), verbose=False)
spaces = {
    "observation_space": env.observation_space,
    "action_space": env.action_space,
    "device": "cpu",
}


class Actor(GaussianMixin, Model):
    def __init__(self) -> None:
        Model.__init__(self, **spaces)
        GaussianMixin.__init__(self)
        self.layers = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 1))
        self.log_std = nn.Parameter(-torch.ones(1))

    def compute(self, inputs: dict, role: str = "") -> tuple[torch.Tensor, dict]:
        return self.layers(inputs["observations"]), {"log_std": self.log_std}


class Critic(DeterministicMixin, Model):
    def __init__(self) -> None:
        Model.__init__(self, **spaces)
        DeterministicMixin.__init__(self)
        self.layers = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 1))

    def compute(self, inputs: dict, role: str = "") -> tuple[torch.Tensor, dict]:
        return self.layers(inputs["observations"]), {}


settings = {"rollouts": 512, "learning_epochs": 4, "discount_factor": 0.9, "learning_rate": 5e-3}
settings["experiment"] = {"write_interval": 0, "checkpoint_interval": 0}
memory = RandomMemory(memory_size=512, device="cpu")
agent = PPO(models={"policy": Actor(), "value": Critic()}, memory=memory, cfg=settings, **spaces)
quiet = {"headless": True, "disable_progressbar": True, "close_environment_at_exit": False}
SequentialTrainer(env=env, agents=agent, cfg={"timesteps": 6144} | quiet).train()

score = aoi_gym.evaluate(
    env, lambda obs: agent.policy.compute({"observations": obs})[0], through_wrappers=True
)
check(
    score,
    rescaled(),
    lambda obs: agent.policy.act({"observations": torch.tensor(obs)[None]})[1]["mean_actions"][0],
)
