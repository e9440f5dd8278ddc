"""Finding out how a policy is to be called, since nothing declares it.

A function gets one observation of shape (n,), as in the plain loop, unless it fails on that or has
shown that it takes batches. Then a single observation has the shape (1, n).
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aoi_gym.common.aliases import Array
from aoi_gym.scoring import calling, plain_loop
from aoi_gym.scoring.calling import Caller, FunctionCaller, InputForm, ModelCaller, input_forms
from aoi_gym.scoring.loop_setup import LoopSetup
from aoi_gym.scoring.randomness import seeded_global_generators
from aoi_gym.scoring.waiting_links import same_decisions

_SAMPLE_STEPS = 40  # These steps supply the batches, so there must be enough for the largest.
_BATCH_SIZES = (7, 29, 31, 37)  # Two are used, which differ from every length of an observation.
_DRAWS = 200  # A sampler is called this often, to find the centre of its actions.

AMBIGUOUS = (
    "the policy accepts both one observation and a batch of them, and decides differently, so it "
    "was given batches; pass batched=True if that is meant, or batched=False if it is not"
)


@dataclass(frozen=True)
class Convention:
    """How to call one policy.

    Attributes:
        forms: The forms in which to offer it an observation, in order.
        takes_batches: Whether it may be asked about many observations in one call.
        method: The method that gives its actions.
        place: Where the actions are in the tuple that this returns, if that is known.
        notes: Warnings about what could not be settled.
    """

    forms: list[InputForm]
    takes_batches: bool = False
    method: str = "__call__"
    place: int | None = None
    notes: tuple[str, ...] = ()

    def caller(self, setup: LoopSetup, policy: Any, batched: bool = False) -> Caller:
        """Return a caller for the policy or a copy of it."""
        if calling.is_model(policy):
            return ModelCaller(policy, setup.actions)
        return self.function_caller(setup, policy, batched)

    def function_caller(
        self, setup: LoopSetup, policy: Any, batched: bool = False
    ) -> FunctionCaller:
        def part(observations: Any) -> Any:
            return getattr(policy, self.method)(observations)[self.place]

        function = policy if self.place is None else part
        return FunctionCaller(function, self.forms, setup.actions, batched)


def declared_convention(setup: LoopSetup, batched: bool | None) -> Convention:
    """Return what is known of the convention without calling the policy."""
    policy = setup.policy
    rows: list[int | None] = [] if batched else [None]
    if batched is not False:
        rows += dict.fromkeys([1, 2, setup.example.num_envs])
    convention = Convention(input_forms(rows), bool(batched) or calling.is_model(policy))
    keys = list(getattr(policy, "out_keys", ())) if calling.is_module(policy) else []
    if "action" in keys and len(keys) > 1:  # TorchRL's modules name what they return.
        return replace(convention, place=keys.index("action"))
    return convention


def find_convention(setup: LoopSetup, batched: bool | None) -> Convention:
    """Try a policy on a few steps of the plain loop, to find how it is to be called."""
    convention = declared_convention(setup, batched)
    if calling.is_model(setup.policy):
        return convention
    first, caller = _sample(setup, convention)
    convention = _with_acting_part(setup, _preferring(convention, caller), caller, first.shown)
    in_batches = replace(convention, forms=[form for form in convention.forms if form.rows])
    if batched is not None or not _takes_batches(setup, in_batches, first.shown):
        return convention
    in_batches = replace(in_batches, takes_batches=True)
    if convention.forms[0].rows:  # It has failed on the shape (n,).
        return in_batches
    second, caller = _sample(setup, in_batches)
    if setup.can_copy and convention.place is None and _differ(setup, first, second):
        in_batches = replace(in_batches, notes=(*in_batches.notes, AMBIGUOUS))
    return _preferring(in_batches, caller)


def decides_differently_alone(setup: LoopSetup) -> bool:
    """Return whether copies of a function work on both (n,) and (1, n), but decide differently."""
    if not setup.can_copy:
        return False
    with suppress(Exception):
        alone, in_batches = (declared_convention(setup, batched) for batched in (False, True))
        return _differ(setup, _sample(setup, alone)[0], _sample(setup, in_batches)[0])
    return False


def _sample(
    setup: LoopSetup, convention: Convention
) -> tuple[plain_loop.LoopRecord, FunctionCaller]:
    """Run a fresh copy for a few steps, always with the same seed."""
    with seeded_global_generators(0):
        replica, policy = setup.replica()
        caller = convention.function_caller(setup, policy)
        return plain_loop.record(replica, caller, _SAMPLE_STEPS), caller


def _preferring(convention: Convention, caller: FunctionCaller) -> Convention:
    """Put the form that worked first, so that no later copy is disturbed by a failed call."""
    forms = sorted(convention.forms, key=lambda form: form != caller.form)
    return replace(convention, forms=forms)


def _takes_batches(setup: LoopSetup, convention: Convention, observations: Array) -> bool:
    """Return whether k rows give k actions for two values of k, each from its own row alone."""
    caller = convention.function_caller(setup, setup.policy_copy(), batched=True)
    sizes = [size for size in _BATCH_SIZES if size not in observations.shape[1:]][:2]
    with suppress(Exception), seeded_global_generators(0):
        for size in sizes:
            batch = observations[-size:]
            together = caller(batch)
            setup.actions.check(together)
        again = caller(batch)
        # Only a deterministic function can be shown to mix up its rows.
        if not np.array_equal(together, again, equal_nan=True):
            return True
        alone = np.concatenate([caller(row) for row in batch[:, None]])
        return _about_equal(together, alone)
    return False


def _about_equal(first: Array, second: Array) -> bool:
    """Compare outputs, allowing for a float32 network, which rounds differently in a batch."""
    size = np.median(abs(first.astype(float)))
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-3, atol=1e-3 * size)


def _differ(
    setup: LoopSetup, alone: plain_loop.LoopRecord, in_batches: plain_loop.LoopRecord
) -> bool:
    """Return whether a run on the shape (n,) made sense, and differs from one on (1, n)."""
    # A function that returns len(observations) choices has mistaken (n,) for a batch of n.
    is_declared_shape = alone.actions.shape[1:] == setup.actions.shapes[0]
    if alone.actions.ndim > in_batches.actions.ndim and not is_declared_shape:
        return False
    if alone.decisions is None or in_batches.decisions is None:
        return not _about_equal(alone.actions, in_batches.actions)
    return not same_decisions(setup.wrappers.problem, alone.decisions, in_batches.decisions)


def _with_acting_part(
    setup: LoopSetup, convention: Convention, caller: FunctionCaller, observations: Array
) -> Convention:
    """Find the actions of an actor that returns several arrays, or else add a note."""
    assert caller.form
    count = len(setup.actions.candidates(caller.answer, caller.form.rows or 1))
    if count <= 1:
        return convention
    with suppress(Exception), seeded_global_generators(0):  # Most have no such method.
        sampler = setup.policy_copy().get_action
        if place := _centre_of_draws(setup, sampler, caller.form.convert(observations)):
            return replace(convention, method="get_action", place=place)
    note = (
        f"the policy returns {count} arrays that could each be its actions, and the first is "
        "scored; pass a function that returns the actions alone, squashed and rescaled as in "
        "training, such as lambda obs: actor(obs)[0]"
    )
    return replace(convention, notes=(note,))


def _centre_of_draws(setup: LoopSetup, sampler: Any, observations: Any) -> int | None:
    """Find the deterministic action in the tuple of a sampler such as CleanRL's `get_action`.

    The first entry is a random action. The one to find is the same in every call, and lies near
    the median of those random actions. Its position is returned, or None if there is none.
    """
    count, actions = len(observations), setup.actions
    draws = [sampler(observations) for _ in range(_DRAWS)]
    low, high = np.quantile([actions.read(draw, count) for draw in draws], [0.3, 0.7], axis=0)
    for place in range(1, len(draws[0])):
        for centre in actions.candidates(draws[0][place], count):
            is_constant = np.array_equal(centre, actions.read(draws[1][place], count))
            if is_constant and ((low <= centre) & (centre <= high)).all():
                return place
    return None
