"""The conversion of a Stable-Baselines3 policy into plain layers, which run without torch."""

from typing import Any

from torch import nn

from aoi_gym.agent_api import Json

ACTIVATIONS = {"tanh": nn.Tanh, "relu": nn.ReLU}


def export_layers(policy: Any) -> list[Json] | None:
    """List the layers from an observation to the deterministic action, before it is clipped.

    Returns:
        Each layer's "weight", "bias" and "activation", or None if a module is of another kind.
    """
    activation_names: dict[type, str] = {module: name for name, module in ACTIVATIONS.items()}
    layers: list[Json] = []
    for module in _actor_modules(policy):
        if isinstance(module, nn.Linear):
            weight = module.weight.detach().double().numpy()
            bias = module.bias.detach().double().numpy()
            layers.append({"weight": weight, "bias": bias, "activation": "identity"})
        elif type(module) in activation_names:
            layers[-1]["activation"] = activation_names[type(module)]
        else:
            return None
    return layers


def _actor_modules(policy: Any) -> list[nn.Module]:
    if hasattr(policy, "mlp_extractor"):  # PPO and A2C
        squashing = [nn.Tanh()] if policy.squash_output else []
        return [*policy.mlp_extractor.policy_net, policy.action_net, *squashing]
    if hasattr(policy, "q_net"):  # DQN
        return [*policy.q_net.q_net]
    if hasattr(policy.actor, "latent_pi"):  # SAC
        return [*policy.actor.latent_pi, policy.actor.mu, nn.Tanh()]
    return [*policy.actor.mu]  # TD3 and DDPG
