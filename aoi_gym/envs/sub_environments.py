"""The simulators behind a vector environment.

Usually all sub-environments begin and end their episodes together, and one batch simulator steps
them all. A partial reset splits them into groups, each with a batch simulator of its own. A
sub-environment that is given its own seed gets a single simulator, so that it takes exactly the
steps that a single environment with that seed would.
"""

import copy
from dataclasses import dataclass

import numpy as np

from aoi_gym.common.aliases import Array, Json, Mask
from aoi_gym.interfaces.dynamics import Dynamics, Simulator, SimulatorFactory


@dataclass
class _Group:
    """Sub-environments whose episodes begin and end together.

    The simulator has a row for every sub-environment, but only the rows of the `members` are used.
    """

    simulator: Simulator
    rng: np.random.Generator
    members: Mask


class SubEnvironments:
    """`count` sub-environments, any of which can be reset without the others.

    `memory` is the number of past delays in an observation.
    """

    def __init__(
        self, dynamics: Dynamics, start_simulator: SimulatorFactory, count: int, memory: int
    ) -> None:
        self._dynamics = dynamics
        self._start_simulator = start_simulator
        self._count = count
        self._memory = memory
        self._groups: list[_Group] = []
        # The single simulator and the generator of each sub-environment that has its own seed.
        self._alone: dict[int, tuple[Simulator, np.random.Generator]] = {}

    @property
    def has_started(self) -> bool:
        """Whether there has been a reset."""
        return bool(self._groups or self._alone)

    def restart(self, mask: Mask, rng: np.random.Generator, is_seeded: bool) -> None:
        """Put the selected sub-environments into a new start state, as one group.

        If the reset has no seed, a sub-environment with a single simulator keeps its own generator
        and does not join the group.
        """
        mask = mask.copy()
        for index, (_, own_rng) in list(self._alone.items()):
            if mask[index] and is_seeded:
                del self._alone[index]
            elif mask[index]:
                self.start_alone(index, own_rng)
                mask[index] = False
        if mask.any():
            group_rng = _fast_generator(rng)
            simulator = self._start_simulator(group_rng, self._count, self._memory)
            self._remove_from_groups(mask)
            self._groups.append(_Group(simulator, group_rng, mask))

    def split_off(self, mask: Mask, rng: np.random.Generator) -> None:
        """Move the selected sub-environments into groups of their own, keeping their states."""
        for group in self._groups.copy():
            leaving, staying = group.members & mask, group.members & ~mask
            if not (leaving.any() and staying.any()):
                continue
            # The memo tells deepcopy to share the problem's parts, and to swap the generator.
            shared = [self._dynamics, *vars(self._dynamics).values()]
            memo = {id(part): part for part in shared}
            memo[id(group.rng)] = group_rng = _fast_generator(rng)
            self._groups.append(_Group(copy.deepcopy(group.simulator, memo), group_rng, leaving))
            group.members = staying

    def start_alone(self, index: int, rng: np.random.Generator) -> None:
        """Put one sub-environment into a new start state, with a generator of its own."""
        self._alone[index] = (self._start_simulator(rng, None, self._memory), rng)
        self._remove_from_groups(np.arange(self._count) == index)

    def reseed(self, rng: np.random.Generator) -> None:
        """Keep every sub-environment's state, and draw all their later randomness from `rng`."""
        for group in self._groups:
            group.simulator.reseed(rng)
            group.rng = rng
        for index, (simulator, _) in self._alone.items():
            simulator.reseed(rng)
            self._alone[index] = (simulator, rng)

    def observations(self) -> Array:
        """Return the current observations, with a row for each sub-environment."""
        if len(self._groups) == 1 and not self._alone:
            return self._groups[0].simulator.observations()
        parts: list[tuple[Mask | int, Array]] = [
            (group.members, group.simulator.observations()[group.members]) for group in self._groups
        ]
        parts += [(index, alone.observations()) for index, (alone, _) in self._alone.items()]
        width = parts[0][1].shape[-1]
        observations = np.empty((self._count, width), dtype=np.float32)
        for rows, values in parts:
            observations[rows] = values
        return observations

    def step(self, decisions: Array, stepping: Mask | None) -> Json:
        """Step the selected sub-environments (all, if None). The others get an empty info.

        A group steps as a whole, so `stepping` must select all of its members or none.
        """
        if stepping is None and len(self._groups) == 1 and not self._alone:
            return self._groups[0].simulator.step(decisions)
        info = self.empty_infos()
        for group in self._groups:
            if stepping is None or stepping[group.members].any():
                for key, values in group.simulator.step(decisions).items():
                    info[key][group.members] = values[group.members]
        for index, (simulator, _) in self._alone.items():
            if stepping is None or stepping[index]:
                for key, value in simulator.step(decisions[index].tolist()).items():
                    info[key][index] = value
        return info

    def empty_infos(self) -> Json:
        """Return the `info` of a reset, with a row for each sub-environment."""
        return {
            key: np.full((self._count, *np.shape(value)), value)
            for key, value in self._dynamics.empty_info().items()
        }

    def _remove_from_groups(self, mask: Mask) -> None:
        for group in self._groups:
            group.members = group.members & ~mask
        self._groups = [group for group in self._groups if group.members.any()]


def _fast_generator(rng: np.random.Generator) -> np.random.Generator:
    """Seed NumPy's fastest generator from `rng`, since drawing takes half of a step's time."""
    return np.random.Generator(np.random.SFC64(rng.integers(2**63)))
