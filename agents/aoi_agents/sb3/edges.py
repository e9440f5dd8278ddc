"""Keeps an actor from getting stuck past the edge of its actions.

Out there every action is clipped or squashed to the same value, so no reward leads back. The loss
gains half the mean square of the excess, which is zero for any action within the range.
"""

from typing import Any

import torch

_CLIPPED_EDGE = 1.0
_SQUASHED_EDGE = 2.5  # where tanh has covered 99% of the range, and still has some slope


def keep_in_range(policy: Any) -> None:
    """For the policy of a Stable-Baselines3 model with actions in [-1, 1]."""
    edge = _SQUASHED_EDGE if policy.squash_output else _CLIPPED_EDGE
    output = policy.actor.mu if hasattr(policy, "actor") else policy.action_net
    *_, last = (layer for layer in output.modules() if isinstance(layer, torch.nn.Linear))

    def pull_back(layer: torch.nn.Module, inputs: Any, outputs: torch.Tensor) -> None:
        if outputs.requires_grad:
            excess = torch.nn.functional.softshrink(outputs.detach(), edge)
            outputs.register_hook(lambda gradient: gradient + excess / len(excess))

    last.register_forward_hook(pull_back)
