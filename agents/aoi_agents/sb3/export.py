"""An SB3 actor as a policy: plain layers where those copy it, and else the model itself."""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import nn

from aoi_agents.training_env import TrainingEnv
from aoi_gym import Policy
from aoi_gym.agent_api import Array, Json

ACTIVATIONS = {"tanh": nn.Tanh, "relu": nn.ReLU}


def exported(
    actor: Any,
    as_network: Callable[[list[Json]], Policy],
    own: Policy,
    env: TrainingEnv,
    probe: Array,
) -> Policy:
    """`own` asks the model itself. The copy must decide as it does on `probe`, or is not used."""
    layers = _layers(actor)
    if layers is None:
        return own
    network = as_network(layers)
    copied, real = (env.decide(one(probe), len(probe)).astype(float) for one in (network, own))
    rounding = 1e-4 * env.known.get("max_wait", 1)
    return network if np.allclose(copied, real, rtol=1e-3, atol=rounding) else own


def _layers(policy: Any) -> list[Json] | None:
    """From the observation to the deterministic action, before SB3 clips or stretches it."""
    if hasattr(policy, "mlp_extractor"):  # PPO, A2C
        modules = [*policy.mlp_extractor.policy_net, policy.action_net]
        if policy.squash_output:
            modules.append(nn.Tanh())
    elif hasattr(policy, "q_net"):  # DQN
        modules = [*policy.q_net.q_net]
    elif hasattr(policy.actor, "latent_pi"):  # SAC
        modules = [*policy.actor.latent_pi, policy.actor.mu, nn.Tanh()]
    else:  # TD3, DDPG
        modules = [*policy.actor.mu]
    names: dict[type, str] = {kind: name for name, kind in ACTIVATIONS.items()}
    layers: list[Json] = []
    for module in modules:
        if isinstance(module, nn.Linear):
            weight, bias = (p.detach().double().numpy() for p in (module.weight, module.bias))
            layers.append({"weight": weight, "bias": bias, "activation": "identity"})
        elif type(module) in names:
            layers[-1]["activation"] = names[type(module)]
        else:
            return None
    return layers
