"""Many environments, which step as one array for as long as they share their episodes."""

import copy
from dataclasses import dataclass

import numpy as np

from aoi_gym.arrays import Array, Json, Mask
from aoi_gym.envs.core import Start
from aoi_gym.model import Model, Motion


@dataclass
class _Group:
    """Those that share their episodes. The motion has a row for every one, used or not."""

    motion: Motion
    rng: np.random.Generator
    rows: Mask


class Fleet:
    """An environment with a seed of its own steps alone, exactly as a single environment would."""

    def __init__(self, model: Model, start: Start, count: int, memory: int) -> None:
        self._model, self._start, self._count, self._memory = model, start, count, memory
        self._groups: list[_Group] = []
        self._alone: dict[int, tuple[Motion, np.random.Generator]] = {}

    @property
    def has_started(self) -> bool:
        return bool(self._groups or self._alone)

    def restart(self, mask: Mask, rng: np.random.Generator, is_seeded: bool) -> None:
        """Without a seed, one that has its own generator goes on drawing from that."""
        mask = mask.copy()
        for row, (_, own) in list(self._alone.items()):
            if mask[row] and is_seeded:
                del self._alone[row]
            elif mask[row]:
                self.start_alone(row, own)
                mask[row] = False
        if mask.any():
            own = _quick_generator(rng)
            self._leave_groups(mask)
            self._groups.append(_Group(self._start(own, self._count, self._memory), own, mask))

    def set_apart(self, mask: Mask, rng: np.random.Generator) -> None:
        """These go on from where they stand, in episodes of their own."""
        for group in self._groups.copy():
            if (group.rows & mask).any() and (group.rows & ~mask).any():
                own, fixed = _quick_generator(rng), [self._model, *vars(self._model).values()]
                shared = {id(part): part for part in fixed}
                motion = copy.deepcopy(group.motion, shared | {id(group.rng): own})
                self._groups.append(_Group(motion, own, group.rows & mask))
                group.rows = group.rows & ~mask

    def start_alone(self, row: int, rng: np.random.Generator) -> None:
        self._alone[row] = (self._start(rng, None, self._memory), rng)
        self._leave_groups(np.arange(self._count) == row)

    def observations(self) -> Array:
        if len(self._groups) == 1 and not self._alone:
            return self._groups[0].motion.observations()
        any_motion = self._groups[0].motion if self._groups else next(iter(self._alone.values()))[0]
        seen = np.empty((self._count, any_motion.observations().shape[-1]), dtype=np.float32)
        for group in self._groups:
            seen[group.rows] = group.motion.observations()[group.rows]
        for row, (motion, _) in self._alone.items():
            seen[row] = motion.observations()
        return seen

    def step(self, decisions: Array, moving: Mask | None, blanks: Json) -> Json:
        """Those that are not `moving` stay as they are, and keep the `blanks` in the info."""
        if moving is None and len(self._groups) == 1 and not self._alone:
            return self._groups[0].motion.step(decisions)
        info = {key: np.full(self._count, blank) for key, blank in blanks.items()}
        for group in self._groups:
            if moving is None or moving[group.rows].any():
                for key, values in group.motion.step(decisions).items():
                    info[key][group.rows] = values[group.rows]
        for row, (motion, _) in self._alone.items():
            if moving is None or moving[row]:
                for key, value in motion.step(decisions[row].tolist()).items():
                    info[key][row] = value
        return info

    def _leave_groups(self, mask: Mask) -> None:
        for group in self._groups:
            group.rows = group.rows & ~mask
        self._groups = [group for group in self._groups if group.rows.any()]


def _quick_generator(rng: np.random.Generator) -> np.random.Generator:
    """Random numbers are half of a step's cost, and this generator is NumPy's quickest."""
    return np.random.Generator(np.random.SFC64(rng.integers(2**63)))
