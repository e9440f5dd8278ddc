"""The optimum and the bound, against another solver, closed forms and a linear programme."""

import itertools
import json
import pickle
from collections import Counter, defaultdict
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import sparse
from scipy.optimize import linprog

from aoi_gym import (
    AccuracyWarning,
    InputError,
    MarkovSource,
    Problem,
    Scheduling,
    Source,
    evaluate,
    solve,
    task,
)
from aoi_gym.interfaces.evaluator import OccupancyMeasure
from aoi_gym.numerics import markov
from aoi_gym.problems.solving import cached_solution
from aoi_gym.scheduling import value_iteration
from aoi_gym.scheduling.plain import iteration
from aoi_gym.scheduling.plain.policies import IndexPolicy, SchedulingNetwork
from aoi_gym.scheduling.plain.relaxation import PlainRelaxation
from aoi_gym.scheduling.plain.source import step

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

    def probability(outcome, probabilities):
        return np.prod(
            [p if happens else 1 - p for happens, p in zip(outcome, probabilities, strict=True)]
        )

    costs, columns = [], []
    for (ages, ready), sent in itertools.product(states, flags):
        if sum(sent) > channels or any(np.greater(sent, ready)):
            continue
        column, cost = np.zeros(len(states) + 1), np.dot(sent, [s.cost for s in sources])
        column[[states[ages, ready], -1]] = 1
        for got in flags:
            share = probability(
                got, [(1 - s.loss) * one for s, one in zip(sources, sent, strict=True)]
            )
            new = tuple(np.where(got, 1, np.minimum(np.add(ages, 1), max_age)).tolist())
            cost += share * sum(
                s.weight * s.penalty.rate(a) for s, a in zip(sources, new, strict=True)
            )
            for later in flags if share else ():
                column[states[new, later]] -= share * probability(
                    later, [s.arrival for s in sources]
                )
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
@example([Source("deadline:limit=2", weight=0.5)] * 2, 1, 0)  # Its optimum is zero.
def test_regrets_average_to_the_distance_from_the_optimum_and_from_the_bound(
    sources, channels, seed
):
    problem = Scheduling(sources, channels, max_age=7)
    table = np.random.default_rng(seed).normal(0.5, 1, (len(sources), 8))
    size, best = len(sources), solve(problem)

    def policy(observations):
        return problem.dynamics.decide(
            table[range(size), observations[:, :size].astype(int)], len(observations)
        )

    point = problem.evaluator.score(policy)
    observations, picks, shares = point.occupancy
    assert shares @ best.regrets(observations, picks) == approx(
        point.cost - best.average_penalty, abs=1e-5
    )
    ready = observations[:, size:] > 0 if observations.shape[1] > size else np.ones_like(picks)
    own = PlainRelaxation(problem.system).regrets(observations[:, :size].astype(int), ready, picks)
    assert shares @ own == approx(point.cost - best.bound, abs=1e-5)


def test_whittles_index_has_its_closed_forms():
    ages = np.arange(1, 9)[:, None].repeat(2, axis=1)
    problem = Scheduling([Source(weight=3, loss=0.4), Source(arrival=0.25)], max_age=300)
    lossy, sporadic = PlainRelaxation(problem.system).indices(ages).T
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


SLOT_SOURCES = [
    Source("power:alpha=2", 3, 0.25, 0.6, 2),
    Source(loss=0.5, cost=1),
    Source(arrival=0.3),
]
SLOT_PROBLEM = Scheduling(SLOT_SOURCES, channels=2, max_age=3)


def defined_slot(ages, ready, picks):
    """Return the probability of each (next observation, penalty), from each source's `step`."""
    by_source = [
        step(source, source.penalty.rate, 3, state, int(pick))
        for source, state, pick in zip(
            SLOT_SOURCES, zip(ages, ready, strict=True), picks, strict=True
        )
    ]
    outcomes = Counter()
    for combination in itertools.product(*by_source):
        probabilities, states, penalties = zip(*combination, strict=True)
        observation = tuple(np.transpose(states).ravel().tolist())
        outcomes[observation, float(sum(penalties))] += np.prod(probabilities)
    return +outcomes


@pytest.mark.parametrize("count", [None, 100])
def test_the_simulators_draw_the_outcomes_that_step_defines(count):
    simulator = SLOT_PROBLEM.dynamics.start(np.random.default_rng(0), count, 1)
    picks, seen = [True, True, False], defaultdict(Counter)
    for _ in range(6000 // (count or 1)):
        before = np.atleast_2d(simulator.observations()).astype(int).tolist()
        info = simulator.step(np.tile(picks, (count, 1)) if count else picks)
        after = np.atleast_2d(simulator.observations()).tolist()
        for old, new, penalty in zip(before, after, np.ravel(info["penalty"]), strict=True):
            seen[tuple(old)][tuple(new), penalty] += 1
    for old, counts in seen.items():
        expected = defined_slot(old[:3], old[3:], picks)
        assert counts.keys() <= expected.keys()
        for outcome, probability in expected.items():
            mean = probability * counts.total()
            assert abs(counts[outcome] - mean) <= 4 * np.sqrt(mean) + 1


def test_the_chain_and_value_iteration_follow_the_slot_that_step_defines():
    system, values = SLOT_PROBLEM.system, iteration.iterate(SLOT_PROBLEM.system)
    relative = values.of_new_ages - reduce(
        np.add.outer, system.age_penalties(np.arange(1, 4)[:, None]).T
    )
    decisions = [picks for picks in itertools.product([False, True], repeat=3) if sum(picks) <= 2]
    for ages in ([1, 2, 3], [3, 3, 1]):
        backed_up = 0
        for ready, share in zip(*system.patterns, strict=True):
            action_values = []
            for picks in decisions:
                expected, value = np.zeros((3, 3, 3)), 0
                for (new, penalty), probability in defined_slot(ages, ready, picks).items():
                    place = tuple(np.subtract(new[:3], 1))
                    expected[place] += probability
                    value += probability * (penalty + relative[place])
                _, states, probabilities = system.outcomes(
                    np.array([ages]), np.array([picks & ready])
                )
                assert np.bincount(states, probabilities, 27) == approx(expected.ravel())
                action_values.append(value)
            backed_up += share * min(action_values)
        assert backed_up - relative[tuple(np.subtract(ages, 1))] == approx(values.average)


def test_the_closed_forms_are_those_of_the_tables_that_step_defines():
    costless = MarkovSource(lambda state, action: [(1, 0, 0)], 0)
    plain = Scheduling(SLOT_SOURCES, max_age=9)
    tabulated = Scheduling([*SLOT_SOURCES, costless], max_age=9)
    expected, best = solve(tabulated), solve(plain)
    assert (best.average_penalty, best.bound) == approx((expected.average_penalty, expected.bound))
    when_ready = tabulated.system.sources[0].whittle_indices()[1::2]
    assert PlainRelaxation(plain.system).indices(np.arange(1, 10)[:, None])[:, 0] == approx(
        when_ready
    )


def test_a_penalty_that_outgrows_the_losses_has_no_finite_optimum_from_exactly_that_rate():
    # The age is geometric, so the mean of exp(alpha * age) is finite if exp(alpha) * 0.6 < 1.
    def source(alpha, weight=1):
        return Source(f"exp:alpha={alpha}", weight, loss=0.2, arrival=0.5)

    with pytest.raises(InputError, match=r"source 1 .*no finite optimum"):
        Scheduling([Source(), source(0.512)], channels=2)
    growth = np.exp(0.4)
    best = solve(Scheduling([source(0.4), source(1, weight=0)], channels=2))
    assert best.average_penalty == approx(0.4 * growth / (1 - 0.6 * growth) - 1, rel=1e-4)


def test_an_optimum_that_rises_ever_faster_with_max_age_is_refused(monkeypatch):
    def iterate(system, tolerance):
        return iteration.Values(1.1**system.max_age, 0.0, None)

    monkeypatch.setattr(iteration, "iterate", iterate)
    with pytest.raises(InputError, match="no finite optimum was found: it rises ever faster"):
        Scheduling([Source("exp:alpha=0.1")] * 2)


@pytest.mark.parametrize(
    ("age", "share", "is_starved"), [(40, 0.26, True), (40, 0.24, False), (39, 1.0, False)]
)
def test_a_source_is_starved_if_refused_at_20_cycles_for_a_quarter_of_the_time(
    age, share, is_starved
):
    # The two sources take turns, so a cycle is two slots.
    optimum = Scheduling([Source(), Source()], max_age=60).solver.solve()
    observations, picks = np.array([[1.0, age], [1, 2]]), np.array([[True, False], [False, True]])
    notes = optimum.notes(OccupancyMeasure(observations, picks, np.array([share, 1 - share])))
    assert len(notes) == is_starved
    assert all("starves source 1" in note and "had not reached max_age" in note for note in notes)


def test_a_source_that_the_optimum_gives_up_too_is_not_called_starved():
    problem = Scheduling([Source(), Source(), Source(cost=100)], max_age=5)
    assert evaluate(problem, solve(problem).policy).notes == ()
    (note,) = evaluate(problem, lambda ages: 0).notes
    assert "starves source 1 (" in note and "had not reached" not in note


@pytest.mark.parametrize("sweeps", [6, 16, 31])
def test_value_iteration_that_is_cut_short_states_an_error_that_holds(sweeps, monkeypatch):
    (row,) = [row for row in REFERENCE if row["task"] == "Pair"]
    monkeypatch.setattr(value_iteration, "sweep_limit", lambda states: sweeps)
    with pytest.warns(AccuracyWarning):
        best = solve("Pair")
    assert not best.converged
    assert best.error / 100 < abs(row["average_penalty"] / best.average_penalty - 1) <= best.error


def test_a_score_that_is_cut_short_states_an_error_that_holds():
    problem = task("Pair")
    policy = solve(problem).policy.picks
    rough, exact = problem.evaluator.score_roughly(policy), problem.evaluator.score(policy)
    assert exact.error < 1e-8 < rough.error <= 1e-5
    assert abs(rough.cost / exact.cost - 1) <= rough.error


@pytest.mark.parametrize("escape", [False, True])
def test_a_rough_score_counts_a_trap_that_is_entered_once_in_a_billion_slots(escape):
    # Source 0 is given up after nine losses in a row. With `escape`, it is tried again after nine
    # losses of source 1, so the chain has one closed class that mixes very slowly.
    problem = Scheduling([Source(loss=0.1), Source(loss=0.1)], channels=2, max_age=10)

    def policy(ages):
        is_tried = (ages[:, 0] < 10) | (escape & (ages[:, 1] == 10))
        return np.column_stack([is_tried, np.full(len(ages), True)])

    # Both events are equally rare. The tries go on until one of the two sources has a delivery.
    escape_probability = 0.9 / (1 - 0.1 * 0.1) if escape else 0.0
    share_in_trap = 1 / (1 + escape_probability)
    expected = share_in_trap * 10 + (1 - share_in_trap) / 0.9 + 1 / 0.9
    assert problem.evaluator.score_roughly(policy).cost == approx(expected, rel=1e-5)


def test_the_bounds_on_a_mean_cost_hold_on_a_periodic_chain_and_not_on_unequal_classes():
    def bounds(transitions, costs):
        matrix = sparse.csr_array(transitions)
        return markov.mean_cost_bounds(matrix, np.array(costs), markov.closed_classes(matrix), 1e-4)

    low, high = bounds(np.eye(3)[[1, 2, 1]], [100.0, 1, 4])  # The first state is transient.
    assert 2.4995 < low <= 2.5 <= high < 2.5005
    assert bounds([[0, 0.5, 0.5], [0, 1, 0], [0, 0, 1]], [0.0, 1, 2]) is None
    assert bounds([[0.0, 1], [1, 0]], [0.0, 0]) == (0, 0)


def test_a_large_chain_that_mixes_slowly_has_its_closed_form(monkeypatch):
    monkeypatch.setattr(markov, "_MAX_FACTORED_STATES", 0)
    monkeypatch.setattr(markov, "_MAX_UPDATES", 10**6)  # Only Gauss-Seidel sweeps are this quick.
    ages = np.arange(12_000)
    grows = sparse.csr_array((np.full(len(ages), 0.995), (ages, np.minimum(ages + 1, ages[-1]))))
    resets = sparse.csr_array((np.full(len(ages), 0.005), (ages, 0 * ages)), shape=grows.shape)
    shares, error = markov.long_run(grows + resets, ages + 1.0)
    assert shares @ (ages + 1) == approx(200) and error < 1e-8


@pytest.mark.parametrize("max_factored", [0, 100])
def test_a_chain_enters_each_closed_class_with_its_probability(max_factored, monkeypatch):
    # Half of the runs linger in state 1 and then go either way. The others take a long corridor.
    monkeypatch.setattr(markov, "_MAX_FACTORED_STATES", max_factored)
    transitions = np.eye(90, k=1)
    transitions[0, [1, 2, 3]] = 0.5, 0, 0.5
    transitions[1, [1, 2, 89]] = 0.9, 0.05, 0.05
    transitions[2], transitions[89] = np.eye(90)[[2, 89]]
    shares, _ = markov.long_run(sparse.csr_array(transitions), np.ones(90))
    assert shares[[2, 89]] == approx([0.25, 0.75])


@pytest.mark.parametrize(
    ("source", "max_age", "average"),
    [(Source(weight=10_000), 215, 10141.92198), (Source(arrival=0.02), 660, 51.020327)],
)
def test_a_rarely_served_source_is_solved_in_a_few_sweeps(source, max_age, average, monkeypatch):
    monkeypatch.setattr(value_iteration, "sweep_limit", lambda states: 6)
    problem = Scheduling([Source(), source])
    best = solve(problem)
    assert (problem.max_age, best.average_penalty, best.converged) == (
        max_age,
        approx(average),
        True,
    )


def test_whether_max_age_was_the_default_survives_pickling_but_not_the_spec():
    problem = Scheduling([Source(loss=0.1)])
    given = Scheduling(**problem.spec)
    assert pickle.loads(pickle.dumps(problem)).max_age_is_default
    assert given == problem and not given.max_age_is_default


def test_a_damaged_policy_is_refused_when_it_is_made():
    layer = {"weight": np.ones((3, 5)), "bias": np.zeros(3), "activation": "identity"}
    with pytest.raises(InputError, match="an input for each feature"):
        SchedulingNetwork([layer], features=np.ones((2, 10, 2)), channels=1)
    with pytest.raises(InputError, match="each source needs a row"):
        IndexPolicy(np.ones((1, 10)), rows=[], scales=[], offsets=[], channels=1)
