"""The optimum, the bound and the indices of Markov sources, against values from elsewhere."""

import itertools
import json
from functools import partial, reduce
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy import sparse
from scipy.linalg import block_diag
from scipy.optimize import linprog

import aoi_agents
from aoi_gym import InputError, MarkovSource, Scheduling, Source, evaluate, solve, task
from aoi_gym.interfaces.solver import watching_progress
from aoi_gym.problems.solving import cached_solution
from aoi_gym.scheduling.markov import joint
from aoi_gym.scheduling.markov.relaxation import MarkovRelaxation
from aoi_gym.scheduling.plain.relaxation import PlainRelaxation

DATA = Path(__file__).parents[1] / "data"
OPTIMA = json.loads((DATA / "markov_optima.json").read_text())
ARMS = json.loads((DATA / "whittle_indices.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore:the optimum gives up", "ignore:the policy starves")


@pytest.mark.parametrize("row", OPTIMA, ids=lambda row: row["task"])
def test_the_optimum_and_the_bound_are_another_solvers(row):
    problem = Scheduling(**row["problem"])
    best = cached_solution(problem)
    assert row["task"] is None or problem == task(row["task"])
    assert best.exact == ("average_penalty" in row) and best.converged
    assert best.bound == approx(row["bound"], rel=1e-7)
    assert best.average_penalty == approx(row.get("average_penalty", row["bound"]), rel=1e-7)


@pytest.mark.parametrize(
    ("name", "lagrangian", "myopic"), [("Harq", 0.0079, 0.064), ("Incorrect", 0.0049, 0.0022)]
)
def test_the_reference_policies_have_the_gaps_of_another_implementation(name, lagrangian, myopic):
    problem = task(name)
    assert evaluate(problem, aoi_agents.lagrangian(problem)).gap == approx(lagrangian, rel=0.02)
    assert evaluate(problem, aoi_agents.myopic(problem)).gap == approx(myopic, rel=0.02)


def random_arm(rng, actions=None):
    """Most rows lead to one or two states, so cycles and several recurrent classes are common."""
    size, actions = rng.integers(1, 5), actions or rng.integers(2, 4)
    transitions = np.zeros((actions, size, size))
    for row in transitions.reshape(-1, size):
        shares = [[1.0], [1.0], [0.5, 0.5], [0.9, 0.1]][rng.integers(4)]
        np.add.at(row, rng.integers(size, size=len(shares)), shares)
    if rng.random() < 0.4:
        transitions[:, -1] = np.eye(size)[-1]  # Nothing leaves the last state.
    return transitions, rng.integers(0, 6, (actions, size)).astype(float)


def multichain_equations(transitions):
    """Puterman's section 9.3, in the long-run shares and the transient visits of each action."""
    stays = np.hstack([np.eye(transitions.shape[1])] * len(transitions))
    flows = stays - np.hstack(transitions.transpose(0, 2, 1))
    start = np.eye(2 * len(stays))[len(stays)]
    return np.block([[flows, 0 * flows], [stays, flows]]), start


def naive_optimum(arms, channels):
    choices = itertools.product(*(range(len(penalties)) for _, penalties in arms))
    transitions, costs = [], []
    for choice in (choice for choice in choices if np.count_nonzero(choice) <= channels):
        chosen = [
            (arm[0][action], arm[1][action]) for arm, action in zip(arms, choice, strict=True)
        ]
        transitions.append(reduce(np.kron, [matrix for matrix, _ in chosen]))
        costs.append(reduce(np.add.outer, [penalties for _, penalties in chosen]).ravel())
    equations, start = multichain_equations(np.array(transitions))
    return linprog(np.append(costs, np.zeros_like(costs)), A_eq=equations, b_eq=start).fun


def naive_bound(arms, channels):
    equations, starts = zip(*(multichain_equations(matrices) for matrices, _ in arms), strict=True)
    costs = np.concatenate([np.append(own, 0 * own) for _, own in arms])
    sends = np.concatenate([np.append(np.indices(own.shape)[0] > 0, 0 * own) for _, own in arms])
    return linprog(costs, [sends], [channels], block_diag(*equations), np.concatenate(starts)).fun


def random_problem(seed):
    rng = np.random.default_rng(seed)
    arms, channels = [random_arm(rng) for _ in range(rng.integers(1, 4))], int(rng.integers(1, 3))
    return arms, Scheduling([MarkovSource.from_matrices(*arm) for arm in arms], channels)


@pytest.mark.parametrize("seed", range(40))
def test_a_random_problem_has_the_optimum_and_the_bound_of_its_linear_programmes(seed):
    arms, problem = random_problem(seed)
    best, expected = solve(problem), naive_optimum(arms, problem.channels)
    assert best.exact and best.converged
    assert best.average_penalty == approx(expected, rel=1e-7, abs=1e-9)
    assert best.bound == approx(naive_bound(arms, problem.channels), rel=1e-7, abs=1e-9)
    assert problem.evaluator.score(best.policy.picks).cost == approx(expected, rel=1e-7, abs=1e-9)

    # Any policy's regrets average to its distance from the optimum, and from the bound.
    system, rng = problem.system, np.random.default_rng(seed)
    weights = rng.normal(size=(system.size, system.action_layout.width))
    value = problem.evaluator.score(lambda x: system.action_layout.highest(np.sin(x @ weights + 1)))
    observations, picks, shares = value.occupancy
    relaxed = MarkovRelaxation(system).regrets(system.state_space.numbers(observations), picks)
    assert shares @ best.regrets(observations, picks) == approx(value.cost - expected, abs=1e-6)
    assert shares @ relaxed == approx(value.cost - best.bound, abs=1e-6)


def blinker(start):
    """It pays 1 in every other slot, unless it is served then."""
    return MarkovSource(lambda on, action: [(1, 1 - on, on * (1 - action))], start)


def test_the_optimum_of_periodic_sources_depends_on_their_phases():
    assert solve(Scheduling([blinker(0), blinker(1)])).average_penalty == 0
    assert solve(Scheduling([blinker(0), blinker(0)])).average_penalty == approx(0.5)


def test_a_costly_move_to_a_slightly_better_class_is_made():
    def step(state, action):
        if state == 0:
            yield (1, 1, 1e6) if action else (1, 0, 1)
        else:
            yield 1, 1, 0.999

    problem = Scheduling([MarkovSource(step, 0)] * 2)
    best = solve(problem)
    assert best.average_penalty == approx(1.998, rel=1e-9)
    assert evaluate(problem, best.policy).gap == approx(0, abs=1e-9)


def test_a_tempting_move_to_a_slightly_worse_class_is_not_made():
    tempted = MarkovSource.from_matrices([np.eye(2), [[0, 1], [0, 1]]], [[1, 1.001], [0, 1.001]])
    problem = Scheduling([tempted] * 2)
    assert evaluate(problem, solve(problem).policy).average_penalty == approx(2)


FORK = MarkovSource.from_matrices([[[0, 0.25, 0.75], [0, 1, 0], [0, 0, 1]]] * 2, [[0, 1, 5]] * 2)


def test_without_policy_iteration_only_the_reachable_states_must_agree(monkeypatch):
    monkeypatch.setattr(joint, "_MAX_EXPLICIT_STATES", 0)
    in_phase = solve(Scheduling([blinker(0), blinker(0)]))
    assert (in_phase.exact, in_phase.average_penalty) == (True, approx(0.5))
    with pytest.warns(UserWarning, match="recurrent classes with different averages"):
        forked = solve(Scheduling([FORK, blinker(0)]))
    assert (forked.exact, forked.average_penalty) == (False, approx(4))


def test_a_score_from_regrets_has_a_warning_where_chance_picks_the_class():
    assert "recurrent classes" in Scheduling([FORK] * 2).solver.solve().why_regret_misleads()
    assert Scheduling([blinker(0)] * 2).solver.solve().why_regret_misleads() is None


def test_a_long_corridor_is_followed_to_its_own_class():
    def step(state, action):  # Half the runs end in -1 or -2, and the others at 300.
        if state == 0:
            return [(0.5, -3, 0), (0.5, 1, 0)]
        if state == -3:
            return [(0.98, -3, 0), (0.01, -1, 0), (0.01, 300, 0)]
        return [(1, min(state + 1, 300), 0)] if state > 0 else [(1, -1, 8)]

    problem = Scheduling([MarkovSource(step, 0)])
    assert solve(problem).average_penalty == approx(2)
    value = problem.evaluator.score(solve(problem).policy.picks)
    assert sorted(value.recurrent_classes) == [approx((0.25, 8)), approx((0.75, 0))]


def test_a_source_that_mixes_slowly_is_solved_in_full():
    sticky = [[1 - 1e-7, 1e-7], [3e-7, 1 - 3e-7]]
    source = MarkovSource.from_matrices([sticky] * 2, [[1, 9], [2, 5]])
    best = solve(Scheduling([source] * 2))
    # Each is in its bad state for a quarter of the time, and serving one that is saves 4.
    assert best.converged and best.average_penalty == approx(2 * 3 - 4 * (1 - 0.75**2), rel=1e-7)


def test_scattered_transitions_are_solved_without_factors_as_well_as_with_them():
    rng, size = np.random.default_rng(0), 600
    entries = np.arange(size).repeat(4)
    matrices = [
        sparse.coo_array((np.full(4 * size, 0.25), (entries, rng.integers(size, size=4 * size))))
        for _ in range(2)
    ]
    penalties, values = rng.uniform(size=(2, size)), np.zeros(size)
    for _ in range(100):
        values, earlier = np.min(penalties + [matrix @ values for matrix in matrices], 0), values
    best = solve(Scheduling([MarkovSource.from_matrices(matrices, penalties)]))
    assert best.average_penalty == approx(values[0] - earlier[0], rel=1e-9)


def as_markov(source, max_age):
    def step(age, action):
        success = (1 - source.loss) * action
        for probability, new_age in ((success, 1), (1 - success, min(age + 1, max_age))):
            penalty = source.weight * source.penalty.rate(np.float64(new_age))
            yield probability, new_age, penalty + source.cost * action

    return MarkovSource(step, 1, names=["age"])


PLAIN = [
    Source(),
    Source(weight=3, loss=0.4, cost=2),
    Source("deadline:limit=4", loss=0.05),
    Source("stair:alpha=0.3"),
    Source("exp:alpha=1", loss=0.1),
    Source("power:alpha=2", weight=1e-12, loss=0.5),
    Source(loss=0.01, cost=1000),
]


@pytest.mark.parametrize("source", PLAIN, ids=str)
def test_a_plain_source_as_a_markov_source_has_the_closed_forms(source):
    sources = [source, Source(weight=source.weight, loss=0.2)]
    plain = Scheduling(sources, max_age=30)
    markov = Scheduling([as_markov(one, 30) for one in sources])
    close = partial(approx, rel=1e-7, abs=1e-9 * source.weight)
    indices = PlainRelaxation(plain.system).indices(np.arange(1, 31)[:, None])[:, 0]
    assert markov.sources[0].whittle_indices() == close(indices)
    expected, best = solve(plain), solve(markov)
    assert (best.average_penalty, best.bound) == close((expected.average_penalty, expected.bound))
    scores = [one.evaluator.score(aoi_agents.lagrangian(one).picks).cost for one in (plain, markov)]
    assert scores[1] == close(scores[0])


@pytest.mark.parametrize("arm", ARMS, ids=lambda arm: arm["name"])
def test_whittle_indices_are_another_solvers(arm):
    source = MarkovSource.from_matrices(arm["transitions"], arm["penalties"])
    if arm["indices"]:
        assert source.whittle_indices() == approx(arm["indices"], abs=1e-6)
        return
    with pytest.raises(InputError, match="not indexable: in the state 0"):
        source.whittle_indices()
    with pytest.raises(InputError, match=r"source 0 .* not indexable.* use lagrangian"):
        aoi_agents.whittle(Scheduling([source] * 2))


def test_an_index_is_infinite_where_one_send_decides_the_class():
    repair = MarkovSource.from_matrices([np.eye(2), [[0, 1], [0, 1]]], [[3, 1], [3, 1]])
    assert repair.whittle_indices().tolist() == [np.inf, 0]
    problem = Scheduling([repair] * 2)
    assert evaluate(problem, aoi_agents.whittle(problem)).average_penalty == approx(2)


def test_a_source_that_is_given_up_only_for_max_age_is_named():
    costly = {"model": "aoii", "values": 9, "change": 0.5, "cost": 100}
    with pytest.warns(UserWarning, match="gives up source 1 .*max_age=5"):
        solve(Scheduling([{}, costly], max_age=5))
    assert solve(Scheduling([{}, costly | {"penalty": "deadline:limit=2"}], max_age=5)).notes == ()


def test_max_age_is_not_blamed_if_a_source_that_is_never_served_stays_young():
    recovers = {"model": "aoii", "values": 2, "change": 0.4, "cost": 1000}
    best = solve(Scheduling([recovers], max_age=60))
    assert best.notes == () and best.average_penalty == approx(0.5 / 0.4)


@pytest.mark.parametrize("unit", [1, 1e9])
def test_myopic_waits_if_the_penalty_depends_only_on_the_state(unit):
    rng = np.random.default_rng(0)
    penalties = [unit * rng.random(20)] * 2
    arm = MarkovSource.from_matrices(rng.dirichlet(np.ones(20), (2, 20)), penalties)
    assert set(aoi_agents.myopic(Scheduling([arm]))(arm.states)) == {1}


@pytest.mark.parametrize(("sizes", "max_entries"), [((10, 12, 9), 10**7), ((3, 4, 2), 0)])
def test_matrices_that_are_not_repeated_give_the_same_action_values(
    sizes, max_entries, monkeypatch
):
    monkeypatch.setattr(joint, "_MAX_REPEATED_ENTRIES", max_entries)
    monkeypatch.delattr(sparse, "kron")
    rng = np.random.default_rng(0)
    arms = [(rng.dirichlet(np.ones(size), (2, size)), rng.random((2, size))) for size in sizes]
    system = Scheduling([MarkovSource.from_matrices(*arm) for arm in arms], channels=3).system
    values = rng.random(system.joint_size)
    for code, action_values in joint.Bellman(system).action_values(values):
        chosen = list(zip(arms, np.unravel_index(code, (2, 2, 2)), strict=True))
        matrix = reduce(np.kron, [arm[0][action] for arm, action in chosen])
        costs = reduce(np.add.outer, [arm[1][action] for arm, action in chosen])
        assert action_values == approx(costs.ravel() + matrix @ values)


def test_a_policy_that_starves_a_source_gets_a_note():
    problem = task("Harq")
    assert "starves source 1" in evaluate(problem, lambda observation: 0).notes[0]
    assert evaluate(problem, aoi_agents.max_age(problem)).notes == ()


def test_neglecting_a_source_gets_no_note_if_it_costs_next_to_nothing():
    helps = MarkovSource(lambda state, action: [(1, 0, 2 - 1e-3 * action)], 0)
    assert evaluate(Scheduling([helps] * 2, channels=2), lambda _: [1.0, -1.0]).notes == ()


def test_a_solver_reports_its_progress_only_while_it_is_watched():
    lines = []
    with watching_progress(lines.append):
        solve("Harq")
    count = len(lines)
    solve("Harq")
    assert len(lines) == count and "value iteration on" in lines[-1]
