"""A policy together with the environment that it acts on, and private copies of the two."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from aoi_gym.scoring import calling, copying
from aoi_gym.scoring.actions import ActionFormat
from aoi_gym.scoring.layers import gives_masks
from aoi_gym.scoring.randomness import seeded_global_generators
from aoi_gym.scoring.replica import Replica
from aoi_gym.scoring.wrappers import StackCopy, Wrappers


@dataclass
class LoopSetup:
    """The two parts of a plain loop: the policy and its environment.

    Attributes:
        policy: The user's policy itself.
        wrappers: The environment that it acts on, which may be a bare one.
        can_copy: Whether copies of the policy are used. If not, the original is.
        reads_env: Whether the policy holds a layer of that environment, and so may look at it.
    """

    policy: Any
    wrappers: Wrappers
    can_copy: bool
    reads_env: bool

    @cached_property
    def example(self) -> Replica:
        """A copy of the environment, for its spaces and its first observation."""
        with seeded_global_generators(0):
            return self.wrappers.replica()[0]

    @cached_property
    def actions(self) -> ActionFormat:
        """The forms that the policy's actions may take."""
        space, shape = self.example.space("action"), self.example.action_shape
        return ActionFormat.of(self.wrappers.problem, space, shape, not self.wrappers.names)

    @cached_property
    def uses_masks(self) -> bool:
        """Whether the policy takes action masks, and the environment has them."""
        layers = self.wrappers.layers.chain
        return calling.takes_masks(self.policy) and any(map(gives_masks, layers))

    def replica(self) -> tuple[Replica, Any]:
        """Return a running copy of the environment, and the policy to use on it."""
        replica, policy = self.wrappers.replica(self.policy if self.can_copy else None)
        return replica, self._ready(policy)

    def stack(self) -> StackCopy:
        """Return a copy of the environment that is not yet reset, with the policy to use on it."""
        stack = self.wrappers.copy(self.policy if self.can_copy else None)
        return stack._replace(policy=self._ready(stack.policy))

    def policy_copy(self, policy: Any = None, reseed: bool = False) -> Any:
        """Return a copy of the policy alone, or of an earlier copy of it."""
        if not self.can_copy:
            return self.policy
        return self._ready(copying.copy_of(self.policy if policy is None else policy, None, reseed))

    def _ready(self, copied: Any) -> Any:
        """Put a copied torch module, or the owner of a copied method, into evaluation mode."""
        if not self.can_copy:
            return self.policy
        module = getattr(copied, "__self__", copied)
        if calling.is_module(module):
            module.eval()
            with suppress(RuntimeError, ValueError):  # A scripted or a lazy module refuses this.
                module.requires_grad_(False)  # Tracking gradients would only slow it down.
        return copied
