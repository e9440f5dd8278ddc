"""Which problems the built-in agents fit, and how their presets outlive a release."""

import hashlib
import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from pytest import approx

from aoi_agents import TrainingEnv
from aoi_agents.presets import TABLES
from aoi_agents.registry import AGENTS
from aoi_gym import Problem, Scheduling, task
from aoi_training import train


@pytest.mark.parametrize(
    ("agent", "name", "reason"),
    [
        ("ddpg", "Pair", "is for the paper's link or a stateful link, and not for scheduling"),
        ("index-dqn", "Battery", "of Markov sources, and not for a link with a battery"),
        ("dqn-stock", "City", "cannot fill several channels"),
    ],
)
def test_an_agent_says_why_it_does_not_fit(agent, name, reason):
    assert reason in AGENTS[agent].why_unfit(task(name))


def test_no_learner_takes_an_unknown_problem_for_a_link():
    unknown = SimpleNamespace(dynamics=SimpleNamespace(name="paper"))
    for name in TABLES["agents"]:
        assert AGENTS[name].why_unfit(unknown).endswith("not for this kind of problem")


def test_a_stored_preset_that_lacks_a_setting_takes_its_released_value():
    spec = AGENTS["rvi-sac"].on(task("Battery"))
    stored = {key: value for key, value in spec.preset.items() if key != "pull_scale"}
    learner = replace(spec, preset=stored).build_learner(TrainingEnv(task("Battery"), 99), 99, 0)
    assert learner.settings["pull_scale"] == 0.02


def test_the_released_values_never_change():
    """Stored runs rely on them. Update the digest only when a setting is added."""
    text = json.dumps(TABLES["released"], sort_keys=True)
    assert hashlib.sha256(text.encode()).hexdigest()[:12] == "394d17a1706d"


def test_a_users_own_agent_works_on_markov_sources():
    def agent(env, steps, seed):
        env.reset()
        info = env.step(0)[4]
        assert sum(info["penalties"]) == approx(info["penalty"])
        batch = env.batch(9)
        while env.steps_left:
            batch.step(np.arange(9) % env.action_space.n)
        return lambda observations: np.zeros(len(observations), int)

    problem = Scheduling([{"model": "harq", "loss": 0.3, "decay": 0.5, "max_retries": 1}], 1, 5)
    _, result = train(problem, agent, steps=100)
    assert result.steps_used == 100 and result.regret > 0 and result.unranked is None


def started_learner(agent, problem, **overrides):
    spec = replace(AGENTS[agent].on(problem), overrides=overrides)
    learner = spec.build_learner(TrainingEnv(problem, 2000), 2000, 0)
    learner.learn(1)
    return learner


def test_a2c_pulls_back_a_logit_that_has_made_its_action_certain():
    def entropy(**overrides):
        learner = started_learner("a2c", task("Pair"), **overrides)
        learner._model.policy.action_net.bias.data[0] += 30
        learner.learn(1000)
        observations = torch.as_tensor(learner._model.rollout_buffer.observations).flatten(0, -2)
        return learner._model.policy.get_distribution(observations).entropy().mean().item()

    assert entropy() > 1e-4 and entropy(logit_edge=0) < 1e-6


def test_apo_tells_the_lowest_charges_of_a_large_battery_apart():
    problem = Problem("two-state:rho=0.5", battery=200, harvest_rate=0.15)

    def distance(**overrides):
        scaling = started_learner("apo", problem, **overrides)._scaling
        empty, low = scaling.features(np.array([[0.0, 0], [10, 0]]))
        return low[0] - empty[0]

    assert distance() > 2 * distance(large_battery=0) > 0
