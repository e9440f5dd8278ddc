"""The five rules of scoring, each on the kinds of wrapper and policy that break it most easily."""

import threading
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces, wrappers
from pytest import approx
from sb3_contrib import MaskablePPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import SubprocVecEnv, VecNormalize

import aoi_agents
import aoi_training
from aoi_gym import (
    AccuracyWarning,
    InputError,
    Meter,
    Problem,
    Scheduling,
    Source,
    evaluate,
    load_policy,
    save_policy,
    simulate,
    solve,
)
from aoi_gym.interfaces.evaluator import OccupancyMeasure
from aoi_gym.scoring.notes import about_max_age

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# Serving the older source lets an age reach 14 about once in a million slots.
PROBLEM = Scheduling([Source(loss=0.2), Source(loss=0.2, penalty="exp:alpha=0.9")], max_age=16)
RARE, WAIT = 14, 2
CALLS = 0


def make(**keywords):
    return gym.make("aoi_gym/Scheduling-v0", problem=PROBLEM, **keywords)


def oldest(ages):
    return np.argmax(ages, axis=-1)


def gap_of(policy):
    score = evaluate(PROBLEM, policy, batched=True)
    assert score.method == "integration"
    return approx(score.gap, rel=1e-7)


def method_of(env, policy=oldest):
    with warnings.catch_warnings(action="ignore"):
        return evaluate(env, policy, through_wrappers=True, steps=200).method


class Watching(gym.Wrapper):
    """Keeps the last observation and reward, and passes the action through `change`."""

    ages, reward = np.ones(2), 0.0

    def __init__(self, env, change=lambda wrapper, action: action):
        super().__init__(env)
        self.change = change

    def step(self, action):
        self.ages, self.reward, *rest = self.env.step(self.change(self, action))
        return self.ages, self.reward, *rest


def shield(wrapper, action):
    return 0 if RARE <= wrapper.ages[1] < 16 else action


def shielded(ages):
    return np.where((ages[:, 1] >= RARE) & (ages[:, 1] < 16), 0, oldest(ages))


# Rule 1: no wrapper is dropped because of a sample.


def shield_in_a_subclass_of_monitor(env):
    class Shield(Monitor):
        ages = np.ones(2)

        def step(self, action):
            self.ages, *rest = super().step(shield(self, action))
            return self.ages, *rest

    return Shield(env)


def shield_in_two_closures(env):
    last = Watching(env)

    def remember(ages):
        last.ages = ages
        return ages

    inner = wrappers.TransformAction(env, lambda action: shield(last, action), None)
    return wrappers.TransformObservation(inner, remember, None)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda: Watching(make(), shield),
        lambda: shield_in_a_subclass_of_monitor(make()),
        lambda: shield_in_two_closures(make()),
        lambda: VecNormalize(make_vec_env(lambda: Watching(make(), shield), 3), norm_obs=False),
    ],
)
def test_a_wrapper_that_acts_only_in_rare_states_is_integrated_and_saved(wrap, tmp_path):
    score = evaluate(wrap(), oldest, through_wrappers=True)
    assert (score.gap, score.method) == (gap_of(shielded), "integration")
    assert score.gap != gap_of(oldest)
    save_policy(oldest, tmp_path / "policy.json", wrap(), through_wrappers=True)
    assert load_policy(tmp_path / "policy.json")([[1, 13], [1, 14]]).tolist() == [1, 0]


def test_wrappers_that_a_function_ignores_are_named_only_if_they_act_in_some_scored_state():
    assert evaluate(Watching(make()), oldest).notes == ()
    with pytest.warns(UserWarning, match="without Watching"):
        assert evaluate(Watching(make(), shield), oldest).gap == gap_of(oldest)


def latch(wrapper, action):
    wrapper.is_set = vars(wrapper).get("is_set") or wrapper.ages[1] >= RARE
    return WAIT if wrapper.is_set else action


@pytest.mark.parametrize(
    "change",
    [
        latch,
        lambda wrapper, action: WAIT if wrapper.reward < -1e5 else action,
        lambda wrapper, action: (
            WAIT if wrapper.ages[1] == RARE and np.random.rand() < 0.1 else action
        ),
    ],
)
def test_a_wrapper_that_is_no_function_of_a_rare_state_is_rolled_out(change):
    assert method_of(Watching(make(), change)) == "regret"


def test_a_wrapper_that_changes_after_many_resets_is_rolled_out():
    class Curriculum(Watching):
        episodes = 0

        def reset(self, **keywords):
            self.episodes += 1
            return self.env.reset(**keywords)

    assert method_of(Curriculum(make(), lambda it, action: action * (it.episodes < 30))) == "regret"


@pytest.mark.parametrize(("noise", "method"), [(1e-6, "integration"), (1e-3, "regret")])
def test_waits_and_observations_are_compared_to_within_rounding_only(noise, method):
    def noisy(values):
        return values * (1 + noise * np.random.uniform(-1, 1))

    env = gym.make("aoi_gym/TwoState-v0")
    assert method_of(wrappers.TransformAction(env, noisy, None), lambda delays: 2.0) == method
    assert method_of(wrappers.TransformObservation(env, noisy, None), lambda delays: 2.0) == method


def test_a_model_gets_its_action_masks_and_says_if_there_are_none(tmp_path):
    env = ActionMasker(Watching(make()), lambda inner: np.arange(3) == oldest(inner.ages))
    model = MaskablePPO("MlpPolicy", env, seed=0)
    assert evaluate(env, model).gap == evaluate(PROBLEM, model).gap == gap_of(oldest)
    model.save(tmp_path / "model")
    with pytest.warns(UserWarning) as caught:
        evaluate(PROBLEM, MaskablePPO.load(tmp_path / "model"))
    assert "without action masks" in str(caught[0].message)


@pytest.mark.parametrize(
    ("space", "to_priorities", "values"),
    [
        (spaces.Discrete(2, start=5), lambda a: 1.0 * (np.arange(2) == a - 5), lambda x: x),
        (
            spaces.MultiDiscrete([2, 2]),
            lambda a: 1.0 * a,
            lambda x: np.column_stack([x[:, 1] - 0.5, x[:, 0], x[:, 0], x[:, 1]]),
        ),
        (spaces.MultiBinary(2), lambda a: 1.0 * a, lambda x: x == x.max(axis=1, keepdims=True)),
    ],
)
def test_discrete_action_wrappers_take_the_best_action_or_a_models_own(
    space, to_priorities, values
):
    env = wrappers.TransformAction(make(priorities=True), to_priorities, space)
    assert evaluate(env, values, through_wrappers=True).gap == gap_of(oldest)
    if not getattr(space, "start", np.zeros(1)).any():  # Stable-Baselines3 counts from 0.
        model = PPO("MlpPolicy", env, seed=0)
        with warnings.catch_warnings(action="ignore"):  # It is untrained, and starves a source.
            expected = gap_of(lambda ages: 1.0 * model.predict(ages, deterministic=True)[0])
            assert evaluate(env, model).gap == expected


def test_subprocesses_survive_a_lambda_penalty_and_their_wrappers_are_applied():
    problem = Problem("constant:value=1", lambda age: age)

    def make_doubling():
        env = gym.make("aoi_gym/UpdateOrWait-v0", problem=problem)
        return wrappers.TransformAction(env, lambda wait: 2 * wait, None)

    envs = SubprocVecEnv([make_doubling] * 2, start_method="fork")
    score = evaluate(envs, lambda delays: 1.0, through_wrappers=True)
    envs.reset()
    with Meter(envs) as meter:
        envs.step(np.ones((2, 1)))
    envs.close()
    # The age climbs from 1 to 4.
    assert [score.average_penalty, meter.score().average_penalty] == approx([2.5, 2.5])


# Rule 2: a sample can only refute.


def test_ties_that_are_broken_by_tiny_noise_are_rolled_out():
    def policy(ages):
        return np.minimum(ages, 2) + 1e-9 * np.random.random(ages.shape)

    assert method_of(make(priorities=True), policy) == "regret"


def test_a_function_that_is_random_only_in_rare_states_is_rolled_out_and_not_saved(tmp_path):
    def policy(ages):
        return np.random.randint(2) if ages[1] == RARE else oldest(ages)

    assert method_of(PROBLEM, policy) == "regret"
    with pytest.raises(InputError, match="random"):
        save_policy(policy, tmp_path / "policy.json", PROBLEM)


@pytest.mark.parametrize(("calls", "method"), [(8000, "regret"), (np.inf, "integration")])
def test_a_function_whose_state_changes_is_watched_for_longer(calls, method):
    count = 0

    def policy(delays):
        nonlocal count
        count += 1
        return 1.0 if count < calls else 0.0

    assert method_of("TwoState", policy) == method


def test_a_rollout_can_be_asked_for():
    score = evaluate(PROBLEM, oldest, method="rollout", steps=400)
    assert (score.method, score.steps) == ("regret", 400)
    with pytest.raises(InputError, match="did you mean 'rollout'"):
        evaluate(PROBLEM, oldest, method="roll-out")


# Rule 3: a function is called as the plain loop would call it.


def test_a_random_function_of_one_observation_gets_one_observation():
    def policy(ages):
        return np.random.randint(len(ages))

    equal = Scheduling([Source()] * 2, max_age=30)  # Each source's mean age is 2.
    assert evaluate(equal, policy, steps=3000).average_penalty == approx(4, rel=0.05)
    with pytest.warns(UserWarning, match="batched=False"):
        simulate(equal, policy, 10)
    assert simulate(equal, policy, 3000, batched=False).average_penalty == approx(4, rel=0.05)


@pytest.mark.parametrize(
    "policy",
    [
        lambda ages: ages - ages.mean() + 0.1,
        lambda ages: -ages[::-1] + 99,
        lambda ages: ages if ages.max() < RARE else ages - ages.mean() + 0.1,
        lambda ages: ages.squeeze()[:, :],
    ],
)
def test_a_function_that_mixes_up_rows_or_squeezes_them_is_still_integrated(policy):
    assert evaluate(PROBLEM, policy).gap == gap_of(oldest)


def test_a_function_that_decides_by_the_shape_gets_a_warning_that_batched_settles():
    def policy(ages):
        return oldest(ages) if ages.ndim == 1 else oldest(ages * [1, 2])

    with pytest.warns(UserWarning, match="batched=True"):
        score = evaluate(PROBLEM, policy)
    assert score.gap == gap_of(lambda ages: oldest(ages * [1, 2])) == gap_of(policy).expected
    assert evaluate(PROBLEM, policy, batched=False).gap == gap_of(oldest)


# Rule 4: probing does not disturb the policy.


def alternating_by_a_global(delays):
    global CALLS
    CALLS += 1
    return 2.0 * (CALLS % 2)


def alternating_by_a_shared_variable():
    calls = 0

    def count():
        nonlocal calls
        calls += 1

    def policy(delays):
        count()
        return 2.0 * (calls % 2)

    return policy


class Alternating:
    def __init__(self, lock=None):
        self.lock, self.calls = lock, 0

    def __call__(self, delays):
        self.calls += 1
        return 2.0 * (self.calls % 2)


def penalty_of(env, policy):
    score = evaluate(env, policy, through_wrappers=True, steps=240)
    return approx(score.average_penalty)


CONSTANT = Problem("constant:value=1")
ALTERNATING = (1.5 + 7.5) / 4  # Intervals of 1 and 3 take turns.


@pytest.mark.parametrize(
    "policy", [alternating_by_a_global, alternating_by_a_shared_variable(), Alternating()]
)
def test_the_state_in_a_global_a_closure_or_an_object_is_copied(policy):
    before = policy(None)
    assert penalty_of(CONSTANT, policy) == ALTERNATING
    assert policy(None) == 2 - before
    assert CALLS <= 2


def test_each_sub_environment_has_its_own_copy_of_a_function():
    envs = gym.make_vec("aoi_gym/UpdateOrWait-v0", 2, "sync", problem=CONSTANT)
    envs = wrappers.vector.TransformObservation(envs, lambda delays: delays)
    policy = Alternating()
    assert penalty_of(envs, policy) == ALTERNATING
    assert policy.calls == 0


def test_a_policy_that_cannot_be_copied_is_rolled_out_before_it_is_probed():
    waits = (wait for wait in [0.0, 2.0] * 120)
    assert penalty_of(CONSTANT, lambda delays: next(waits)) == ALTERNATING
    assert penalty_of(CONSTANT, Alternating(threading.Lock())) == ALTERNATING
    lock = threading.Lock()
    assert method_of(PROBLEM, lambda ages: lock and oldest(ages)) == "integration"


def test_a_policy_that_looks_at_its_environment_sees_the_copy_that_runs():
    env = Watching(make())
    score = evaluate(env, lambda ages: shield(env, oldest(ages)), through_wrappers=True)
    assert (score.gap, score.method) == (gap_of(shielded), "integration")
    timed = gym.make("aoi_gym/UpdateOrWait-v0", problem=CONSTANT)
    assert penalty_of(timed, lambda delays: 2.0 * (timed._elapsed_steps % 2)) == ALTERNATING


def test_a_policy_sees_what_a_wrappers_method_writes_for_it():
    shared = {"steps": 0}

    class Counting(gym.ActionWrapper):
        def action(self, action):
            shared["steps"] += 1
            return action

    env = Counting(gym.make("aoi_gym/UpdateOrWait-v0", problem=CONSTANT))
    assert penalty_of(env, lambda delays: 2.0 * (shared["steps"] % 2)) == ALTERNATING


def test_a_module_is_scored_in_evaluation_mode_and_left_in_training_mode():
    module = torch.nn.Dropout(0.5)
    assert evaluate(PROBLEM, module).gap == gap_of(oldest)
    assert module.training
    with warnings.catch_warnings(action="ignore"):  # TorchScript is deprecated, but still in use.
        assert method_of(PROBLEM, torch.jit.script(torch.nn.Linear(2, 3))) == "integration"


# Rule 5: a note says when the number depends on something that the user did not choose.


def test_a_default_max_age_that_flatters_a_policy_is_named_with_one_that_is_large_enough():
    sources = [Source(loss=0.3)] * 2
    default = Scheduling(sources)
    given = Scheduling(sources, max_age=default.max_age)

    def seldom(ages):
        """Each source is delivered with probability 0.14, so its mean age is 1 / 0.14."""
        return min(np.random.randint(5), 2)

    assert evaluate(given, seldom, steps=4000).notes == ()
    with pytest.warns(UserWarning, match=r"default max_age.* max_age=\d+ is large enough"):
        (note,) = evaluate(default, seldom, steps=4000).notes
    enough = int(note.rpartition("max_age=")[2].split()[0])
    assert 0.0002 < 0.86**enough < 0.005  # This share of the mean age lies beyond it.
    lowered = float(note.partition("by about ")[2].partition("%")[0]) / 100
    assert lowered == approx(0.86**default.max_age, abs=0.04)
    assert evaluate(default, solve(default).policy).notes == ()


@pytest.mark.parametrize(
    ("penalty", "sends", "expected"),
    [
        ("linear", 0.002, "by at least 99%"),
        ("linear", 0.0, "no max_age is large enough"),
        ("exp:alpha=0.01", 0.002, "no max_age is large enough"),
    ],
)
def test_only_an_infinite_average_is_said_to_have_no_max_age(penalty, sends, expected):
    problem = Scheduling([Source(penalty)])
    oldest = np.full((2, 1), problem.max_age)
    steps = OccupancyMeasure(oldest, np.array([[True], [False]]), np.array([sends, 1 - sends]))
    (note,) = about_max_age(problem, steps, average=problem.max_age)
    assert expected in note


def test_that_note_reaches_a_sweeps_results(tmp_path):
    problem = Scheduling([Source(), Source(weight=2)])
    with warnings.catch_warnings(action="ignore"):
        results = aoi_training.bench(problem, "randomised", seeds=1, jobs=2, out=tmp_path)
    assert "is large enough" in " ".join(results.runs[0].notes)


def test_rare_steps_that_carry_much_of_the_cost_are_named():
    problem = Scheduling([{"penalty": "exp:alpha=0.75", "count": 2}], max_age=40)
    with pytest.warns(AccuracyWarning, match="costliest 1% of the steps"):
        evaluate(problem, lambda ages: np.random.randint(2), steps=6000)


def test_runs_that_settle_in_different_classes_are_named():
    class Stubborn:
        def __init__(self):
            self.rng, self.wait = np.random.default_rng(0), None

        def __call__(self, delays):
            self.wait = self.rng.choice([1.0, 4.0]) if self.wait is None else self.wait
            return self.wait + self.rng.uniform(0, 0.1)

    with pytest.warns(AccuracyWarning, match="different recurrent classes"):
        evaluate("TwoState", Stubborn(), steps=8000)


def test_a_function_that_draws_its_behaviour_once_is_not_integrated():
    chosen = []

    def policy(delays):
        if not chosen:
            chosen.append(np.random.choice([1.0, 4.0]))
        return chosen[0]

    with pytest.warns(AccuracyWarning, match="different recurrent classes"):
        assert evaluate("TwoState", policy, steps=8000).method == "regret"


@pytest.mark.parametrize("num_envs", [None, 3])
def test_a_meter_warns_of_short_episodes_only_if_their_resets_are_seeded(num_envs):
    env = gym.make_vec("aoi_gym/Scheduling-v0", num_envs, problem=PROBLEM) if num_envs else make()

    def metered(seeds):
        with Meter(env) as meter:
            for seed in seeds:
                ages, _ = env.reset(seed=seed)
                for _ in range(5):
                    ages = env.step(oldest(ages))[0]
        return meter.score()

    assert metered([0] + [None] * 59).notes == ()
    with pytest.warns(UserWarning) as caught:
        metered(range(60))
    assert "seed only the first reset" in str(caught[-1].message)


def test_a_saved_model_is_scored_in_its_own_units(tmp_path):
    first = aoi_agents.ScaledVecEnv("Sticky", n_envs=4)
    model = PPO("MlpPolicy", first, seed=0)
    model.policy.action_net.weight.data *= 60
    model.save(tmp_path / "model")
    second = aoi_agents.ScaledVecEnv("Sticky", n_envs=1, seed=1)
    with pytest.warns(UserWarning, match="other units"):
        score = evaluate(second, PPO.load(tmp_path / "model"))
    assert score.gap == approx(evaluate(first, model).gap)


def test_sources_of_any_state_are_scored_saved_and_simulated(tmp_path):
    harq = {"model": "harq", "loss": 0.4, "decay": 0.5, "max_retries": 2}
    env = gym.make("aoi_gym/Scheduling-v0", sources=[harq, {"arrival": 0.6}], max_age=8)
    best = solve(env)

    def policy(observation):
        return best.policy(observation[None])[0]

    assert evaluate(Watching(env), policy, through_wrappers=True).gap == approx(0, abs=1e-6)
    assert evaluate(env, policy, method="rollout", steps=300).gap == approx(0, abs=1e-6)
    save_policy(policy, tmp_path / "policy.json", env)
    run = simulate(env, load_policy(tmp_path / "policy.json"), 2000)
    assert run.average_penalty == approx(best.average_penalty, rel=0.1)


def test_what_is_not_a_policy_gets_an_error_that_says_what_to_pass():
    cases = {"load_policy": "p.json", "its `policy`": solve("Pair"), "None": lambda ages: None}
    for message, policy in cases.items():
        with pytest.raises(InputError, match=message):
            evaluate("Pair", policy)


def test_a_model_that_was_trained_on_a_problem_of_another_size_is_refused():
    model = PPO("MlpPolicy", VecNormalize(make_vec_env("aoi_gym/Trio-v0")), device="cpu")
    with pytest.raises(InputError, match=r"shape \(3,\), but this problem's have the shape \(2,\)"):
        evaluate("Pair", model)
