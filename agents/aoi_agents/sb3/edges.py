"""A term of the loss that keeps an actor from getting stuck beyond the edge of its action space.

Out there all outputs are clipped or squashed to nearly the same action, so the reward gives no
gradient that leads back. The loss therefore gains half the mean square of the excess over the edge.
It is added to the gradient by a hook, so that the algorithms' own code stays as it is.
"""

from typing import Any

import torch


def keep_in_range(policy: Any, squashed_edge: float) -> None:
    """Add the term to a Stable-Baselines3 policy whose actions lie in [-1, 1].

    The edge is 1 if the actions are clipped, and `squashed_edge` if tanh is applied to them.
    """
    edge = squashed_edge if policy.squash_output else 1.0
    head = policy.actor.mu if hasattr(policy, "actor") else policy.action_net
    *_, last_layer = (layer for layer in head.modules() if isinstance(layer, torch.nn.Linear))

    def pull_back(layer: torch.nn.Module, inputs: Any, outputs: torch.Tensor) -> None:
        if outputs.requires_grad:
            excess = torch.nn.functional.softshrink(outputs.detach(), edge)
            outputs.register_hook(lambda gradient: gradient + excess / len(excess))

    last_layer.register_forward_hook(pull_back)
