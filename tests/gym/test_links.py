"""Battery, lossy and fading links, against another solver's optima, closed forms and rollouts."""

import json
import math
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import integrate

from aoi_agents import myopic
from aoi_gym import (
    AccuracyWarning,
    InputError,
    Problem,
    evaluate,
    load_policy,
    save_policy,
    simulate,
    solve,
    task,
)
from aoi_gym.problems.solving import cached_solution
from aoi_gym.problems.tasks import SUITES

ROWS = json.loads((Path(__file__).parents[1] / "data/stateful_optima.json").read_text())
TWO_STATE = "two-state:rho=0.4"


def irregular_policy(observations):
    return 1 + np.sin(3 * observations[:, 0]) + (observations[:, -1] > 0.7)


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row["task"] or row["problem"]["delay"])
def test_the_optimum_matches_an_independent_solver(row, tmp_path):
    problem = Problem(**row["problem"])
    best = solve(problem)
    assert best.converged
    assert best.average_penalty == approx(row["average_penalty"], rel=row["tolerance"])
    assert best.zero_wait_penalty == approx(row["zero_wait_penalty"], rel=row["tolerance"])
    assert best.zero_wait_optimal == (row["task"] == "Fading")
    assert not row["task"] or (problem == task(row["task"]) and not best.notes)
    save_policy(best.policy, tmp_path / "policy.json")
    problem.save(tmp_path / "problem.json")
    again = Problem.load(tmp_path / "problem.json")
    assert again == problem == pickle.loads(pickle.dumps(problem))
    score = again.link.score(load_policy(tmp_path / "policy.json"))
    assert score.ratio == approx(row["average_penalty"], rel=row["tolerance"])


@pytest.mark.parametrize(
    ("name", "gap"),
    [
        ("Battery", 0.219),
        ("Reservoir", 0.471),
        ("Lossy", 0.054),
        ("Fading", 0.156),
        ("Flicker", 0.54),
    ],
)
def test_the_myopic_gaps_are_another_solvers(name, gap):
    assert evaluate(name, myopic(task(name))).gap == approx(gap, abs=6e-4)


@pytest.mark.parametrize(
    "problem",
    [
        Problem("erlang:k=2,eta=-0.6", "power:alpha=2", battery=3, harvest_rate=0.4),
        Problem("periodic:values=0/0/2/2", "stair:alpha=1", battery=2, harvest_rate=0.5),
        Problem("exponential", "power:alpha=1.5", loss=0.5, feedback="uniform:low=0,high=1"),
        Problem("two-state:rho=0", "exp:alpha=0.03", loss=0.6, feedback=0.1),
        Problem("fading:low=0.2,high=2,fast=3,slow=1", "power:alpha=2"),
    ],
    ids=lambda problem: str(problem.delay),
)
def test_the_score_agrees_with_long_rollouts_of_one_link_and_of_many(problem):
    envs = gym.make_vec("aoi_gym/UpdateOrWait-v0", 4000, problem=problem, price=0)
    observations, _ = envs.reset(seed=0)
    totals = np.zeros(3)
    for step in range(550):
        observations, _, _, _, info = envs.step(irregular_policy(observations)[:, None])
        totals += [
            (step >= 50) * info[key].mean() / 500 for key in ("penalty", "elapsed", "interval")
        ]
    score = evaluate(problem, irregular_policy)
    assert score.average_penalty == approx(totals[0] / totals[1], rel=4e-3)
    assert score.mean_interval == approx(totals[2], rel=2e-3)
    one = simulate(problem, irregular_policy, 8000)
    assert one.average_penalty == approx(score.average_penalty, abs=np.ptp(one.confidence_interval))
    area = problem.penalty.area
    drawn = np.sum(area(one.ages[1::2]) - area(one.ages[::2])) / one.times[-1]
    assert drawn == approx(one.average_penalty, rel=0.01)


def test_a_stepped_policy_on_a_lossy_link_scores_its_closed_form():
    # The send age is a geometric sum of L = Y + Z, where Z = 6 after delays in a narrow band.
    loss, (low, high) = 0.9, (0.5, 0.52)
    band = math.exp(-low) - math.exp(-high)
    mean_in_band = (low + 1) * math.exp(-low) - (high + 1) * math.exp(-high)
    first, second = 1 + 6 * band, 2 + 12 * mean_in_band + 36 * band
    expected = second / (2 * first) + first * loss / (1 - loss) + 1
    problem = Problem("exponential", loss=loss)
    score = evaluate(
        problem,
        lambda observations: 6.0 * ((low < observations[:, 1]) & (observations[:, 1] < high)),
    )
    assert score.average_penalty == approx(expected, rel=1e-4)


def test_a_stepped_policy_on_a_battery_of_one_scores_its_integral():
    rate, edge = 0.5, 0.7

    def moment(power):
        """Of the interval. With a battery of one, it is the later of Y + Z and the next arrival."""

        def given(y):
            t = y + 3 * (y < edge)
            tail = [1 / rate, 2 * t / rate + 2 / rate**2][power - 1]
            return math.exp(-y) * (t**power + math.exp(-rate * t) * tail)

        return integrate.quad(given, 0, edge)[0] + integrate.quad(given, edge, 60)[0]

    problem = Problem("exponential", battery=1, harvest_rate=rate)
    score = evaluate(problem, lambda observations: 3.0 * (observations[:, 1] < edge))
    assert score.average_penalty == approx(moment(2) / (2 * moment(1)) + 1, rel=1e-6)


@pytest.mark.parametrize(
    ("link", "paper", "tolerance"),
    [
        ({"battery": 3, "harvest_rate": 1e6}, {}, 1e-5),
        ({"battery": 200, "harvest_rate": 0.25}, {"max_rate": 0.25}, 3e-4),
        ({"delay": "lognormal:sigma=1,eta=0.9", "battery": 2, "harvest_rate": 1e4}, {}, 1e-5),
        ({"delay": "lognormal:sigma=1.5", "loss": 0}, {}, 1e-6),
        ({"delay": "scipy.lomax:c=2.5", "loss": 0, "max_wait": 0.5}, {"max_wait": 0.5}, 1e-6),
        (
            {"delay": "fading:low=0.1,high=3,fast=1e-4,slow=1e-4"},
            {"delay": "two-state:rho=0,low=0.1,high=3"},
            1e-9,
        ),
    ],
)
def test_the_limits_are_the_papers(link, paper, tolerance):
    common = {"delay": link.get("delay", TWO_STATE), "max_wait": 10}
    expected = solve(Problem(**common | paper)).average_penalty
    assert solve(Problem(**common | link)).average_penalty == approx(expected, rel=tolerance)


@pytest.mark.parametrize("unit", [1e-6, 1e5])
def test_the_unit_of_time_only_scales_the_optimum(unit):
    delay = f"two-state:rho=0.4,high={2 * unit}"
    problems = {
        3.478786983: Problem(delay, battery=4, harvest_rate=0.25 / unit),
        7.114892586: Problem(f"lognormal:sigma=1.5,mean={unit}", loss=0.7, feedback=0.2 * unit),
        1.880707227: Problem(
            f"fading:low={0.1 * unit},high={10 * unit},fast={8 * unit},slow={0.25 * unit}"
        ),
    }
    for optimum, problem in problems.items():
        assert solve(problem).average_penalty == approx(optimum * unit, rel=1e-7)


LINKS = st.one_of(
    st.fixed_dictionaries({"battery": st.integers(1, 6), "harvest_rate": st.floats(0.1, 5)}),
    st.fixed_dictionaries({"loss": st.floats(0, 0.9), "feedback": st.floats(0, 1)}),
    st.builds(
        lambda fast, slow: {"delay": f"fading:low=0.1,high=4,fast={fast},slow={slow}"},
        st.floats(0.1, 20),
        st.floats(0.1, 20),
    ),
)


@settings(max_examples=20)
@given(LINKS, st.sampled_from(["linear", "power:alpha=2"]), st.floats(0.3, 8), st.integers(0, 99))
def test_no_random_policy_beats_the_oracle(link, penalty, max_wait, seed):
    problem = Problem(**{"delay": "two-state:rho=0"} | link, penalty=penalty, max_wait=max_wait)
    best, rng = solve(problem).policy, np.random.default_rng(seed)
    for size in (0.02, 1.0):
        weights, phase = rng.normal(0, 1, 2), rng.random()

        def perturbed(observations, size=size, weights=weights, phase=phase):
            return best(observations) + size * np.sin(
                observations[:, [0, -1]] @ weights + 6 * phase
            )

        assert evaluate(problem, perturbed).gap > -1e-7


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"loss": 1}, "loss must be.*below 1"),
        ({"battery": 0, "harvest_rate": 1}, "battery must be"),
        ({"battery": 2.5, "harvest_rate": 1}, "whole number"),
        ({"battery": 10**6, "harvest_rate": 1}, "at most 1024"),
        ({"battery": 4}, "needs a harvest_rate"),
        ({"harvest_rate": 1}, "needs a battery"),
        ({"battery": 4, "harvest_rate": 1, "loss": 0.1}, "battery link.*lossy link"),
        ({"loss": 0.1, "max_rate": 0.5}, "lossy link.*max_rate"),
        ({"delay": "fading:low=1,high=2,fast=1,slow=1", "feedback": 1}, "lossy link.*fading link"),
        ({"delay": "fading:low=0,high=2,fast=1,slow=1"}, "low must be"),
        ({"delay": TWO_STATE, "loss": 0.1}, "i.i.d. delays"),
        ({"feedback": "exponential:eta=0.5"}, "i.i.d. feedback"),
        ({"feedback": -1}, "feedback must be"),
        ({"penalty": "exp:alpha=0.3", "loss": 0.8}, "infinite"),
        ({"penalty": "exp:alpha=0.3", "battery": 1, "harvest_rate": 0.2}, "infinite mean"),
        ({"batery": 4}, "did you mean 'battery'"),
    ],
)
def test_a_bad_link_is_refused_by_name(keywords, message):
    with pytest.raises(InputError, match=message):
        Problem(**{"delay": "exponential"} | keywords)


def test_a_policy_that_makes_runs_of_losses_too_costly_scores_infinity():
    problem = Problem("constant:value=1", "exp:alpha=0.2", loss=0.5)  # 0.5 exp(0.2 x 11) > 1
    assert evaluate(problem, lambda observations: np.full(len(observations), 10.0)).gap == math.inf


def test_a_policy_for_one_kind_of_link_is_refused_on_another():
    with pytest.raises(InputError, match="charge"):
        evaluate("Lossy", solve("Battery").policy)


def test_a_policy_that_gets_stuck_at_either_end_of_the_battery_is_not_scored_silently():
    with pytest.warns(AccuracyWarning):
        evaluate("Reservoir", lambda observations: 10.0 * (observations[:, 0] > 30))


@pytest.mark.parametrize(("alpha", "loss"), [(1e-6, 0.99), (0.005, 0.99)])
def test_a_slow_exponential_under_heavy_losses_is_finite(alpha, loss):
    each = 1 / (1 - alpha)  # E[exp(alpha Y)]
    cycle = (1 - loss) * each / (1 - loss * each)
    best = solve(Problem("exponential", f"exp:alpha={alpha}", loss=loss))
    assert best.zero_wait_penalty == approx(each * (cycle - 1) / alpha * (1 - loss) - 1, rel=1e-6)
    assert best.average_penalty == approx(best.zero_wait_penalty, rel=1e-4)


def test_a_stair_far_past_a_stall_or_a_feedback_is_finite():
    quick = Problem("two-state:rho=0.4", "stair:alpha=1", 10, battery=4, harvest_rate=1000)
    assert solve(quick).average_penalty == approx(22 / 15)
    brief = Problem("two-state:rho=0", "stair:alpha=1", feedback="exponential:mean=0.001")
    assert solve(brief).zero_wait_penalty == approx(1.5, abs=1e-3)


@pytest.mark.parametrize(
    ("keywords", "unlimited"),
    [
        # Theorem 4 gives the water level 2 (sqrt(2) - 1), and the age is that plus the mean delay.
        ({"delay": "two-state:rho=0", "max_wait": 0.3}, 2 * math.sqrt(2) - 1),
        # The same delays under a cap are filled up to the constant interval 4: 4 / 2 + 1.
        ({"delay": "two-state:rho=0", "max_wait": 3.2, "max_rate": 0.25}, 3),
        ({"delay": TWO_STATE, "battery": 4, "harvest_rate": 0.25, "max_wait": 2}, 3.478786983),
        ({"delay": "two-state:rho=0", "loss": 0, "max_wait": 0.3}, 2 * math.sqrt(2) - 1),
        ({"delay": "fading:low=0.1,high=10,fast=8,slow=0.25", "max_wait": 0.05}, 1.880707227),
    ],
    ids=["paper", "rate-cap", "battery", "lossy", "fading"],
)
def test_a_note_names_max_wait_and_the_optimum_without_it(keywords, unlimited):
    best = solve(Problem(**keywords))
    (note,) = best.notes
    assert note.startswith(f"max_wait={keywords['max_wait']} ")
    assert f"would be {unlimited:.4g}, which is {1 - unlimited / best.average_penalty:.1%}" in note


def test_there_is_no_note_if_max_wait_binds_but_costs_less_than_one_percent():
    best = solve(Problem("two-state:rho=0", max_wait=0.6))
    assert (best.policy.wait(0), best.notes) == (0.6, ())


def test_no_task_on_the_papers_link_has_a_note_on_max_wait():
    names = SUITES["all"]
    assert [name for name in names if cached_solution(task(name)).notes] == []
