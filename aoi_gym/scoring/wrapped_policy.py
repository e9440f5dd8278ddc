"""What is to be scored: a policy, the wrappers that it acts through, and the problem beneath."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from operator import attrgetter
from typing import Any, TypeVar

from aoi_gym.common.aliases import Array, Policy
from aoi_gym.common.errors import InputError, short_repr, warn
from aoi_gym.interfaces.dynamics import EnvConfig
from aoi_gym.interfaces.evaluator import Evaluator
from aoi_gym.interfaces.policies import StoredPolicy
from aoi_gym.interfaces.problem import BaseProblem
from aoi_gym.numerics.pricing import PolicyValue
from aoi_gym.problems.resolving import ProblemLike, resolve_problem
from aoi_gym.problems.unwrapping import call_on_base_envs
from aoi_gym.scoring import calling, copying, diagnostics, plain_loop, waiting_links
from aoi_gym.scoring.calling import PolicyLike
from aoi_gym.scoring.choosing import bare_wrappers, choose_wrappers
from aoi_gym.scoring.convention import Convention, find_convention
from aoi_gym.scoring.decision_rule import DecisionRule, find_rules
from aoi_gym.scoring.layers import Layers, gives_masks
from aoi_gym.scoring.loop_setup import LoopSetup
from aoi_gym.scoring.pipeline import NotAFunction
from aoi_gym.scoring.plain_loop import LoopRecord
from aoi_gym.scoring.randomness import seeded_global_generators
from aoi_gym.scoring.wrappers import Wrappers, training_wrappers

T = TypeVar("T")

# The lengths of the run of the plain loop that a decision rule must reproduce.
_RECORDED_STEPS = 1100  # This is a little more than one episode.
_SHORT_RECORDED_STEPS = 200  # For a network behind no wrappers, and for a learning curve.
_LONG_RECORDED_STEPS = 10_000  # For a function whose variables have changed.
_MAX_RECORDED_STEPS = 10_000  # This limit counts the steps of all sub-environments.


class WrappedPolicy:
    """A policy as `evaluate`, `simulate` and `save_policy` take it. Make one with `of`.

    Attributes:
        problem: The problem.
        setup: The policy with the environment that it acts on.
        is_wrapped: Whether that is the user's environment, and not a bare one in its place.
        is_rough: Whether this is only for a point of a learning curve, which may be less exact.
        notes: What the user has been warned about so far.
        value: The policy's exact value, once it has been integrated.
    """

    def __init__(
        self,
        problem: BaseProblem,
        policy: Any,
        env: Any,
        config: EnvConfig,
        through_wrappers: bool | None,
        batched: bool | None = None,
    ) -> None:
        if not (callable(policy) or calling.is_model(policy)):
            raise calling.cannot_call(policy)
        if batched not in (None, True, False):
            raise InputError(f"batched must be True, False or None, not {short_repr(batched)}")
        self.problem, self.batched = problem, batched
        self.is_rough = False
        self.notes: list[str] = []
        self.value: PolicyValue | None = None
        self._record: LoopRecord | None = None

        keys = list(getattr(policy, "in_keys", ())) if calling.is_module(policy) else []
        is_given = env is not None and through_wrappers is not False
        given = Wrappers(env, problem, *keys[:1]) if is_given else None
        with seeded_global_generators(0):
            choice = choose_wrappers(policy, given, problem, through_wrappers)
        self._ignored, self.is_wrapped = choice.ignored, choice.wrappers is not None
        timed = given if calling.is_model(policy) else None
        wrappers = choice.wrappers or bare_wrappers(policy, problem, config, timed)
        reads_env = self.is_wrapped and copying.refers_to(policy, wrappers.layers.all)
        self.setup = LoopSetup(policy, wrappers, copying.can_copy(policy), reads_env)
        self.warn(choice.notes)
        if calling.is_model(policy):
            self._check_model(policy, given)

    @classmethod
    def of(
        cls,
        source: ProblemLike,
        policy: PolicyLike,
        through_wrappers: bool | None = None,
        memory: int | None = None,
        batched: bool | None = None,
    ) -> "WrappedPolicy":
        """Take the arguments of `evaluate`."""
        problem = resolve_problem(source)
        env: Any = source[0] if isinstance(source, list | tuple) else source
        config = problem.dynamics.env_config(memory)
        if not hasattr(env, "step"):
            return cls(problem, policy, None, config, through_wrappers, batched)
        own_config = call_on_base_envs(env, attrgetter("config"))[0]
        config = own_config if memory is None else replace(own_config, memory=config.memory)
        return cls(problem, policy, env, config, through_wrappers, batched)

    @classmethod
    def of_agent(cls, problem: BaseProblem, answer: Any) -> "WrappedPolicy":
        """Take what an agent returns: its policy, or that and the environment which it acts on."""
        if not (isinstance(answer, tuple) and len(answer) == 2):
            return cls.of(problem, answer)
        policy, env = answer
        if not hasattr(env, "step"):
            raise InputError(
                f"an agent returns a policy, or (policy, env), not {short_repr(answer)}"
            )
        return cls(problem, policy, env, problem.dynamics.env_config(), through_wrappers=True)

    @property
    def is_stored(self) -> bool:
        """Whether it is one of our stored policies, which are decision rules by construction."""
        return isinstance(self.setup.policy, StoredPolicy) and not self.is_wrapped

    @property
    def memory(self) -> int:
        """How many delays a state of the decision rule holds."""
        if self.is_stored or not self.rules:
            return self.setup.wrappers.config.memory
        return self.rules[0].memory

    @property
    def width(self) -> int:
        """The number of values in a raw observation."""
        (width,) = self.problem.dynamics.spaces(self.setup.wrappers.config)[0].shape or (1,)
        return width

    @cached_property
    def evaluator(self) -> Evaluator | None:
        """What can integrate the decision rule, if its states are few enough."""
        return waiting_links.evaluator_for(self.problem, self.memory)

    @property
    def has_quick_rule(self) -> bool:
        """Whether there is a decision rule that answers many states as quickly as one."""
        if self.is_stored or not self.setup.can_copy:
            return self.is_stored
        return any(rule.batched and rule.by_methods for rule in self.rules[:1])

    @cached_property
    def convention(self) -> Convention:
        """How the policy is called."""
        before = copying.fingerprint(self.setup.policy)
        convention = find_convention(self.setup, self.batched)
        if self.setup.can_copy and copying.fingerprint(self.setup.policy) != before:
            # Other code, such as a wrapper's method, writes to what the policy reads. A copy of the
            # policy would miss that.
            self.setup.can_copy, self.setup.reads_env = False, True
            convention = find_convention(self.setup, self.batched)
        self.warn(list(convention.notes))
        return convention

    @cached_property
    def rules(self) -> list[DecisionRule]:
        """The candidates for a decision rule that are not yet refuted, the quickest first."""
        setup = self.setup
        is_network = calling.is_network(setup.policy)
        is_short = self.is_rough or (is_network and not self.is_wrapped)
        with seeded_global_generators(0):
            record, rules, has_state = self._record_loop(
                _SHORT_RECORDED_STEPS if is_short else _RECORDED_STEPS
            )
            if rules and has_state and not (is_network or self.is_rough):
                record, rules, _ = self._record_loop(_LONG_RECORDED_STEPS)
            self._record = record
            if rules:
                with suppress(NotAFunction):
                    self.warn(diagnostics.unlike_sub_environments(setup, record))
                    self.warn(diagnostics.collapsed_columns(rules[0]))
        return rules

    def use_rule(self, compute: Callable[[Policy], T]) -> T | None:
        """Compute something from the decision rule, or return None if that is refuted."""
        if self.is_stored:
            return compute(self.rule_function())
        while self.rules:
            if found := self.rules[0].use(compute, samples_only=self.is_rough):
                result, states = found
                self.finish_checks(states)
                return result
            del self.rules[0]
            if self.rules and not self.rules[0].reproduces_record():
                self.rules.clear()
        return None

    def rule_function(self) -> Policy:
        """Return the decision rule itself, which only `use_rule` checks."""
        if self.is_stored:
            return self.problem.evaluator.as_decision_rule(self.setup.policy)
        return self.rules[0].function()

    def finish_checks(self, states: Array) -> None:
        """Give the warnings that are due once it is known which states were scored."""
        ignored, self._ignored = self._ignored, None
        if ignored and diagnostics.changes_anything(ignored, states, self._raw_actions(states)):
            self.warn([diagnostics.without_wrappers(ignored, self.is_wrapped)])
        if self._record and not self.notes:  # Any other note names the cause of the clipping.
            self.warn(diagnostics.clipped_actions(self.setup, self._record))

    def _raw_actions(self, states: Array) -> Array | None:
        """Return what a policy on the bare environment does in some states, if it can be asked."""
        if self.is_wrapped:
            return None
        with seeded_global_generators(0), suppress(Exception):
            convention, policy = self.convention, self.setup.policy_copy()
            return convention.caller(self.setup, policy, convention.takes_batches)(states)
        return None

    def warn(self, notes: list[str]) -> None:
        """Warn about each note that is new, and keep it for the score."""
        for note in notes:
            if note not in self.notes:
                self.notes.append(note)
                warn(note)

    def _record_loop(self, steps: int) -> tuple[LoopRecord, list[DecisionRule], bool]:
        """Run the plain loop. Return it, the rules that may fit, and whether the policy changed."""
        setup, convention = self.setup, self.convention
        replica, policy = setup.replica()
        steps = max(min(steps, _MAX_RECORDED_STEPS // replica.num_envs), _SHORT_RECORDED_STEPS // 2)
        caller = convention.caller(setup, policy)
        before = copying.fingerprint(policy)
        record = plain_loop.record(replica, caller, steps, setup.uses_masks)
        has_state = before is None or copying.fingerprint(policy) != before
        is_recurrent = isinstance(caller, calling.ModelCaller) and caller.state is not None
        rules = [] if is_recurrent else find_rules(setup, convention, record)
        while rules and not rules[0].reproduces_record():
            del rules[0]
        return record, rules, has_state

    def _check_model(self, model: Any, given: Wrappers | None) -> None:
        """Look for signs that a model was trained behind wrappers which are missing now."""
        diagnostics.require_same_spaces(self.setup)
        training = training_wrappers(model, self.problem)
        stacks = [one for one in (given, training) if one]
        layers = (layer for one in stacks for layer in Layers(one.env).chain)
        if not any(hasattr(type(layer), "normalize_obs") for layer in layers):
            self.warn(diagnostics.missing_normaliser(model, self.is_wrapped))
        if training is None or any(map(gives_masks, Layers(training.env).chain)):
            self.warn(diagnostics.missing_masks(self.setup))
