"""The source of a simulator's delays, on every kind of link where no wait changes a delay."""

import copy
import warnings
from typing import Any

import numpy as np

from aoi_gym.common.aliases import Array, ScalarOrArray
from aoi_gym.waiting.delays.process import DelayProcess

FLOAT32_MAX = float(np.finfo(np.float32).max)

# A block has about this many delays in all, and at most this many for each link. A change to either
# number changes the trajectory that a seed gives.
_BLOCK_DELAYS = 16_384
_MAX_BLOCK_STEPS = 250


class DelayStream:
    """Independent stationary sequences of delays, of which the last `memory` are observed.

    Since no wait changes these delays, they are drawn ahead in blocks, which is much faster than
    drawing them one step at a time.

    Args:
        process: The process that gives the delays.
        rng: The source of randomness.
        count: The number of links, whose delays then come as arrays. With None there is one link,
            and its delays come as floats.
        memory: The number of columns in an observation.
    """

    def __init__(
        self, process: DelayProcess, rng: np.random.Generator, count: int | None, memory: int
    ) -> None:
        links = count or 1
        self._process = process
        self._rng = rng
        self._memory = memory
        self._is_single = count is None
        self._block_steps = min(max(_BLOCK_DELAYS // links, 1), _MAX_BLOCK_STEPS)
        self._now = 0  # The row of `_delays` that holds the last observed delay.
        self._block_start: tuple[Any, ...] = ()  # What `reseed` needs to draw a block again.
        self._store(*process.advance(process.start(rng, links), rng, memory))

    @property
    def last(self) -> ScalarOrArray:
        """The delay of the most recent update."""
        return self._delays.item(self._now) if self._is_single else self._delays[self._now]

    def advance(self) -> tuple[ScalarOrArray, ScalarOrArray]:
        """Move on by one step, and return the previous delay Y and the new delay Y'."""
        if self._now + 1 == len(self._delays):
            self._draw_block()
        now = self._now = self._now + 1
        if self._is_single:
            return self._delays.item(now - 1), self._delays.item(now)
        return self._delays[now - 1], self._delays[now]

    def observations(self) -> Array:
        """Return the last `memory` delays as a new float32 array, with the newest last."""
        return self._as_float32[..., self._now + 1 - self._memory : self._now + 1].copy()

    def observations_with(self, state: ScalarOrArray) -> Array:
        """Return the observations with a state, such as a charge, in place of the oldest delay."""
        if self._is_single:
            observation = self.observations()
            observation[0] = state
            return observation
        observations = np.empty((len(self._as_float32), self._memory), dtype=np.float32)
        observations[:, 0] = state
        oldest = self._now + 1 - self._memory
        for column in range(1, self._memory):  # This is far quicker than one strided copy.
            observations[:, column] = self._as_float32[:, oldest + column]
        return observations

    def reseed(self, rng: np.random.Generator) -> None:
        """Keep the observed delays, and draw all later ones from `rng`."""
        self._rng = rng
        if self._now + 1 == len(self._delays):
            return  # Nothing has been drawn ahead.
        # The process goes on from its hidden state after the last observed delay. Only the state at
        # the block's end is at hand, so the observed part of the block is drawn a second time.
        process_state, generator_class, generator_state = copy.deepcopy(self._block_start)
        generator = generator_class()
        generator.state = generator_state
        observed = self._delays[self._memory : self._now + 1]
        replayed, process_state = self._process.advance(
            process_state, np.random.Generator(generator), len(observed)
        )
        if self._process.independent or np.allclose(replayed, observed, rtol=1e-9, atol=0):
            self._store(self._delays[self._now + 1 - self._memory : self._now + 1], process_state)
        else:
            warnings.warn(
                f"the next {len(self._delays) - self._now - 1} delays were drawn before np_random "
                f"was assigned, and stay as they are, because {self._process} gives other delays "
                "when it is advanced by fewer steps; call reset(seed=...) to reseed it at once",
                stacklevel=2,
            )

    def _draw_block(self) -> None:
        generator = self._rng.bit_generator
        self._block_start = (copy.copy(self._process_state), type(generator), generator.state)
        block, state = self._process.advance(self._process_state, self._rng, self._block_steps)
        self._store(np.concatenate([self._delays[-self._memory :], block]), state)

    def _store(self, delays: Array, process_state: Any) -> None:
        """Keep delays of shape (steps, links), whose first `memory` rows are already observed.

        `process_state` is the hidden state of the process after the last row.
        """
        self._delays = delays
        self._process_state = process_state
        self._now = self._memory - 1
        finite = delays if delays.max() <= FLOAT32_MAX else np.minimum(delays, FLOAT32_MAX)
        self._as_float32 = finite.astype(np.float32).T
        if self._is_single:
            self._as_float32 = self._as_float32[0]
