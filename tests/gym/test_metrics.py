"""`measure` agrees with closed forms and with `simulate`, and says when a number would mislead."""

import json
import math
import threading

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import aoi_gym
from aoi_agents import max_age, randomised, round_robin
from aoi_gym import AccuracyWarning, InputError, MarkovSource, Problem, Scheduling, measure
from aoi_gym.experiment_api import parse_metric, read_metric, record_metrics

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

EXPONENTIAL = Problem("exponential:mean=1", "power:alpha=2")
EQUAL = Scheduling([{"count": 3, "loss": 0.25, "weight": 2}], max_age=40)
LINKS = {
    "paper": Problem("lognormal:sigma=0.6,eta=0.5", "power:alpha=2"),
    "battery": Problem("two-state:rho=0.4", battery=2, harvest_rate=0.4),
    "lossy": Problem("exponential:mean=1", loss=0.4, feedback="exponential:mean=0.5"),
    "fading": Problem("fading:low=0.2,high=3,fast=2,slow=4"),
}
HARVESTER = {"model": "harvesting", "battery": 2, "harvest": 0.3}
WALK = {"model": "random-walk", "move": 0.5}


@pytest.fixture
def shorter_rollouts(monkeypatch):
    monkeypatch.setattr("aoi_gym.scoring.metrics.sampling.PILOT_STEPS", 2000)
    monkeypatch.setattr("aoi_gym.scoring.metrics.sampling._MAX_PLAIN_STEPS", 4000)
    monkeypatch.setattr("aoi_gym.scoring.metrics.sampling._MAX_SIDE_BY_SIDE_STEPS", 120_000)


def no_wait(delays):
    return np.zeros(len(delays))


def always(action):
    return lambda observations: np.full(len(observations), action)


def send_all(observations):
    return np.ones((len(observations), 3))


def read(record, text):
    return read_metric(record, parse_metric(text))


@pytest.mark.parametrize(
    ("metric", "expected"),
    [("age", 2), ("peak-age", 2), ("rate", 1), ("violation:limit=2.5", 3.5 * math.exp(-2.5))],
)
def test_zero_wait_on_exponential_delays_has_its_closed_forms(metric, expected):
    assert measure(EXPONENTIAL, no_wait, metric) == pytest.approx(expected, rel=1e-6)
    assert measure(EXPONENTIAL, no_wait, metric, True) == pytest.approx([expected], rel=1e-6)


@pytest.mark.parametrize(("metric", "expected"), [("age", 4 / 1.5), ("peak-age", 4), ("rate", 1)])
def test_max_age_on_equal_sources_has_its_closed_forms(metric, expected):
    assert measure(EQUAL, max_age(EQUAL), metric) == pytest.approx(expected, rel=1e-7)


def test_the_penalty_and_the_gap_are_those_of_evaluate():
    problem = Scheduling([{"loss": 0.5, "cost": 1}, {"weight": 3, "arrival": 0.5}], max_age=20)
    policy = max_age(problem)
    score = aoi_gym.evaluate(problem, policy)
    assert measure(problem, policy, "gap") == score.gap
    assert measure(problem, policy, "penalty") == score.average_penalty
    assert measure(problem, policy, "penalty", True).sum() == pytest.approx(score.average_penalty)


@pytest.mark.parametrize(("reference", "age"), [(round_robin, 3.0), (randomised, 4.0)])
def test_a_stateful_or_random_reference_has_its_closed_form(reference, age):
    assert measure(EQUAL, reference(EQUAL), "age", batched=True) == pytest.approx(age, rel=0.005)


def test_a_function_that_shares_its_state_among_rows_is_measured_in_the_plain_loop(
    shorter_rollouts,
):
    turn = 0

    def in_turn(ages):
        """In a batch of 60, each row would get the same source for ever."""
        nonlocal turn
        turn += len(ages)
        return (turn + np.arange(len(ages))) % 3

    assert measure(EQUAL, in_turn, "age") == pytest.approx(3, rel=0.04)


@pytest.mark.parametrize("name", LINKS)
def test_exact_metrics_of_a_link_agree_with_simulate_and_with_a_stored_summary(
    name, shorter_rollouts
):
    problem = LINKS[name]
    policy = problem.link.water_filling_policy(1.5)
    run = aoi_gym.simulate(problem, policy, 10_000)
    feet, peaks = run.ages.reshape(-1, 2).T
    duration = (peaks - feet).sum()
    simulated = {
        "age": (peaks**2 - feet**2).sum() / 2 / duration,
        "peak-age": run.peak_age,
        "rate": 1 / run.mean_interval,
        "violation:limit=2.3": (peaks.clip(2.3) - feet.clip(2.3)).sum() / duration,
    }
    record = json.loads(json.dumps(record_metrics(problem, policy), allow_nan=False))
    for metric, expected in simulated.items():
        exact = measure(problem, policy, metric)
        mean, low, high = read(record, metric)
        assert exact == pytest.approx(expected, rel=0.04)
        assert abs(mean - exact) < high - low < 0.04 * exact


def test_a_lost_update_is_a_send_but_makes_no_peak():
    problem = Problem("constant:value=1", loss=0.5, feedback=1)
    assert measure(problem, no_wait, "rate") == pytest.approx(0.5)
    assert measure(problem, no_wait, "peak-age") == pytest.approx(5)


def test_a_stall_on_an_empty_battery_lowers_the_rate():
    problem = Problem("constant:value=0", battery=1, harvest_rate=0.25)
    assert measure(problem, no_wait, "rate") == pytest.approx(0.25)
    assert measure(problem, no_wait, "age") == pytest.approx(4)


def test_a_policy_with_a_longer_memory_or_wrappers_is_integrated():
    problem = Problem("periodic:values=0/1/2")
    assert measure(problem, lambda ys: ys[:, 0], "rate", memory=2) == pytest.approx(0.5)
    env = gym.make("aoi_gym/UpdateOrWait-v0", delay="exponential:mean=1")
    env = gym.wrappers.TransformAction(env, lambda wait: wait + 1, None)
    assert measure(env, no_wait, "peak-age", through_wrappers=True) == pytest.approx(3)


def test_a_policy_that_cannot_be_copied_is_measured_before_it_is_disturbed():
    lock, calls = threading.Lock(), []

    def policy(delay):
        with lock:
            calls.append(None)
            return 1.0 if len(calls) < 1500 else 5.0

    assert measure(Problem("constant:value=1"), policy, "rate", steps=1000) == pytest.approx(0.5)


def test_a_policy_that_breaks_the_rate_cap_is_measured_as_it_is_with_a_warning():
    problem = Problem("exponential:mean=1", max_rate=0.5)
    with pytest.warns(UserWarning, match="breaks the cap"):
        assert measure(problem, no_wait, "age") == pytest.approx(2)
    with pytest.warns(UserWarning, match="breaks the cap"):
        measure(problem, no_wait, "rate", method="rollout", steps=4000)
    assert measure(problem, aoi_gym.solve(problem).policy, "rate") == pytest.approx(0.5)


def test_a_short_rollout_warns_of_its_wide_interval():
    with pytest.warns(AccuracyWarning, match="rollout of 200 steps"):
        measure(EXPONENTIAL, lambda delay: np.random.rand(), "age", steps=200)


def test_delays_of_infinite_variance_have_a_peak_age_but_no_mean_age():
    problem = Problem(stats.pareto(1.8), "deadline:limit=3")
    assert measure(problem, no_wait, "peak-age") == pytest.approx(2 * 1.8 / 0.8, rel=1e-4)
    with pytest.raises(InputError, match="age has no meaning"):
        measure(problem, no_wait, "age")


def test_a_source_that_is_picked_but_not_ready_sends_nothing():
    source = {"arrival": 0.5, "loss": 0.2}
    for sources in ([source], [source, WALK]):
        problem = Scheduling(sources, max_age=50)
        assert measure(problem, always(0), "rate") == pytest.approx(0.5)
        assert measure(problem, always(0), "peak-age") == pytest.approx(2.5)
        assert measure(problem, always(0), "violation:limit=2.5") == pytest.approx(0.6**2)


def test_a_delivery_is_not_inferred_from_an_age_of_1():
    problem = Scheduling([{"count": 2}], max_age=1)
    with pytest.warns(UserWarning, match="delivers nothing from source 1"):
        assert measure(problem, always(0), "peak-age", True) == pytest.approx(
            [1, math.nan], nan_ok=True
        )


def test_the_age_of_a_source_with_no_weight_is_still_exact():
    problem = Scheduling([{"weight": 0, "loss": 0.95}], max_age=600)
    assert measure(problem, always(0), "age") == pytest.approx(20, rel=1e-7)


def test_a_source_that_lacks_a_metric_gives_nan_and_is_left_out_of_the_mean():
    problem = Scheduling([HARVESTER | {"battery": 1}, WALK, {"loss": 0.5}], channels=3, max_age=36)
    nan = math.nan
    expected = {
        "age": ([1 / 0.3, nan, 2], (1 / 0.3 + 2) / 2),
        "charge": ([0.3, nan, nan], 0.3),
        "error": ([nan, 0.5, nan], 0.5),
        "peak-age": ([nan, nan, 2], 2),
        "rate": ([1, 1, 1], 3),
        "penalty": ([1 / 0.3, 0, 2], 1 / 0.3 + 2),
    }
    for metric, (each, mean) in expected.items():
        found = measure(problem, send_all, metric, True)
        assert found == pytest.approx(each, rel=1e-5, nan_ok=True)
        assert measure(problem, send_all, metric) == pytest.approx(mean, rel=1e-5)


def test_a_component_may_be_negative_and_is_not_rounded_to_float32():
    def step(level, action):
        yield 0.25, -1.1, 0
        yield 0.75, 0.1, 0

    problem = Scheduling([MarkovSource(step, 0.1, names=["age"])])
    assert measure(problem, always(0), "age") == pytest.approx(-0.2)
    assert measure(problem, always(0), "violation:limit=0.1") == 0


def test_a_large_problem_is_measured_for_each_source(shorter_rollouts):
    problem = Scheduling([{"count": 8, "loss": 0.5}], max_age=80)
    policy = max_age(problem)
    ages = measure(problem, policy, "age", per_source=True)
    assert ages == pytest.approx(np.full(8, 9), rel=0.02)
    record = record_metrics(problem, policy)
    assert read(record, "peak-age")[0] == pytest.approx(16, rel=0.005)
    assert read(record, "violation:limit=0.5")[0] == 1
    assert read(record, "violation:limit=1.5")[0] == pytest.approx(1 - 1 / 16, rel=0.001)


@pytest.mark.parametrize("metric", ["age", "peak-age"])
def test_a_default_max_age_that_lowers_an_age_is_reported_whatever_the_penalty(metric):
    sources = [{"loss": 0.8, "penalty": "deadline:limit=3"}]
    with pytest.warns(UserWarning, match=r"default max_age.* max_age=\d+ is large") as caught:
        lowered = measure(Scheduling(sources), always(0), metric)
    message = str(caught[0].message)
    assert f"by about {1 - lowered / 5:.0%}" in message
    enough = int(message.rpartition("=")[2].split()[0])
    assert measure(Scheduling(sources, max_age=enough), always(0), metric) > 5 * 0.999
    measure(Scheduling(sources, max_age=4), always(0), metric)  # The user chose this one.


def test_a_starved_source_under_a_default_max_age_is_reported():
    with pytest.warns(UserWarning, match="never delivers from source 1"):
        measure(Scheduling([{"count": 2}]), always(0), "age")


@pytest.mark.parametrize("source", [{"loss": 0.5}, HARVESTER])
def test_a_limit_that_max_age_hides_is_reported(source, shorter_rollouts):
    problem = Scheduling([source], max_age=5)
    record = record_metrics(problem, max_age(problem))
    assert read(record, "violation:limit=4.9")[0] == pytest.approx(
        measure(problem, always(0), "violation:limit=4.9"), rel=0.03
    )
    with pytest.warns(UserWarning, match="never pass a limit"):
        assert measure(problem, always(0), "violation:limit=5") == 0
    with pytest.warns(UserWarning, match="never pass a limit"):
        assert read(record, "violation:limit=7")[0] == 0


@pytest.mark.parametrize(
    ("sources", "metric", "cause"),
    [
        ([HARVESTER], "peak-age", "does not say what was delivered"),
        ([WALK], "violation:limit=1", 'no source has a component named "age"'),
        ([HARVESTER], "charg", "did you mean 'charge'"),
        ([{}], "violation", "violation needs limit"),
        ([{}], "violation:limit=-1", "limit"),
        ([{}], "age:limit=1", "takes no parameters"),
        ([{}], None, "a metric is one of"),
        ([{}], "gap", "all the sources together"),
    ],
)
def test_a_metric_with_no_meaning_is_refused(sources, metric, cause):
    with pytest.raises(InputError, match=cause):
        measure(Scheduling(sources, max_age=5), always(0), metric, per_source=True)
