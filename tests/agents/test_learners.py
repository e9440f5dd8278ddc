import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
import torch
from pytest import approx

from aoi_agents import (
    BudgetExceeded,
    Scaled,
    ScaledVecEnv,
    TrainingEnv,
    best_constant,
    best_threshold,
)
from aoi_agents.registry import AGENTS
from aoi_agents.sb3.average_reward import APO, RVISAC
from aoi_gym import DelayProcess, InputError, Meter, Problem, evaluate, task
from aoi_gym.problems import solving as solver
from aoi_gym.waiting.delays.chain import Chain
from aoi_gym.waiting.delays.continuous import Continuous
from aoi_gym.waiting.policies import Network
from aoi_training import train
from aoi_training.run.job import plan
from aoi_training.run.learning import learn

pytestmark = pytest.mark.filterwarnings("ignore:n_steps is cut")

BLIND = [
    name
    for name, spec in AGENTS.items()
    if spec.track == "blind" and not spec.why_unfit(task("TwoState"))
]
PROBE = np.linspace(0, 5, 20)[:, None]


@pytest.mark.parametrize("agent", ["ppo", "a2c", "sac", "td3", "ddpg", "apo", "structured"])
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
def test_blind_training_needs_neither_the_solver_nor_the_delay_distribution(
    agent, name, monkeypatch
):
    (job,) = plan(name, agent, [0], 600, None, None)
    solver._solve_once.cache_clear()

    def forbidden(*args, **kwargs):
        raise AssertionError("the agent was not blind")

    monkeypatch.setattr(solver, "solve", forbidden)
    monkeypatch.setitem(vars(job.problem.link), "rule", property(forbidden))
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


@pytest.mark.parametrize("agent", [*BLIND, "ppo-stock", "sac-stock"])
def test_even_a_budget_of_three_steps_gives_a_policy(agent):
    _, result = train("Periodic", agent, steps=3)
    assert result.steps_used <= 3
    assert 0 <= result.gap < np.inf


@pytest.mark.parametrize("agent", ["ppo-stock", "sac-stock"])
def test_a_stock_agents_saved_network_acts_as_sb3s_model_does(agent):
    spec, settings = AGENTS[agent], {"n_steps": 64} if agent == "ppo-stock" else {}
    env = TrainingEnv(task("LogNormal"), 128, track="priced")
    learner = spec.learner()(env, 128, 0, spec.settings | settings)
    learner.learn(128)
    learner._model.policy.apply(
        lambda layer: getattr(layer, "bias", None) is None or layer.bias.data.add_(0.1)
    )
    own = learner._model.predict(PROBE.astype(np.float32), deterministic=True)[0][:, 0]
    assert own.max() > 0
    assert isinstance(learner.policy(), Network)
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
        ("ppo", {"n_envs": 60_000}, "n_envs=60000 is too large"),
        ("ppo", {"batch_size": 5000}, "batch_size=5000 is too large"),
        ("ppo", {"ent_coef": 0.1}, "unknown setting"),
        ("ppo-stock", {"n_steps": 200_000}, "n_steps=200000 is too large"),
        ("sac", {"learning_starts": 100_000}, "learning_starts=100000 is too large"),
        ("sac", {"net_arch": [5000, 5000]}, "past the limit"),
        ("ppo", {"net_arch": {"pi": [5000, 5000], "vf": [8]}}, "past the limit"),
        ("ppo", {"policy_kwargs": {"net_arch": [5000, 5000]}}, "past the limit"),
        ("no_such_module:agent", {}, "cannot import"),
        (lambda env: None, {}, "env, steps, seed"),
    ],
)
def test_a_bad_agent_or_setting_is_refused_before_any_file_is_made(agent, settings, message, here):
    with pytest.raises(InputError, match=message):
        train("TwoState", agent, settings=settings, out="run")
    assert not list(here.iterdir())


def learner_of(agent, name, steps, **settings):
    spec, env = AGENTS[agent].on(task(name)), TrainingEnv(task(name), steps)
    return spec.learner()(env, steps, 0, spec.settings | settings, settings)


@pytest.mark.parametrize(
    ("agent", "key", "value"),
    [("ppo", "n_envs", 1024), ("ppo", "batch_size", 100), ("sac", "learning_starts", 50_000)],
)
def test_a_value_that_the_user_gave_is_the_one_that_is_used(agent, key, value):
    learner = learner_of(agent, "TwoState", 100_000, **{key: value})
    learner.learn(1)
    assert getattr(learner._model, key) == value


def test_a_rollout_of_any_length_is_split_into_minibatches_of_about_the_presets_size():
    learner = learner_of("ppo", "TwoState", 48_500)  # Its 62 environments give 992 samples.
    learner.learn(1)
    assert learner._model.batch_size == 331


def test_a_stock_agent_learns_within_a_small_budget_and_a_huge_buffer_costs_nothing():
    with pytest.warns(UserWarning, match="n_steps is cut to 200"):
        assert train("TwoState", "ppo-stock", steps=200, curve=False)[1].steps_used == 200
    assert train("TwoState", "sac-stock", steps=50, settings={"buffer_size": 10**10})[1].gap > 0


@pytest.mark.parametrize(
    ("agent", "settings"),
    [
        ("ppo-stock", {"n_steps": 64, "use_sde": True, "policy_kwargs": {"squash_output": True}}),
        ("sac", {"use_sde": True}),
    ],
)
def test_an_unusual_setting_still_exports_the_models_own_policy(agent, settings):
    learner = learner_of(agent, "LogNormal", 128, **settings)
    learner.learn(128)
    observations = learner._scaling.features(PROBE) if agent == "sac" else PROBE
    actions = learner._model.predict(observations.astype(np.float32), deterministic=True)[0][:, 0]
    own = learner._scaling.raw_actions(actions[:, None]) if agent == "sac" else actions
    assert own.min() > 0
    assert learner.policy()(PROBE) == approx(own, rel=1e-4)


@pytest.mark.parametrize("agent", ["ppo", "apo", "sac", "rvi-sac"])
def test_a_preset_learns_to_save_energy_in_a_unit_of_time_that_it_was_not_tuned_on(agent):
    problem = Problem("two-state:rho=0.4,high=2000", battery=4, harvest_rate=0.00025)
    assert train(problem, agent, steps=15_000, curve=False)[1].gap < 0.08  # myopic: 21.9%


@pytest.mark.parametrize(
    "problem",
    [
        Problem("periodic:values=0/0/20/20", battery=5, harvest_rate=0.03),
        Problem("constant:value=0", battery=1, harvest_rate=1),
        Problem("exponential:mean=0.01", loss=0.3, feedback="exponential:mean=0.002"),
        Problem("fading:low=50,high=9000,fast=9000,slow=300", "power:alpha=2"),
    ],
    ids=lambda problem: problem.link.name,
)
def test_structured_estimates_a_link_and_plans_on_it(problem, monkeypatch):
    (job,) = plan(problem, "structured", [0], 20_000, None, None)
    with monkeypatch.context() as blind:
        for method in ("solve", "score", "step_costs", "rule"):
            blind.setattr(problem.link, method, None)
        *_, last = learn(job)
    assert evaluate(problem, last.policy).gap < 0.01


def test_the_tuned_references_are_another_solvers():
    assert evaluate("LogNormal", best_constant(task("LogNormal"))).gap == approx(0.138, abs=5e-4)
    assert evaluate("LogNormal", best_threshold(task("LogNormal"))).gap == approx(0.0077, abs=5e-5)
    capped = evaluate("RateCap", best_threshold(task("RateCap")))  # optimal, by Theorem 4
    assert (capped.feasible, capped.gap) == (True, approx(0, abs=1e-6))


@pytest.mark.parametrize(
    "scaled",
    [lambda: Scaled(gym.make("aoi_gym/TwoState-v0")), lambda: ScaledVecEnv("TwoState", 1)],
)
def test_the_public_scaling_lets_a_plain_algorithm_learn_and_be_scored(scaled):
    settings = {"gamma": 0, "n_steps": 256, "n_epochs": 4, "policy_kwargs": {"log_std_init": -1}}
    model = sb3.PPO("MlpPolicy", scaled(), learning_rate=3e-3, seed=0, **settings)
    assert evaluate("TwoState", model.learn(2048)).gap < 0.05


def test_a_meter_watches_a_scaled_vec_env_unless_it_is_an_agents_own():
    envs = ScaledVecEnv("TwoState", 16)
    with Meter(envs) as meter:
        for _ in range(500):
            envs.step(-np.ones((16, 1)))
    assert meter.score().gap == approx(2.4 / 1.94664 - 1, abs=0.02)  # zero-wait's
    with pytest.raises(InputError, match="would tell the agent"):
        Meter(ScaledVecEnv(TrainingEnv(task("TwoState"), 1000), 4))


def test_on_the_papers_link_a_reward_is_the_gain_over_the_learners_greedy_wait():
    learner = learner_of("sac", "Exponential", 2000)
    learner.learn(2000)
    scaling, replayed = learner._scaling, learner._model.replay_buffer.sample(200)
    observations, actions, after = (part.numpy() for part in replayed[:3])
    last, following = (
        scaling.scale
        * np.expm1([observations, after] * np.array(scaling.spread) + scaling.centre)[..., 0]
    )
    waits, intended = scaling.raw_actions(actions), learner.policy()(last[:, None].clip(0))
    extra = ((last + waits + following) ** 2 - (last + intended + following) ** 2) / 2
    gains = learner.env.price * (waits - intended) - extra
    weights = 1 / scaling.longest_wait / (scaling.unit + last + scaling.longest_wait)
    assert replayed.rewards.numpy()[waits > 0, 0] == approx((gains * weights)[waits > 0], abs=1e-5)

    learner = learner_of("ppo", "LogNormal", 2000, explore=1e-4, final_explore=1e-4)
    learner.learn(200)
    assert 0 < abs(learner._model.rollout_buffer.rewards).max() < 1e-2


def test_copies_share_one_budget_and_batches_share_no_delays():
    env = TrainingEnv(task("LogNormal"), 2)
    env.reset()
    for other in (copy.deepcopy(env), pickle.loads(pickle.dumps(env))):
        other.step(np.ones(1))
    with pytest.raises(BudgetExceeded):
        env.step(np.ones(1))
    assert not set(env.batch(50).observations[:, 0]) & set(env.batch(50).observations[:, 0])


def stepping(env, steps, reset_every):
    for step in range(steps):
        if step % reset_every == 0:
            env.reset()
        env.step(np.zeros(1))


@pytest.mark.parametrize(
    ("work", "free", "reason"),
    [
        (lambda env: stepping(env, 500, 1), 500, None),
        (lambda env: [env.reset() for _ in range(3000)], 3000, "3,000 resets"),
        (lambda env: env.batch(300_000).observations, 300_000, "300,000 resets or links"),
        (lambda env: [stepping(copy.deepcopy(env), 500, 500) for _ in range(3)], 3, "1,500 steps"),
    ],
)
def test_a_run_that_saw_far_more_than_its_budget_is_marked(work, free, reason):
    def agent(env, steps, seed):
        work(env)
        return lambda delays: 0.0

    _, result = train("TwoState", agent, steps=500)
    assert result.free_delays == free
    assert result.unranked is None if reason is None else reason in result.unranked


def test_the_regret_of_training_is_summed_over_the_steps_really_taken():
    def agent(env, steps, seed):
        env.batch(100).step(np.full(100, 3.0))
        stepping(env, 50, 50)
        return lambda delays: 0.0

    # With delays of 1 the price is 1.5, and a wait z costs z^2 / 2 + z / 2 more than none.
    assert train(Problem("constant:value=1"), agent, steps=150)[1].regret == approx(100 * 6)


@pytest.mark.parametrize(
    "problem",
    [
        Problem("two-state:rho=0.4", battery=256, harvest_rate=0.25),
        Problem("constant:value=0.1", "power:alpha=2", 100, battery=100, harvest_rate=0.1),
        Problem("two-state:rho=0.9", max_rate=0.2),
        Problem("fading:low=0.1,high=10,fast=8,slow=0.25"),
    ],
    ids=lambda problem: problem.link.name,
)
def test_the_range_of_waits_holds_the_optimum_whatever_the_starting_charge(problem):
    scaled = Scaled(gym.make("aoi_gym/UpdateOrWait-v0", problem=problem))
    longest, best = scaled.action(np.ones(1)), solver.cached_solution(problem).policy
    assert (
        evaluate(problem, lambda observations: np.minimum(best(observations), longest)).gap < 0.005
    )


@pytest.mark.parametrize("agent", ["a2c", "td3"])
def test_an_actor_that_is_stuck_at_the_longest_wait_comes_back(agent):
    learner = learner_of(agent, "Alternating", 15_000)
    learner.learn(1500)
    policy = learner._model.policy
    output, push = (policy.action_net, 4) if agent == "a2c" else (policy.actor.mu[-2], 12)
    output.bias.data += push
    learner.learn(15_000)
    assert evaluate("Alternating", learner.policy()).gap < 0.05


class Steady(gym.Env):
    """Pays 3 a step, for ever: undiscounted values grow without bound unless they are relative."""

    observation_space = action_space = gym.spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        return np.zeros(1, np.float32), {}

    def step(self, action):
        return np.zeros(1, np.float32), 3.0, False, False, {}


def test_apo_takes_the_mean_reward_off_and_anchors_the_level_of_its_values():
    model = APO("MlpPolicy", Steady(), 2e-2, 8, 8, gae_lambda=0, mean_rate=0.5, anchor=0.3, seed=0)
    model.policy.value_net.bias.data += 5
    model.learn(400)
    assert model.rollout_buffer.advantages.mean() == approx(0, abs=0.01)
    assert model.rollout_buffer.values.mean() == approx(0, abs=0.3)


def test_rvi_sac_takes_f_off_so_that_its_values_settle_at_the_mean_reward():
    small = {"policy_kwargs": {"net_arch": [8]}, "batch_size": 8, "learning_starts": 8, "tau": 1}
    model = RVISAC(
        "MlpPolicy", Steady(), 1e-2, ent_coef=1e-6, mean_rate=0.5, mean_samples=8, seed=0, **small
    ).learn(250)
    assert model.critic(torch.zeros(1, 1), torch.zeros(1, 1))[0].item() == approx(3, abs=0.5)
