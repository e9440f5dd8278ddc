"""TorchRL. Pass its environment, transforms and all, and the actor as it is."""

import torch
from check import check, rescaled
from tensordict import TensorDict
from tensordict.nn import NormalParamExtractor, TensorDictModule
from torch import nn
from torchrl.envs import ExplorationType, GymWrapper, ObservationNorm, set_exploration_type
from torchrl.modules import ProbabilisticActor, TanhNormal, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

import aoi_gym

norm = ObservationNorm(torch.tensor([2.0, 1.0]), 1.5, in_keys=["observation"], standard_normal=True)
env = GymWrapper(rescaled()).append_transform(norm)
env.set_seed(0)
layers = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 2), NormalParamExtractor())
actor = ProbabilisticActor(
    TensorDictModule(layers, ["observation"], ["loc", "scale"]),
    ["loc", "scale"],
    distribution_class=TanhNormal,
    return_log_prob=True,
)
critic = ValueOperator(
    nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 1)), ["observation"]
)
loss, advantage = ClipPPOLoss(actor, critic), GAE(gamma=0.9, lmbda=0.5, value_network=critic)
optimiser = torch.optim.Adam(loss.parameters(), 1e-2)
for _ in range(12):
    with torch.no_grad(), set_exploration_type(ExplorationType.RANDOM):
        steps = advantage(env.rollout(400, actor))
    for _ in range(8):
        terms = loss(steps)
        optimiser.zero_grad()
        (terms["loss_objective"] + terms["loss_critic"]).backward()
        optimiser.step()

score = aoi_gym.evaluate(env, actor)
with set_exploration_type(ExplorationType.DETERMINISTIC):
    check(
        score,
        rescaled(),
        lambda obs: actor(TensorDict(observation=(torch.tensor(obs) - norm.loc) / norm.scale))[
            "action"
        ],
    )
