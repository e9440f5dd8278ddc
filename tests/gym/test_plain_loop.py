"""Whatever the wrappers and the policy, `evaluate` gives the score of the user's plain loop."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from aoi_gym import Chain, Meter, Problem, Scheduling, Source, evaluate

# The rare states are rare under random actions. The policies below reach them more often.
LINK = Problem(Chain([0, 1, 6], [[0.5, 0.47, 0.03]] * 3), max_wait=4)
SOURCES = Scheduling([Source(loss=0.2), Source(weight=2, loss=0.3)], max_age=12)
STEPS = 1800


class Model:
    """What the wrappers and policies need to know about one of the two models."""

    def __init__(self, name, problem, is_rare, override, rule):
        self.name, self.problem = name, problem
        self.is_rare, self.override, self.rule = is_rare, override, rule

    def __repr__(self):
        return self.name

    def make(self):
        return gym.make(f"aoi_gym/{self.name}-v0", problem=self.problem).unwrapped


MODELS = [
    Model(
        "UpdateOrWait",
        LINK,
        is_rare=lambda observation: np.max(observation) >= 6,
        override=np.array([4.0]),
        rule=lambda rows: 1 + np.cos(rows.sum(axis=1, keepdims=True)),
    ),
    Model(
        "Scheduling",
        SOURCES,
        is_rare=lambda observation: np.max(observation) >= 8,
        override=np.int64(1),
        rule=lambda rows: 1 * (rows[:, -1] >= rows[:, 0] + 9),
    ),
]


class Overriding(gym.Wrapper):
    """Replaces the action whenever `when(wrapper)` is true."""

    def __init__(self, env, model, when):
        super().__init__(env)
        self.model, self.when = model, when
        self.steps, self.last_rare_step, self.episodes = 0, -100, 0

    def reset(self, **keywords):
        self.episodes += 1
        self.last, info = self.env.reset(**keywords)
        return self.last, info

    def step(self, action):
        self.steps += 1
        if self.model.is_rare(self.last):
            self.last_rare_step = self.steps
        self.last, *rest = self.env.step(self.model.override if self.when(self) else action)
        return self.last, *rest


def overriding(when):
    return lambda env, model: Overriding(env, model, when)


PURE = {
    "shifted": lambda env, model: wrappers.TransformObservation(env, lambda x: x + 1, None),
    "flattened": lambda env, model: wrappers.FlattenObservation(env),
    "time limit": lambda env, model: wrappers.TimeLimit(env, 200),
    "statistics": lambda env, model: wrappers.NormalizeReward(env),
    "counting": overriding(lambda wrapper: False),
    "shield": overriding(lambda wrapper: wrapper.last_rare_step == wrapper.steps),
}
OTHERS = {
    "frame stack": lambda env, model: wrappers.FrameStackObservation(env, 2),
    "delayed": lambda env, model: wrappers.DelayObservation(env, 1),
    "sticky": lambda env, model: wrappers.StickyAction(env, 0.3),
    "periodic": overriding(lambda wrapper: wrapper.steps % 5 == 0),
    "cooldown": overriding(lambda wrapper: wrapper.steps - wrapper.last_rare_step < 4),
    "by episode": overriding(lambda wrapper: wrapper.episodes % 2 and wrapper.steps % 2),
    "random shield": overriding(
        lambda wrapper: wrapper.last_rare_step == wrapper.steps and np.random.random() < 0.5
    ),
}


def written_for(convention, act):
    """Return a policy in some calling convention, and how the plain loop would call it."""

    def of_batch(batch):
        return act(batch.reshape(batch.shape[0], -1))

    def of_one(observation):
        return act(observation.reshape(1, -1))[0]

    def of_batch_of_one(batch):
        (observation,) = batch[:, ..., :]
        return of_one(observation)

    def of_tensors(batch):
        return torch.as_tensor(of_batch(batch.numpy()))

    policy = {"one": of_one, "(1, n)": of_batch_of_one, "batch": of_batch, "tensors": of_tensors}
    return policy[convention], of_one


def acting(kind, model):
    rng, calls = np.random.default_rng(0), np.zeros(1)

    def act(rows):
        calls[0] += 1
        overrides = {
            "deterministic": np.zeros(len(rows), dtype=bool),
            "random": rng.random(len(rows)) < 0.2,
            "stateful": np.full(len(rows), calls[0] % 3 == 0),
        }[kind]
        actions = model.rule(rows)
        actions[overrides] = model.override
        return actions

    return act


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=20)
@given(
    model=st.sampled_from(MODELS),
    layers=st.lists(st.sampled_from([*PURE, *OTHERS]), min_size=1, max_size=3),
    convention=st.sampled_from(["one", "(1, n)", "batch", "tensors"]),
    kind=st.sampled_from(["deterministic", "deterministic", "random", "stateful"]),
)
def test_any_stack_and_policy_get_the_gap_of_their_plain_loop(model, layers, convention, kind):
    env = wrappers.TimeLimit(model.make(), 300)
    for name in layers:
        env = (PURE | OTHERS)[name](env, model)
    policy, policy_of_one = written_for(convention, acting(kind, model))
    score = evaluate(env, policy, through_wrappers=True, steps=STEPS)

    observation, _ = env.reset(seed=1)
    with Meter(env) as meter:
        for _ in range(STEPS):
            observation, _, _, truncated, _ = env.step(policy_of_one(observation))
            if truncated:
                observation, _ = env.reset()
    plain = meter.score()
    margin = np.ptp(score.confidence_interval) + np.ptp(plain.confidence_interval)
    assert score.gap == approx(plain.gap, abs=margin + 2e-3)
    if kind == "deterministic" and set(layers) <= PURE.keys():
        assert score.method == "integration"
