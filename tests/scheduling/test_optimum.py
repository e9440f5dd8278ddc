"""The optimum and the bound, against another solver, closed forms and a linear programme."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import linprog

from aoi_gym import InputError, Problem, Scheduling, Source, evaluate, solve, task
from aoi_gym.problems.solving import cached_solution
from aoi_gym.scheduling.plain.relaxation import Relaxation

REFERENCE = json.loads((Path(__file__).parents[1] / "data/sources_optima.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore:the optimum gives up", "ignore:the policy starves")


@pytest.mark.parametrize("row", REFERENCE, ids=lambda row: row["task"])
def test_the_optimum_and_the_bound_are_another_solvers(row):
    problem = Scheduling(**row["problem"])
    best = cached_solution(problem)
    assert row["task"] is None or problem == task(row["task"])
    assert best.bound == approx(row["bound"], rel=1e-8)
    assert best.exact == ("average_penalty" in row) and best.converged
    assert best.average_penalty == approx(row.get("average_penalty", row["bound"]), rel=1e-7)
    if best.exact:
        assert evaluate(problem, best.policy).gap == approx(0, abs=1e-7)


def linear_programme(sources, channels, max_age):
    """The least mean cost over the shares of time in each state and action, from the definition."""
    size = len(sources)
    places = list(itertools.product(range(1, max_age + 1), repeat=size))
    flags = list(itertools.product([0, 1], repeat=size))
    states = {state: n for n, state in enumerate(itertools.product(places, flags))}

    def chance(outcome, chances):
        return np.prod(
            [p if happens else 1 - p for happens, p in zip(outcome, chances, strict=True)]
        )

    costs, columns = [], []
    for (ages, ready), sent in itertools.product(states, flags):
        if sum(sent) > channels or any(np.greater(sent, ready)):
            continue
        column, cost = np.zeros(len(states) + 1), np.dot(sent, [s.cost for s in sources])
        column[[states[ages, ready], -1]] = 1
        for got in flags:
            odds = chance(got, [(1 - s.loss) * one for s, one in zip(sources, sent, strict=True)])
            new = tuple(np.where(got, 1, np.minimum(np.add(ages, 1), max_age)).tolist())
            cost += odds * sum(
                s.weight * s.penalty.rate(a) for s, a in zip(sources, new, strict=True)
            )
            for later in flags if odds else ():
                column[states[new, later]] -= odds * chance(later, [s.arrival for s in sources])
        costs.append(cost), columns.append(column)
    return linprog(costs, A_eq=np.transpose(columns), b_eq=np.eye(len(states) + 1)[-1]).fun


SOURCES = st.builds(
    Source,
    penalty=st.sampled_from(["linear", "power:alpha=2", "deadline:limit=2", "exp:alpha=0.5"]),
    weight=st.sampled_from([0.5, 1, 7]),
    loss=st.sampled_from([0, 0.2, 0.7]),
    arrival=st.sampled_from([1, 1, 0.4]),
    cost=st.sampled_from([0, 0, 2]),
)


@settings(max_examples=12)
@given(st.lists(SOURCES, min_size=2, max_size=3), st.integers(1, 3))
def test_any_small_problem_has_the_optimum_of_its_linear_programme(sources, channels):
    problem = Scheduling(sources, channels, max_age := 8 - len(sources) ** 2 // 2 - 1)
    best, expected = solve(problem), linear_programme(sources, channels, max_age)
    assert best.average_penalty == approx(expected, rel=1e-6, abs=1e-9)
    assert evaluate(problem, best.policy).average_penalty == approx(expected, rel=1e-6, abs=1e-9)
    assert best.bound <= expected + 1e-7


@settings(max_examples=25)
@given(st.lists(SOURCES, min_size=2, max_size=3), st.integers(1, 2), st.integers(0, 99))
def test_regrets_average_to_the_distance_from_the_optimum_and_from_the_bound(
    sources, channels, seed
):
    problem = Scheduling(sources, channels, max_age=7)
    table = np.random.default_rng(seed).normal(0.5, 1, (len(sources), 8))
    size, best = len(sources), solve(problem)

    def policy(seen):
        return problem.dynamics.decide(table[range(size), seen[:, :size].astype(int)], len(seen))

    point = problem.evaluator.score(policy)
    seen, picks, shares = point.occupancy
    assert shares @ best.regrets(seen, picks) == approx(point.cost - best.average_penalty, abs=1e-5)
    ready = seen[:, size:] > 0 if seen.shape[1] > size else np.ones_like(picks)
    own = Relaxation(problem.system).regrets(seen[:, :size].astype(int), ready, picks)
    assert shares @ own == approx(point.cost - best.bound, abs=1e-5)


def test_whittles_index_has_its_closed_forms():
    ages = np.arange(1, 9)[:, None].repeat(2, axis=1)
    problem = Scheduling([Source(weight=3, loss=0.4), Source(arrival=0.25)], max_age=300)
    lossy, sporadic = Relaxation(problem.system).indices(ages).T
    h = ages[:, 0]
    assert lossy == approx(3 * 0.6 * h * (h + 2 / 0.6 - 1) / 2)
    assert sporadic == approx(h**2 / 2 - h / 2 + h / 0.25)


@pytest.mark.parametrize(
    "sources",
    [
        [Source(loss=0.6), Source(weight=30, loss=0.3)],
        [Source("power:alpha=3", loss=0.5), Source(weight=0.1, arrival=0.3)],
        [Source("exp:alpha=0.3", loss=0.4), Source(cost=50)],
        [Source("deadline:limit=12", loss=0.8), Source("stair:alpha=0.2", loss=0.5)],
        [Source(weight=1e-9), Source(weight=1e-7, loss=0.9)],
        [{"loss": 0.5, "count": 40}],
    ],
)
def test_doubling_the_default_max_age_hardly_moves_the_optimum(sources):
    problem = Scheduling(sources)
    doubled = Scheduling(sources, max_age=2 * problem.max_age)
    assert solve(problem).average_penalty == approx(solve(doubled).average_penalty, rel=1e-4, abs=0)


def test_a_steep_penalty_and_a_zero_optimum_are_solved_in_full():
    steep = solve(Scheduling([Source("exp:alpha=1")] * 2, max_age=80))
    assert (steep.average_penalty, steep.converged) == (approx(np.e + np.e**2 - 2), True)
    easy = Scheduling([Source("deadline:limit=3")] * 2, max_age=6)
    assert (solve(easy).average_penalty, evaluate(easy, solve(easy).policy).gap) == (0, 0)
    assert evaluate(easy, lambda ages: 0).gap == np.inf


def test_a_source_that_is_given_up_only_for_max_age_is_named():
    with pytest.warns(UserWarning, match="gives up source 1 .*max_age=5"):
        solve(Scheduling([Source(), Source(cost=100)], max_age=5))
    assert (
        solve(Scheduling([Source(), Source("deadline:limit=2", cost=100)], max_age=5)).notes == ()
    )


def test_a_large_problem_gets_the_bound_and_says_so():
    best = solve(Scheduling([{"count": 10_000}], channels=2500, max_age=50))
    assert (best.exact, best.average_penalty) == (False, approx(10_000 * 2.5))  # each in turn
    assert "Lagrangian bound" in best.notes[0]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"sources": [{}, {"loss": 1}]}, "source 1 .*loss must be.*below 1"),
        ({"sources": [{"arrival": 0}]}, "source 0 .*arrival must be.*above 0"),
        ({"sources": [{}, {}, {"weight": -1}]}, "source 2 .*weight must be"),
        ({"sources": [{"los": 0.1}]}, "source 0 .*did you mean 'loss'"),
        ({"sources": [{"penalty": "deadline"}]}, "source 0 .*penalty: deadline needs limit"),
        ({"sources": [{"penalty": lambda age: -age}]}, "source 0 .*non-negative"),
        ({"sources": [{}, {"penalty": "exp:alpha=9"}], "max_age": 99}, "source 1 .*overflows"),
        ({"sources": [{"penalty": "exp:alpha=1", "loss": 0.5}]}, "source 0 .*no finite optimum"),
        ({"sources": [{}], "channels": 0}, "channels must be"),
        ({"sources": [{"count": 10**9}]}, "limit of 100,000"),
        ({"sources": []}, "at least one"),
        ({"sources": {"loss": 0.1}}, "must be a list"),
    ],
)
def test_bad_input_names_the_source_and_the_key(keywords, message):
    with pytest.raises(InputError, match=message):
        Scheduling(**keywords)


def test_a_problem_file_counts_its_sources_and_survives_saving(tmp_path):
    text = "channels = 2\nmax_age = 9\n[[sources]]\nloss = 0.5\ncount = 2\n"
    text += '[[sources]]\npenalty = "power:alpha=2"'
    (tmp_path / "a.toml").write_text(text)
    problem = Problem.load(tmp_path / "a.toml")
    assert problem == Scheduling([Source(loss=0.5), {"loss": 0.5}, Source("power:alpha=2")], 2, 9)
    problem.save(tmp_path / "b.json")
    assert Scheduling.load(tmp_path / "b.json") == problem


def test_the_deadline_is_a_penalty_for_a_link_too():
    # Under zero-wait on exponential delays the age is the sum of two of them.
    assert solve(Problem("exponential", "deadline:limit=3")).zero_wait_penalty == approx(
        4 / np.e**3
    )
