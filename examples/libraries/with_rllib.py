"""RLlib's module alone, without starting Ray. It takes a dictionary and gives the inputs of a
distribution in [-1, 1], which RLlib rescales outside. So pass a function, and RescaleAction."""

import gymnasium as gym
import torch
from check import check, rescaled
from ray.rllib.algorithms.ppo.ppo_catalog import PPOCatalog
from ray.rllib.algorithms.ppo.torch.default_ppo_torch_rl_module import DefaultPPOTorchRLModule
from ray.rllib.core.rl_module.default_model_config import DefaultModelConfig

import aoi_gym

envs = gym.vector.SyncVectorEnv([rescaled] * 32)
module = DefaultPPOTorchRLModule(
    observation_space=envs.single_observation_space,
    action_space=envs.single_action_space,
    model_config=DefaultModelConfig(fcnet_hiddens=[32], vf_share_layers=False),
    catalog_class=PPOCatalog,
)
distribution_of = module.get_inference_action_dist_cls().from_logits
optimiser = torch.optim.Adam(module.parameters(), 5e-3)
obs = torch.tensor(envs.reset(seed=0)[0])
for step in range(900):  # a one-step actor-critic, in place of RLlib's own learner
    means = module.forward_train({"obs": obs})["action_dist_inputs"][:, :1]
    distribution = distribution_of(
        torch.hstack([means, torch.full_like(means, -1.5)])
    )  # with a fixed noise
    actions = distribution.sample()
    following, rewards = map(torch.tensor, envs.step(actions.numpy())[:2])
    next_values = module.compute_values({"obs": following}).detach()
    td_error = rewards / 10 + 0.95 * next_values - module.compute_values({"obs": obs})
    optimiser.zero_grad()
    gain = distribution.logp(actions) * td_error.detach() * (step > 400)  # the critic learns first
    (td_error.square() - gain).mean().backward()
    optimiser.step()
    obs = following


def actions_of(observations: torch.Tensor) -> torch.Tensor:
    inputs = module.forward_inference({"obs": observations})["action_dist_inputs"]
    return distribution_of(inputs).to_deterministic().sample()


score = aoi_gym.evaluate(envs, actions_of, through_wrappers=True)
check(score, rescaled(), lambda obs: actions_of(torch.tensor(obs)[None])[0])
