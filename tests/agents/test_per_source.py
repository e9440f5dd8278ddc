"""The agents that learn for one source at a time, and their view of a problem."""

import numpy as np
import pytest
from pytest import approx
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.vec_env import VecEnvWrapper, VecMonitor, VecNormalize

from aoi_agents import PerSourceVecEnv, TrainingEnv
from aoi_agents.registry import AGENTS
from aoi_gym import InputError, MarkovSource, Scheduling, Source, evaluate, task
from aoi_training import train

pytestmark = pytest.mark.filterwarnings("ignore:the policy starves")
both_agents = pytest.mark.parametrize("agent", ["index-dqn", "shared-ppo"])


def radio(unit=1.0, floor=0.0, success=1.0):
    """A source whose action 2 delivers at a cost of 4, and whose action 1 only wastes 1.

    With certain success it is best to send at the age 3, for a mean of (1 + 2 + 3 + 4) / 3. The
    state is the age in thousands, counted downwards.
    """

    def step(state, action):
        older = min(-state // 1000 + 1, 8)
        delivery = success if action == 2 else 0.0
        for probability, age in [(delivery, 1), (1 - delivery, older)]:
            yield probability, -1000 * age, floor + unit * (age + [0, 1, 4][action])

    return MarkovSource(step, start=-1000, actions=3)


def trained(agent, problem, steps, **settings):
    spec = AGENTS[agent].on(problem)
    learner = spec.learner()(TrainingEnv(problem, steps, 100), steps, 100, spec.preset | settings)
    learner.learn(steps)
    return learner


def small_ppo(envs):
    return PPO("MlpPolicy", envs, n_steps=4, batch_size=8, n_epochs=1, seed=0).learn(32)


@pytest.mark.parametrize(
    ("agent", "unit", "floor", "min_updates"),
    [("index-dqn", 1e-5, 0, 250), ("shared-ppo", 1e4, 1e7, 80)],
)
def test_a_lone_source_learns_when_and_how_to_send_in_any_units(agent, unit, floor, min_updates):
    problem = Scheduling([radio(unit, floor)])
    learner = trained(agent, problem, 16_000, min_updates=min_updates, batch_size=256)
    score = evaluate(problem, learner.policy())
    assert (score.average_penalty - floor) / unit == approx(10 / 3)


def test_shared_ppo_tells_apart_sources_that_differ_only_in_their_losses():
    problem = Scheduling([Source(), Source(), Source(loss=0.85)], max_age=40)
    policy = trained("shared-ppo", problem, 40_000, min_updates=80).policy()
    assert evaluate(problem, policy).gap < 0.12 < 0.2 < evaluate(problem, lambda ages: ages).gap


@both_agents
def test_a_learner_takes_no_hint_of_which_probabilities_are_equal(agent):
    def first_policy(successes):
        problem = Scheduling([radio(success=success) for success in successes])
        learner = AGENTS[agent].on(problem).build_learner(TrainingEnv(problem, 100), 100, 0)
        return learner.policy().priorities

    assert first_policy([0.5, 0.5, 0.5]) == first_policy([0.1, 0.5, 0.9])


@both_agents
def test_a_restored_learner_has_the_same_policy(agent):
    problem = Scheduling([radio(success=0.5), Source(arrival=0.5), Source(cost=1)], 2, max_age=4)
    before, after = trained(agent, problem, 40), trained(agent, problem, 4)
    after.restore(before.state())
    assert after.policy().priorities == before.policy().priorities


def test_an_observation_shows_one_source_and_its_number():
    envs = PerSourceVecEnv(Scheduling([Source()] * 3, max_age=9), n_envs=2)
    observations = envs.reset()
    assert envs.num_envs == 6 and all(map(envs.observation_space.contains, observations))
    assert observations[:, -3:].tolist() == 2 * np.eye(3).tolist()

    many = PerSourceVecEnv(Scheduling([Source()] * 130, max_age=9), n_envs=1).reset()
    assert len(np.unique(many, axis=0)) == 130 and many.shape[1] == observations.shape[1] - 3 + 67


def test_the_most_urgent_request_is_granted_and_every_request_pays():
    envs = PerSourceVecEnv(Scheduling([Source()] * 3, max_age=9), n_envs=2)
    envs.urgency = lambda observations: observations[:, -3:] @ [1, 2, 3]
    fresh, price = envs.reset(), envs.market.price
    observations, rewards, _, _ = envs.step(np.array([1, 1, 0, 0, 0, 0]))
    assert (observations == fresh).all(axis=1).tolist() == [False, True] + [False] * 4
    # Source 0 paid in vain, source 1 paid and is a slot younger, and source 2 did nothing.
    differences = rewards[:3] - rewards[3:]
    assert differences / differences[0] == approx([1, (price - 1) / price, 0], abs=1e-5)
    assert differences[0] < 0


def test_the_price_rises_with_too_many_requests_and_falls_to_zero_without_any():
    envs = PerSourceVecEnv("Trio", n_envs=1000)
    envs.reset()
    first_price = envs.market.price
    envs.step(np.ones(3000, dtype=int))
    assert envs.market.price > first_price
    for _ in range(20):
        envs.step(np.zeros(3000, dtype=int))
    assert envs.market.price == 0


def test_a_source_that_is_not_ready_takes_no_channel():
    envs = PerSourceVecEnv(Scheduling([Source(arrival=0.5), Source()], max_age=9), n_envs=50)
    envs.urgency = lambda observations: observations[:, -2]  # The first source always wins.
    fresh = envs.reset()
    is_unready = fresh[::2, -3] == 1
    observations, *_ = envs.step(np.ones(100, dtype=int))
    was_served = (observations == fresh).all(axis=1)[1::2]
    assert 0 < is_unready.sum() < 50 and (was_served == is_unready).all()


def test_episodes_are_truncated_and_a_seed_repeats_them():
    envs = VecMonitor(PerSourceVecEnv("Harq", n_envs=3, max_episode_steps=5))

    def episode(seed):
        envs.seed(seed), envs.reset()
        steps = [envs.step(np.arange(6) % 3) for _ in range(5)]
        assert [dones.all() for _, _, dones, _ in steps] == [False] * 4 + [True]
        assert all(info["TimeLimit.truncated"] and info["episode"] for info in steps[-1][3])
        return [rewards.tolist() for _, rewards, _, _ in steps]

    assert episode(1) == episode(1) != episode(2)


def test_an_agents_budget_is_charged_for_simulations_and_not_for_sources():
    env = TrainingEnv(task("Trio"), 100)
    PPO("MlpPolicy", PerSourceVecEnv(env, 4), n_steps=2, batch_size=24, n_epochs=1).learn(24)
    assert env.steps_used == 8


def test_a_function_of_values_becomes_the_policy_that_it_describes():
    problem = Scheduling([radio()])
    envs = PerSourceVecEnv(problem, n_envs=1)
    observations = [envs.reset()] + [envs.step(np.array([0]))[0] for _ in range(2)]

    def send_at_age_3(batch):
        is_due = (batch == observations[2]).all(axis=1)
        return np.where(is_due[:, None], [0, 1, 2], [0, -1, -1])

    assert evaluate(problem, envs.policy(send_at_age_3)).average_penalty == approx(10 / 3)


def test_a_spare_channel_goes_to_a_send_that_saves_less_than_the_price():
    problem = Scheduling([Source(), Source()], max_age=9)
    envs = PerSourceVecEnv(problem)
    cost = envs.market.request_cost

    def score(value):
        policy = envs.policy(lambda batch: np.tile([0, value], (len(batch), 1)))
        return evaluate(problem, policy).average_penalty

    assert (score(-0.9 * cost), score(-1.1 * cost)) == approx((1 + 2, 9 + 9))


@pytest.mark.parametrize("algorithm", [PPO, DQN])
def test_a_saved_model_gives_the_same_policy_in_a_new_environment(algorithm, tmp_path):
    envs = PerSourceVecEnv("Harq", n_envs=4)
    keywords = {"n_steps": 8, "n_epochs": 1} if algorithm is PPO else {"buffer_size": 100}
    model = algorithm("MlpPolicy", envs, **keywords).learn(64)
    model.save(tmp_path / "model")
    loaded = algorithm.load(tmp_path / "model")
    assert PerSourceVecEnv("Harq").policy(loaded).priorities == envs.policy(model).priorities
    with pytest.raises(InputError, match="one source at a time"):
        evaluate("Harq", loaded)


def test_a_normaliser_is_applied_and_must_not_be_lost(tmp_path):
    envs = PerSourceVecEnv("Harq", n_envs=2)
    normaliser = VecNormalize(envs, norm_reward=False)
    model = small_ppo(normaliser)
    normalised = envs.policy(model).priorities
    normaliser.norm_obs = False
    assert envs.policy(model).priorities != normalised
    model.save(tmp_path / "model")
    with pytest.raises(InputError, match="behind VecNormalize"):
        envs.policy(PPO.load(tmp_path / "model"))


def test_what_cannot_be_read_rightly_is_refused():
    class Negated(VecEnvWrapper):
        def reset(self):
            return -self.venv.reset()

        def step_wait(self):
            observations, *others = self.venv.step_wait()
            return -observations, *others

    envs = PerSourceVecEnv("Pair", n_envs=2)
    for model, complaint in [
        (small_ppo(Negated(envs)), "Negated may change"),
        (small_ppo(PerSourceVecEnv("Harq", n_envs=2)), "not trained on a PerSourceVecEnv"),
        (small_ppo(envs).predict, "the value of each action"),
        (lambda batch: np.full((len(batch), 2), np.nan), "not all finite"),
        ("ppo", "is not a model"),
    ]:
        with pytest.raises(InputError, match=complaint):
            envs.policy(model)
    for actions in ([0, 1], [0, 1, 2, 0], [0.5] * 4):
        with pytest.raises(InputError, match="4 whole numbers from 0 to 1"):
            envs.step(np.array(actions))
    with pytest.raises(InputError, match="only a scheduling problem"):
        PerSourceVecEnv("TwoState")


def test_a_rollout_that_the_budget_cannot_hold_is_refused():
    with pytest.raises(InputError, match="more than the budget of 100 steps"):
        train("Pair", "shared-ppo", steps=100, settings={"n_steps": 101})
