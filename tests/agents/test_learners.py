import numpy as np
import pytest
import stable_baselines3 as sb3
from pytest import approx

from aoi_agents import BudgetExceeded, TrainingEnv
from aoi_agents.registry import AGENTS, REFERENCE
from aoi_gym import DelayProcess, InputError, Problem, evaluate, task
from aoi_gym.delays.chain import Chain
from aoi_gym.delays.continuous import Continuous
from aoi_gym.oracle import solver
from aoi_training import train
from aoi_training.run.job import plan
from aoi_training.run.learning import learn

BLIND = [name for name, recipe in AGENTS.items() if recipe.track == "blind"]
PROBE = np.linspace(0, 5, 20)[:, None]


@pytest.mark.parametrize("agent", ["ppo", "a2c", "sac", "td3", "ddpg", "structured"])
def test_a_preset_learns_in_a_unit_of_time_that_it_was_not_tuned_on(agent):
    problem = Problem("two-state:rho=0.6,low=0.001,high=0.03")  # zero-wait's gap is 25%
    _, result = train(problem, agent, steps=20_000, curve=False)
    assert result.gap < 0.03
    assert 18_000 < result.steps_used <= 20_000


@pytest.mark.parametrize("name", ["Periodic", "Quadratic", "RateCap", "Steep", "StairCap"])
def test_structured_handles_memory_correlation_penalties_and_the_cap(name):
    runs = [train(name, "structured", steps=10_000, seed=s, curve=False)[1] for s in range(3)]
    assert np.median([run.gap for run in runs]) < 0.01  # one huge delay can mislead one seed
    assert max(run.cap_violation for run in runs) < 0.02


def test_robbins_monro_finds_the_water_level_and_meets_a_cap():
    policy, _ = train("Exponential", "robbins-monro", steps=20_000, curve=False)
    assert policy.wait(0) == approx(0.9012, abs=0.04)
    _, capped = train(Problem("exponential", max_rate=0.4), "robbins-monro", steps=20_000)
    assert capped.mean_interval == approx(2.5, rel=0.02)


@pytest.mark.parametrize("agent", BLIND)
@pytest.mark.parametrize("name", ["StairCap", "RateCap"])
def test_blind_training_needs_neither_the_solver_nor_the_delay_law(agent, name, monkeypatch):
    (job,) = plan(name, agent, [0], 600, None, None)
    solver.solution_of.cache_clear()

    def forbidden(*args, **kwargs):
        raise AssertionError("the agent was not blind")

    monkeypatch.setattr(solver, "solve", forbidden)
    monkeypatch.setitem(vars(job.problem), "_rule", property(forbidden))
    for kind in (DelayProcess, Chain, Continuous):
        for method in ("states", "successors", "rule"):
            monkeypatch.setattr(kind, method, forbidden)
        for attribute in ("mean", "correlation", "lowest"):
            monkeypatch.setattr(kind, attribute, property(forbidden))
    assert list(learn(job))[-1].steps_used > 500
    with pytest.raises(AssertionError, match="not blind"):
        TrainingEnv(job.problem, 600, track="priced")


@pytest.mark.parametrize("agent", BLIND)
def test_the_seed_decides_every_weight_and_scoring_changes_none(agent):
    def waits(seed, curve):
        return train("LogNormal", agent, steps=300, seed=seed, curve=curve)[0](PROBE).tolist()

    assert waits(0, curve=True) == waits(0, curve=False) != waits(1, curve=False)


@pytest.mark.parametrize("agent", [name for name in AGENTS if AGENTS[name].track != REFERENCE])
def test_even_a_budget_of_three_steps_gives_a_policy(agent):
    _, result = train("Periodic", agent, steps=3)
    assert result.steps_used <= 3
    assert 0 <= result.gap < np.inf


@pytest.mark.parametrize("agent", ["ppo-stock", "sac-stock"])
def test_a_stock_agents_saved_network_acts_as_sb3s_model_does(agent):
    recipe, settings = AGENTS[agent], {"n_steps": 64} if agent == "ppo-stock" else {}
    env = TrainingEnv(task("LogNormal"), 128, track="priced")
    learner = recipe.learner()(env, 128, 0, recipe.settings | settings)
    learner.learn(128)
    learner._model.policy.apply(
        lambda layer: getattr(layer, "bias", None) is None or layer.bias.data.add_(0.1)
    )
    own = learner._model.predict(PROBE.astype(np.float32), deterministic=True)[0][:, 0]
    assert own.max() > 0
    assert learner.policy()(PROBE) == approx(own, abs=1e-5)
    assert env.price == approx(4.00270633)


def test_a_plain_sb3_model_is_scored_as_it_is():
    model = sb3.PPO("MlpPolicy", TrainingEnv(task("TwoState"), 64), n_steps=64, seed=0).learn(64)
    assert evaluate("TwoState", model).gap == approx(2.4 / 1.94664 - 1, abs=0.03)  # still no waits


def test_single_and_batched_steps_share_one_budget():
    env = TrainingEnv(task("TwoState"), 11)
    env.reset()
    env.step(np.ones(1))
    env.batch(10).step(np.ones(10))
    with pytest.raises(BudgetExceeded):
        env.step(np.ones(1))
    assert env.steps_used == 11


def test_neighbouring_seeds_share_no_delays():
    first, second = (TrainingEnv(task("LogNormal"), 9, seed).batch(50) for seed in (0, 1))
    assert not set(first.observations[:, 0]) & set(second.observations[:, 0])


@pytest.mark.parametrize(
    ("agent", "settings", "message"),
    [
        ("pop", {}, "did you mean 'ppo'"),
        ("ppo", {"learning_rat": 1}, "did you mean 'learning_rate'"),
        ("ppo", {"learning_rate": -1}, "learning_rate must be"),
        ("ppo", {"n_epochs": "many"}, "cannot use"),
        ("no_such_module:agent", {}, "cannot import"),
        (lambda env: None, {}, "env, steps, seed"),
    ],
)
def test_a_bad_agent_or_setting_is_refused_before_any_file_is_made(agent, settings, message, here):
    with pytest.raises(InputError, match=message):
        train("TwoState", agent, settings=settings, out="run")
    assert not list(here.iterdir())
