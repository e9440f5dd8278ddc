"""Markov sources as users meet them: their errors, files, environments and policies."""

import json
import pickle
from collections import Counter

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx
from scipy import sparse

import aoi_agents
from aoi_agents.references.table import REFERENCES
from aoi_gym import (
    InputError,
    MarkovSource,
    Scheduling,
    Source,
    evaluate,
    load_policy,
    save_policy,
    simulate,
    solve,
    task,
)
from aoi_gym.agent_api import MarkovNetwork, PriorityPolicy, source_from_counts
from aoi_gym.scheduling import limits

pytestmark = pytest.mark.filterwarnings("ignore:the optimum gives up")

ANY = "aoi_gym/Scheduling-v0"
HARQ = {"model": "harq", "loss": 0.6, "decay": 0.4, "max_retries": 2}


def sensor_step(state, action):
    age, charge = state
    sends = action == 1 and charge > 0
    new_age = 1 if sends else min(age + 1, 6)
    for harvested, probability in ((1, 0.3), (0, 0.7)):
        yield probability, (new_age, min(charge - sends + harvested, 2)), new_age


SENSOR = MarkovSource(sensor_step, start=(1, 0), names=("age", "charge"))
MIXED = Scheduling([SENSOR, Source(loss=0.2, arrival=0.5), HARQ, Source(weight=2)], max_age=4)


def test_the_states_are_the_reachable_ones_in_sorted_order():
    def step(state, action):
        yield 0.0, "never reached", -1
        yield 1.0, [(state[0] + 2) % 6, -0.5], 0

    assert MarkovSource(step, (4, 7)).states.tolist() == [[0, -0.5], [2, -0.5], [4, -0.5], [4, 7]]
    every_row = MarkovSource.from_matrices([sparse.eye_array(3), np.eye(3)], np.ones((2, 3)), 1)
    assert every_row.states.tolist() == [[0], [1], [2]]
    env = gym.make(ANY, sources=[every_row])
    assert env.reset(seed=0)[0].tolist() == [1]


def test_the_spaces_hold_each_state_side_by_side_and_never_have_equal_bounds():
    env = gym.make(ANY, problem=MIXED)
    assert env.observation_space.low.tolist() == [1, 0, 1, 0, 1, 0, 1]
    assert env.observation_space.high.tolist() == [6, 2, 4, 1, 4, 2, 4]
    assert env.action_space.n == 6
    constant = MarkovSource(lambda state, action: [(1, state, 0)], (0, 1e30))
    space = gym.make(ANY, sources=[constant]).observation_space
    assert (space.low < space.high).all()


def test_a_source_takes_its_highest_priority_and_the_highest_sources_get_the_channels():
    layout = Scheduling([HARQ, {}, HARQ], channels=2, max_age=3).system.action_layout
    priorities = [[1, 3, 2, 2, 2], [5, 5, -1, 0, 0], [1, 1, 1, 0, 2], [-1, -2, 0, 0, -3]]
    actions = layout.source_actions(layout.decide(priorities, 4))
    assert actions.tolist() == [[2, 1, 0], [1, 0, 0], [1, 0, 2], [0, 0, 0]]
    assert layout.source_actions(layout.decide([1, 4, 5], 3)).tolist() == [
        [2, 0, 0],
        [0, 0, 2],
        [0, 0, 0],
    ]


def many_outcomes(state, action):
    for outcome in range(11):
        yield (outcome + 1) / 66, outcome % 3, outcome + 20 * action


@pytest.mark.parametrize("count", [None, 50])
def test_a_step_pays_the_penalty_that_was_drawn_with_the_probabilities_of_step(count):
    problem = Scheduling([SENSOR, MarkovSource(many_outcomes, 0)])
    simulator, seen = problem.dynamics.start(np.random.default_rng(0), count, 1), Counter()
    for _ in range(10_000 // (count or 1)):
        info = simulator.step(np.tile([False, True], (count, 1)) if count else [False, True])
        penalties, states = np.atleast_2d(info["penalties"], simulator.observations())
        assert (penalties.sum(axis=1) == info["penalty"]).all()
        assert (penalties[:, 0] == states[:, 0]).all()
        seen.update(zip(states[:, 2].tolist(), penalties[:, 1].tolist(), strict=True))
    expected = {(state, penalty): p for p, state, penalty in many_outcomes(0, 1)}
    assert {key: times / 10_000 for key, times in seen.items()} == approx(expected, abs=0.012)


def test_a_simulation_agrees_with_the_exact_score():
    policy = solve(MIXED).policy
    run = simulate(MIXED, policy, 3000)
    assert run.average_penalty == approx(evaluate(MIXED, policy).average_penalty, rel=0.03)
    assert run.ages.shape == (3001, 4) and run.ages.min() == 1


def test_a_plain_source_among_markov_ones_starts_ready_with_its_arrival_probability():
    observations, _ = gym.make_vec(ANY, 2000, problem=MIXED).reset(seed=0)
    assert observations[:, 3].mean() == approx(0.5, abs=0.04)


def test_an_environment_renders_whatever_its_components_are_called():
    odd = MarkovSource(lambda x, action: [(1, -x, 1)], 1, names=[r"$\nonsense$"])
    env = gym.make(ANY, sources=[odd, SENSOR], render_mode="rgb_array")
    env.reset(seed=0)
    empty = env.render()
    env.step(0)
    assert env.render().shape == empty.shape and (env.render() != empty).any()


def test_a_problem_is_saved_and_pickled_as_data_with_each_table_once(tmp_path):
    coded = HARQ | {"penalty": lambda age: age**2}
    problem = Scheduling([SENSOR, {"loss": 0.1}, SENSOR, SENSOR, HARQ, coded], 2, 5)
    problem.save(tmp_path / "problem.json")
    entries = json.loads((tmp_path / "problem.json").read_text())["sources"]
    assert entries[1:4] == [{"loss": 0.1}, {"same_as": 0, "count": 2}, HARQ]
    loaded = Scheduling.load(tmp_path / "problem.json")
    assert loaded == problem == Scheduling(**problem.spec) and loaded.sources[3] == SENSOR
    assert pickle.loads(pickle.dumps(MIXED)) == MIXED != problem


def test_a_built_in_source_is_read_from_toml_and_follows_the_problems_max_age(tmp_path):
    (tmp_path / "a.toml").write_text(
        'max_age = 5\n[[sources]]\nmodel = "random-walk"\nmove = 1\ncount = 2\n'
    )
    sources = Scheduling.load(tmp_path / "a.toml").sources
    assert [source.states.max() for source in sources] == [5, 5]
    assert Scheduling(sources, max_age=9).sources[0].states.max() == 9
    assert Scheduling(sources).sources[0].states.max() == 5


def test_each_kind_of_stored_policy_survives_its_file(tmp_path):
    known, rng = MIXED.known_to_agents(), np.random.default_rng(0)
    space, structures = known["state_space"], known["structures"]
    actions = [structure.actions for structure in structures]
    layer = {"weight": rng.normal(size=(6, 7)), "bias": np.zeros(6), "activation": "identity"}
    network = MarkovNetwork.of(space, actions, 1, [layer], [one.states for one in structures])
    observations = MIXED.evaluator.example_observations(200, 1)
    assert (network(observations) == (observations @ layer["weight"].T).argmax(axis=1)).all()
    for policy in (network, solve(MIXED).policy, aoi_agents.lagrangian(MIXED)):
        save_policy(policy, tmp_path / "policy.json")
        assert (load_policy(tmp_path / "policy.json")(observations) == policy(observations)).all()
    save_policy(lambda rows: network(np.atleast_2d(rows)), tmp_path / "table.json", MIXED)
    assert (load_policy(tmp_path / "table.json")(observations) == network(observations)).all()


def test_a_stored_policy_refuses_what_is_not_a_state_and_another_problem():
    policy = aoi_agents.myopic(Scheduling([SENSOR] * 2))
    with pytest.raises(InputError, match=r"\(2.5, 0\) is not a state of source 1"):
        policy(np.array([[1, 0, 2.5, 0]]))
    with pytest.raises(InputError, match="for Markov sources"):
        evaluate("Pair", policy)
    with pytest.raises(InputError, match="other states or actions"):
        evaluate("Harq", policy)


@pytest.mark.parametrize("unit", [1, 1e-15])
def test_nearly_equal_priorities_are_tied_and_the_first_source_wins(unit):
    space = Scheduling([MarkovSource(lambda x, action: [(1, 0, 0)], 0)] * 3).system.state_space

    def choice(*priorities):
        policy = PriorityPolicy.of(space, 1, [np.array([[unit * one]]) for one in priorities])
        return policy(np.zeros((1, 3)))[0]

    assert (choice(0, 1, 1 + 1e-10), choice(0, 1, 1 + 1e-8), choice(-1, 1e-10, 0)) == (1, 2, 3)


def test_an_agent_is_told_no_probability_and_can_plan_on_what_it_counts():
    unlike = Scheduling([HARQ, HARQ | {"loss": 0.3}], max_age=8)
    first, second = unlike.known_to_agents()["structures"]
    assert first is second

    known, rng = MIXED.known_to_agents(), np.random.default_rng(0)
    space, layout, structures = known["state_space"], known["action_layout"], known["structures"]
    simulator = MIXED.dynamics.start(rng, 500, 1)
    counts = [np.full(len(structure.penalties), 0.1) for structure in structures]
    for _ in range(100):
        states, picks = (
            space.numbers(simulator.observations()),
            layout.decide(rng.integers(6, size=500), 500),
        )
        penalties = simulator.step(picks)["penalties"]
        slots = (
            states,
            layout.source_actions(picks),
            space.numbers(simulator.observations()),
            penalties,
        )
        for source, structure in enumerate(structures):
            np.add.at(counts[source], structure.find_outcomes(*(x[:, source] for x in slots)), 1)
    estimate = Scheduling(map(source_from_counts, structures, counts))
    assert solve(estimate).average_penalty == approx(solve(MIXED).average_penalty, rel=0.02)
    assert evaluate(MIXED, solve(estimate).policy).gap < 0.005


def test_each_reference_says_why_it_does_not_fit():
    def unfit(name):
        problem = task(name)
        reasons = {key: one.why_unfit(problem) for key, one in REFERENCES.items()}
        return {key: why for key, why in reasons.items() if why and "waits" not in why}

    assert unfit("Harq").keys() == {"whittle", "max-weight"}
    assert "two actions, not 3" in unfit("Harq")["whittle"]
    assert unfit("Tracking").keys() == {"max-age", "max-weight"}
    assert unfit("Medley").keys() == {"whittle", "max-age", "max-weight", "oracle"}


def test_the_simple_references_take_action_1_and_skip_a_plain_source_that_is_not_ready():
    observation = np.array([[1, 0, 4, 0, 3, 1, 2]])  # The oldest source is not ready.
    assert aoi_agents.max_age(MIXED)(observation).tolist() == [2]
    in_turn = aoi_agents.round_robin(MIXED)
    assert [in_turn(observation)[0] for _ in range(4)] == [0, 2, 4, 0]
    choices = aoi_agents.randomised(MIXED)(observation.repeat(3000, axis=0))
    assert np.bincount(choices) / 3000 == approx([1 / 3, 0, 1 / 3, 0, 1 / 3], abs=0.04)


def failing_at_2(*outcomes):
    """Return a step function that is sound except in the state 2 with action 1."""

    def step(state, action):
        if (state, action) != (2, 1):
            return [(1, min(state + 1, 3), 0)]
        return outcomes or 1 / 0

    return step


@pytest.mark.parametrize(
    ("outcomes", "message"),
    [
        ([(0.5, 0, 0), (0.4, 1, 0)], "the probabilities sum to 0.9"),
        ([(1.5, 0, 0), (-0.5, 1, 0)], "a probability is -0.5"),
        ([(np.nan, 0, 0)], "a probability is nan"),
        ([(1, 0, -1)], "the penalty is -1.* subtract each from their maximum"),
        ([(1, 0, np.inf)], "the penalty is inf"),
        ([(1, (0, 0), 0)], "the next state .* same length"),
        ([(1, "full", 0)], "the state 'full' is not a number"),
        ([(1, np.nan, 0)], "the state nan is not a number"),
        ([(1, 0)], r"step gave \(1, 0\)"),
        ([], "step raised ZeroDivisionError"),
    ],
)
def test_a_bad_outcome_is_named_with_its_state_and_action(outcomes, message):
    with pytest.raises(InputError, match=f"in the state 2 with action 1, {message}"):
        MarkovSource(failing_at_2(*outcomes), 0)


def test_states_that_float32_cannot_tell_apart_are_refused():
    with pytest.raises(
        InputError, match=r"state 0.1 with action 1.* 0.100000001 .*float32 as 0.1,"
    ):
        MarkovSource(lambda state, action: [(1, 0.100000001 if action else 0.1, 0)], 0.1)


@pytest.mark.parametrize("grow", [lambda age: age + 1, lambda age: 2 * age])
def test_a_state_space_that_never_ends_is_refused_with_the_component_that_grows(grow, monkeypatch):
    monkeypatch.setattr(limits, "MAX_EXPLORED_STATES", 2000)

    def step(state, action):
        yield 1, ((state[0] + action) % 50, grow(state[1])), 0

    with pytest.raises(InputError, match=r"past the limit.* 'age', keeps growing"):
        MarkovSource(step, (0, 1), names=["phase", "age"])


@pytest.mark.parametrize(
    ("transitions", "penalties", "message"),
    [
        ([np.eye(2), [[1, 0], [0.5, 0.4]]], np.ones((2, 2)), "state 1 with action 1, .*sum to 0.9"),
        ([np.eye(2)] * 2, [[0, -2], [0, 0]], "state 1 with action 0, .*their maximum"),
        ([np.eye(2), np.eye(3)], np.ones((2, 2)), r"action 1 have the shape \(3, 3\)"),
        ([np.eye(3)] * 2, np.ones((3, 2)), r"penalties must have the shape \(2, 3\)"),
        ([np.eye(2)], np.ones((1, 2)), "actions must be .*at least 2"),
        (None, None, r"\[action\]\[state\]\[next state\]"),
    ],
)
def test_bad_matrices_are_refused(transitions, penalties, message):
    with pytest.raises(InputError, match=message):
        MarkovSource.from_matrices(transitions, penalties)


TABLES = Scheduling([SENSOR]).spec["sources"][0]
CHANNEL = {"model": "markov-channel", "losses": [0, 1]}


@pytest.mark.parametrize(
    ("sources", "max_age", "message"),
    [
        ([HARQ], None, "source 0 .*harq needs the problem's max_age"),
        ([SENSOR, {}], None, "source 1 .*needs the problem's max_age"),
        ([{"model": "bufferd"}], 5, "did you mean 'buffered'"),
        ([{"model": "buffered"}], 5, "needs the key 'arrival'"),
        ([HARQ | {"arrival": 1}], 5, "unknown key of the model harq"),
        ([{}, HARQ | {"decay": 2}], 5, "source 1 .*decay must be"),
        ([CHANNEL | {"transitions": [[1]]}], 5, "a row for each of losses"),
        ([CHANNEL | {"transitions": [[1, 0], [1, 1]]}], 5, "row 1 of transitions sums to 2"),
        ([HARQ | {"penalty": "exp:alpha=9"}], 99, "the penalty is .*lower max_age"),
        ([TABLES | {"starts": [99]}], None, "must be below 18"),
        ([TABLES | {"penalties": [1]}], None, "an entry for each outcome"),
        ([{"same_as": 0}], None, "same_as must be"),
    ],
)
def test_a_bad_entry_names_the_source_and_the_key(sources, max_age, message):
    with pytest.raises(InputError, match=message):
        Scheduling(sources, max_age=max_age)


def test_a_step_that_draws_its_outcome_is_refused():
    rng = np.random.default_rng(0)

    def step(age, action):
        yield 1.0, 1 if action and rng.random() < 0.9 else min(age + 1, 6), age

    with pytest.raises(InputError, match=r"with action 1, step gave different outcomes"):
        MarkovSource(step, start=1)
    shuffled = MarkovSource(lambda *_: rng.permutation([(0.5, 0, 1), (0.5, 1, 2)]).tolist(), 0)
    assert len(shuffled.states) == 2
