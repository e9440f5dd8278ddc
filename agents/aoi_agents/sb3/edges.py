"""Terms of the loss that keep an actor's outputs where the reward still gives them a gradient.

A continuous output beyond the edge of the action space is clipped or squashed to nearly the same
action as its neighbours. A logit far from the others makes its action certain or impossible, and
then even the entropy bonus has no gradient. In both cases nothing would lead the actor back.

So a term is added to the loss: half the square of how far each output lies beyond an edge, averaged
over the minibatch. A hook adds its gradient, so that the algorithms' own code stays as it is.
"""

from typing import Any

import torch


def keep_in_range(policy: Any, squashed_edge: float) -> None:
    """Add the term to a Stable-Baselines3 policy whose actions lie in [-1, 1].

    The edge is 1 if the actions are clipped, and `squashed_edge` if tanh is applied to them.
    """
    head = policy.actor.mu if hasattr(policy, "actor") else policy.action_net
    *_, last_layer = (layer for layer in head.modules() if isinstance(layer, torch.nn.Linear))
    _pull_back(last_layer, squashed_edge if policy.squash_output else 1.0, is_relative=False)


def keep_logits_close(policy: Any, edge: float) -> None:
    """Add the term to a discrete actor, for logits that are further than `edge` from their mean."""
    _pull_back(policy.action_net, edge, is_relative=True)


def _pull_back(layer: torch.nn.Module, edge: float, is_relative: bool) -> None:
    def add_gradient(layer: torch.nn.Module, inputs: Any, outputs: torch.Tensor) -> None:
        if not outputs.requires_grad:
            return
        values = outputs.detach()
        if is_relative:
            values = values - values.mean(dim=1, keepdim=True)
        excess = torch.nn.functional.softshrink(values, edge)
        outputs.register_hook(lambda gradient: gradient + excess / len(excess))

    layer.register_forward_hook(add_gradient)
