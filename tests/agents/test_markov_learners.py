"""The built-in learners and the public scalings on problems with Markov sources."""

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx
from stable_baselines3 import PPO

from aoi_agents import Scaled, ScaledVecEnv, TrainingEnv
from aoi_agents.presets import released_values
from aoi_agents.scaling.state_features import source_profiles
from aoi_agents.structured.pooling import with_prior
from aoi_gym import InputError, MarkovSource, Scheduling, Source, evaluate, solve, task
from aoi_gym.problems import solving
from aoi_gym.scheduling.markov.policies import MarkovPolicy
from aoi_training import evaluate_run, train
from aoi_training.run.job import plan
from aoi_training.run.learning import learn

pytestmark = pytest.mark.filterwarnings("ignore:the policy starves", "ignore:n_steps is cut")


def sensor(loss=0.2, state_unit=1.0, penalty_unit=1.0, base_penalty=0.0):
    """A source that pays for its age and for a send, and whose second component is a constant."""

    def step(state, action):
        age, success = round(state[0] / state_unit), action * (1 - loss)
        for probability, new_age in ((success, 1), (1 - success, min(age + 1, 12))):
            penalty = base_penalty + penalty_unit * (new_age + 6 * action)
            yield probability, (new_age * state_unit, 7), penalty

    return MarkovSource(step, (state_unit, 7))


HARQ = {"model": "harq", "loss": 0.5, "decay": 0.5, "max_retries": 1}
MIXED = Scheduling([sensor(), Source(arrival=0.5), HARQ], max_age=4)


def features_of(problem):
    profiles = source_profiles(TrainingEnv(problem, 1), released_values("state-features"))
    return [profile.features for profile in profiles]


def test_features_depend_on_no_unit_and_on_no_probability():
    other = sensor(loss=0.9, state_unit=1e-6, penalty_unit=1e5, base_penalty=3e6)
    first, second = features_of(Scheduling([sensor(), other]))
    assert first == approx(second, abs=1e-9) and first.std(axis=0).min() > 0


def test_a_send_relieves_nothing_if_the_battery_is_empty():
    problem = task("Harvesters")
    profile, *_ = source_profiles(TrainingEnv(problem, 1), released_values("state-features"))
    assert ((profile.reliefs[:, 0] > 0) == (problem.sources[0].states[:, 1] > 0)).all()


def test_the_features_tell_apart_rows_that_differ_only_in_their_probabilities():
    transitions = np.random.default_rng(0).dirichlet(np.ones(10), size=(2, 10))
    (features,) = features_of(
        Scheduling([MarkovSource.from_matrices(transitions, np.ones((2, 10)))])
    )
    assert np.linalg.matrix_rank(np.column_stack([features, np.ones(10)])) == 10


def test_rare_states_borrow_the_counts_of_others_only_if_those_agree():
    structure = sensor().tables.structure
    sends = structure.rows % 2 == 1

    def estimated_successes(successes):
        """Give the last state no visit, and every other state 1,000 sends."""
        counts = np.zeros(len(sends))
        counts[np.flatnonzero(sends)[:-2]] = np.column_stack([successes, 1000 - successes]).ravel()
        pairs = with_prior(structure, counts)[sends].reshape(-1, 2)
        return pairs[:, 0] / pairs.sum(axis=1)

    assert estimated_successes(np.resize([790, 810], 11)) == approx(0.8, abs=0.003)
    unlike = np.resize([100, 900], 11)
    assert estimated_successes(unlike)[:-1] == approx(unlike / 1000, abs=0.005)


@pytest.mark.parametrize("agent", ["ppo", "apo", "a2c", "dqn", "structured"])
def test_a_preset_learns_when_a_lone_source_should_send_in_any_units(agent):
    problem = Scheduling([sensor(state_unit=1e6, penalty_unit=1e-5)])
    # Sending in every slot costs 7.25 units, and never sending costs 12.
    assert solve(problem).average_penalty < 5e-5
    assert train(problem, agent, steps=4000, curve=False)[1].gap < 0.05


def test_structured_tells_apart_sources_that_differ_only_in_their_probabilities():
    problem = Scheduling([sensor(loss=0.1), sensor(loss=0.7), HARQ], max_age=8)
    first, second, _ = TrainingEnv(problem, 1).structures
    assert first is second
    assert train(problem, "structured", steps=5000, curve=False)[1].gap < 0.003


def test_structured_plans_by_the_index_where_the_problem_is_large():
    problem = Scheduling([sensor(loss=0.1)] * 4 + [sensor(loss=0.5)] * 4, channels=2)
    (job,) = plan(problem, "structured", [0], 1000, None, None)
    *_, last = learn(job)
    score = evaluate(problem, last.policy, steps=4000)
    assert score.against == "bound" and score.gap < 0.03


@pytest.mark.parametrize(
    "agent", ["ppo", "dqn", "sac", "ppo-stock", "structured", "index-dqn", "shared-ppo"]
)
def test_a_learner_is_blind_resumes_and_stores_its_policy_as_data(agent, here, monkeypatch):
    (job,) = plan(MIXED, agent, [0], 200, "blind", None)
    with monkeypatch.context() as blind:
        blind.setattr(solving, "solve", None), blind.setattr(MIXED.solver, "solve", None)
        *_, last = learn(job)
    assert last.steps_used > 150 and isinstance(last.policy, MarkovPolicy)

    def stop(used, gap):
        if used >= 100:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(MIXED, agent, steps=200, out="run", progress=stop, curve=False)
    _, result = train(MIXED, agent, steps=200, out="run", curve=False)
    assert result.resumed and evaluate_run("run").gap == approx(result.gap)


def test_a_network_gives_priorities_to_each_sending_action_on_several_channels():
    policy, result = train(Scheduling(MIXED.sources, 2, 4), "ppo", steps=300, curve=False)
    assert isinstance(policy, MarkovPolicy) and result.method == "integration"


def test_scaled_rewards_depend_on_no_unit_and_on_no_constant_penalty():
    def rewards(source):
        envs = ScaledVecEnv(Scheduling([source]), n_envs=8)
        return np.array([envs.step(np.arange(8) % 2)[1] for _ in range(5)])

    assert rewards(sensor(penalty_unit=1e-4, base_penalty=5)) == approx(rewards(sensor()), abs=1e-6)


def test_a_saved_model_keeps_its_units_which_other_states_refuse(here):
    envs = ScaledVecEnv(MIXED, n_envs=4)
    model = PPO("MlpPolicy", envs, n_steps=16, seed=0).learn(64)
    model.save("model.zip")
    single = Scaled(gym.make("aoi_gym/Scheduling-v0", problem=MIXED), units=PPO.load("model.zip"))
    assert single.units == envs.units and single.reset(seed=0)[0] in single.observation_space
    assert evaluate(single, model).gap == approx(evaluate(envs, model).gap)
    with pytest.raises(InputError, match="another kind of problem"):
        ScaledVecEnv(Scheduling([sensor(), Source(arrival=0.5), HARQ], max_age=5), units=envs)
