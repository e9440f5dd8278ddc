"""Many links, which step as one array for as long as they are reset together."""

import numpy as np

from aoi_gym.arrays import Array, Json, Mask
from aoi_gym.links import Link
from aoi_gym.links.motion import Motion


class Fleet:
    """A link that has a seed of its own, or an episode of its own, leaves the array.

    It then steps on plain floats, exactly as a single environment with that seed does.
    """

    def __init__(self, link: Link, count: int, memory: int) -> None:
        self._link, self._count, self._memory = link, count, memory
        self._together: Motion | None = None
        self._alone: dict[int, tuple[Motion, np.random.Generator]] = {}
        self._rng = np.random.default_rng()

    @property
    def has_started(self) -> bool:
        return self._together is not None or len(self._alone) == self._count

    def restart(self, mask: Mask, rng: np.random.Generator, afresh: bool) -> None:
        """Unless `afresh`, a link that has its own generator goes on drawing from that."""
        if mask.all() and (afresh or not self._alone):
            # Random numbers are half of a step's cost, and this generator is NumPy's quickest.
            self._rng = np.random.Generator(np.random.SFC64(rng.integers(2**63)))
            self._together, self._alone = self._link.start(self._rng, self._count, self._memory), {}
            return
        for row in np.flatnonzero(mask).tolist():
            if afresh or row not in self._alone:
                self.start_alone(row, np.random.default_rng(rng.integers(2**63)))
            else:
                self.start_alone(row, self._alone[row][1])

    def start_alone(self, row: int, rng: np.random.Generator) -> None:
        self._alone[row] = (self._link.start(rng, None, self._memory), rng)
        if len(self._alone) == self._count:
            self._together = None

    def observations(self) -> Array:
        if self._together:
            seen = self._together.observations()
        else:
            seen = np.empty((self._count, len(self._link.state) + self._memory), dtype=np.float32)
        for row, (motion, _) in self._alone.items():
            seen[row] = motion.observations()
        return seen

    def step(self, waits: Array, moving: Mask | None) -> Json:
        """Links that are not `moving` stay as they are, and their entries in the info are zero.

        Those in the array share their episodes, so they all move or all stay.
        """
        if self._together and not self._alone:
            return self._together.step(waits)
        info: Json = {}
        in_array = next((row for row in range(self._count) if row not in self._alone), None)
        if self._together and (moving is None or moving[in_array]):
            info = {key: np.array(values) for key, values in self._together.step(waits).items()}
        for row, (motion, _) in self._alone.items():
            if moving is None or moving[row]:
                for key, value in motion.step(waits.item(row)).items():
                    info.setdefault(key, np.zeros(self._count, np.asarray(value).dtype))[row] = (
                        value
                    )
        return info if moving is None else {key: v * moving for key, v in info.items()}
