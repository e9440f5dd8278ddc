"""Signs that what would be scored is not the policy that was trained.

Most functions here return a list of warnings, which is empty if all is well. They take these:

- `Wrappers` is an environment's stack of wrappers, and a `LoopSetup` is that with a policy.
- A `LoopRecord` is a short run of the policy on a copy of its environment.
- A `Pipeline` applies a copy of the wrappers to any states. A `DecisionRule` adds the policy to it.
"""

from contextlib import suppress
from typing import Any

import numpy as np
from gymnasium import spaces

from aoi_gym.common.aliases import Array
from aoi_gym.common.errors import InputError
from aoi_gym.scoring import calling
from aoi_gym.scoring.decision_rule import DecisionRule, same_observations
from aoi_gym.scoring.loop_setup import LoopSetup
from aoi_gym.scoring.pipeline import Pipeline, differences_between_envs, needs_only_methods
from aoi_gym.scoring.plain_loop import LoopRecord
from aoi_gym.scoring.randomness import seeded_global_generators
from aoi_gym.scoring.waiting_links import link_of, same_decisions
from aoi_gym.scoring.wrappers import Wrappers

_PASS_ITS_ENV = "pass the environment that it was trained on, with its wrappers' statistics"
_ENORMOUS = 1e38  # A bound above this only stands in for infinity.
_MAX_CLIPPED = 0.6  # A good policy may well leave it to the environment to clip half of its waits.
_FEW_STATES = 64
_MIN_STATES = 1100  # Wrappers are tried on at least this many, which is more than one episode.


def require_same_spaces(setup: LoopSetup) -> None:
    """Refuse a model whose spaces show that it was trained behind other wrappers."""
    model = setup.policy
    for name in ("observation", "action"):
        trained, given = getattr(model, f"{name}_space", None), setup.example.space(name)
        if isinstance(trained, spaces.Space) and not _fits(trained, given, name):
            raise InputError(
                f"the {type(model).__name__} has the {name} space {trained}, not {given}; "
                f"{_PASS_ITS_ENV}"
            )


def _fits(trained: Any, given: Any, name: str) -> bool:
    if type(trained) is not type(given) or trained.shape != given.shape:
        return False
    if not isinstance(trained, spaces.Box):
        return bool(trained == given)
    # A model may be tried on a problem with another max_wait, so only lower bounds are compared.
    # It may also be tried where the actions are unbounded.
    is_unbounded = name == "action" and np.isinf(given.low).all()
    return np.array_equal(trained.low, given.low) or bool(is_unbounded)


def missing_normaliser(model: Any, is_wrapped: bool) -> list[str]:
    """Look for signs that a model was trained behind a VecNormalize, which it now lacks.

    A Stable-Baselines3 model keeps its last observation, both before and after that wrapper.

    Raises:
        InputError: If it is certain that the observations were normalised.
    """
    raw, shown = (getattr(model, key, None) for key in ("_last_original_obs", "_last_obs"))
    if raw is None:
        return []
    name = type(model).__name__
    # Only a normaliser makes an observation negative that was not.
    if not is_wrapped and np.min(np.asarray(shown)) < min(np.min(raw), 0):
        raise InputError(f"the {name} was trained behind VecNormalize; {_PASS_ITS_ENV}")
    if hasattr(model, "rollout_buffer"):  # An on-policy model keeps `raw` only behind VecNormalize.
        return [
            f"the {name} had VecNormalize in training; unless that normalised only the rewards, "
            f"{_PASS_ITS_ENV}"
        ]
    return []


def missing_masks(setup: LoopSetup) -> list[str]:
    """Say so if a model takes action masks, and the environment has none."""
    if not calling.takes_masks(setup.policy) or setup.uses_masks:
        return []
    name = type(setup.policy).__name__
    return [f"the {name} is scored without action masks; if it had them, {_PASS_ITS_ENV}"]


def clipped_actions(setup: LoopSetup, record: LoopRecord) -> list[str]:
    """Say so if most of a policy's waits were outside the action space, and were clipped."""
    space, link = setup.actions.space, link_of(setup.wrappers.problem)
    if link is None or record.decisions is None or not isinstance(space, spaces.Box):
        return []
    if record.actions.shape != (len(record.decisions), *space.shape):
        return []
    is_outside = (record.actions < space.low) | (record.actions > space.high)
    is_at_limit = (record.decisions == 0) | (record.decisions == link.max_wait)
    share = np.mean(is_outside.reshape(len(is_at_limit), -1).any(axis=1) & is_at_limit)
    if share <= _MAX_CLIPPED:
        return []
    return [
        f"{share:.0%} of the policy's actions were clipped to the action space, from "
        f"{space.low.min():g} to {space.high.max():g}; if they are meant to be rescaled, pass a "
        "function that does that too, or an environment within RescaleAction"
    ]


def unlike_sub_environments(setup: LoopSetup, record: LoopRecord) -> list[str]:
    """Say so if the other sub-environments' wrappers differ from the first's, which are scored."""
    if setup.example.num_envs == 1 or not setup.wrappers.names:
        return []
    replica, _ = setup.wrappers.replica()
    differences = differences_between_envs(replica, record.actions)
    if setup.wrappers.layers.normalisers:  # Each has seen other steps, which is no mistake.
        differences = [name for name in differences if name != "observations"]
    if not differences:
        return []
    return [
        f"the sub-environments' wrappers treat {' and '.join(differences)} differently, and those "
        "of the first are scored; pass the sub-environment that you mean"
    ]


def collapsed_columns(rule: DecisionRule) -> list[str]:
    """Say so if rescaling by the bounds of the space has made an unbounded column constant."""
    wrappers = rule.setup.wrappers
    space: Any
    space, _ = wrappers.problem.dynamics.spaces(wrappers.config)
    unbounded = np.flatnonzero((space.high > _ENORMOUS) & np.isfinite(space.high))
    stacks_frames = rule.depth > 1
    if stacks_frames or not wrappers.names or not len(unbounded):
        return []
    states = wrappers.problem.evaluator.example_observations(_FEW_STATES, rule.memory)[:_FEW_STATES]
    pipeline = rule.pipeline()
    # The first such column may be a link's state. The rest are delays, so one of them is enough.
    for column in sorted({unbounded[0], unbounded[-1]}):
        moved = states.copy()
        moved[:, column] = np.roll(states[:, column], 1)
        before, after = (pipeline.observe([one])[0].astype(float) for one in (states, moved))
        if abs(after - before).max() < 1e-20 * abs(moved - states).max():
            return [
                f"the wrappers turn column {column} of every observation into the same value, as "
                "rescaling by its bound of 3.4e38 does; make the environment with "
                "tight_bounds=True, and bound unbounded delays with cap="
            ]
    return []


def without_wrappers(ignored: Wrappers, uses_training_wrappers: bool) -> str:
    """Return the warning that a policy is scored without wrappers which would have acted."""
    names = "its wrappers"
    with suppress(InputError):  # They may be out of reach, in other processes.
        names = ", ".join(ignored.names)
    how = "on raw observations and raw actions"
    if uses_training_wrappers:
        how = "behind its training wrappers"
    return (
        f"the policy is scored {how}, without {names}; pass through_wrappers=True if it was made "
        "for the wrapped environment, or False if it was not"
    )


def changes_anything(wrappers: Wrappers, states: Array, actions: Array | None = None) -> bool:
    """Return whether wrappers change the observation or the action in any of some states.

    Without `actions`, random ones are taken. Wrappers that cannot be run count as changing them.
    """
    setup = LoopSetup(None, wrappers, can_copy=False, reads_env=False)
    problem = wrappers.problem
    rows = np.resize(np.arange(len(states)), max(len(states), _MIN_STATES))
    with suppress(Exception), seeded_global_generators(0):
        _, space = problem.dynamics.spaces(wrappers.config)
        space.seed(0)
        actions = np.array([space.sample() for _ in rows]) if actions is None else actions[rows]
        states = states[rows]
        pipeline = Pipeline(
            setup, needs_only_methods(setup), filler_actions=actions[:_FEW_STATES], dtype=float
        )
        # A few states are tried first, since most wrappers that change anything do so at once.
        for part in (slice(_FEW_STATES), slice(_FEW_STATES, None)):
            shown, _ = pipeline.observe([states[part]])
            if not same_observations(shown, states[part]):
                return True
            unchanged = problem.dynamics.decide(actions[part], len(shown))
            if not same_decisions(problem, pipeline.act([states[part]], actions[part]), unchanged):
                return True
        return False
    return True
