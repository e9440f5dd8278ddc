"""`to_mdp` agrees with QuantEcon's solver, with the environment's steps, and with `solve`."""

import runpy

import gymnasium as gym
import numpy as np
import pytest
from scipy import sparse

import aoi_gym
from aoi_gym import InputError, MarkovSource, Scheduling, to_mdp

HARQ = {"model": "harq", "loss": 0.5, "decay": 0.5, "max_retries": 1, "cost": 0.3}
HARVESTER = {"model": "harvesting", "battery": 1, "harvest": 0.4, "loss": 0.1}
PROBLEMS = {
    "plain": Scheduling([{"loss": 0.3, "cost": 1}, {"penalty": "power:alpha=2"}], max_age=5),
    "arrivals": Scheduling([{"loss": 0.3, "arrival": 0.6, "cost": 0.5}, {"weight": 2}], max_age=4),
    "channels": Scheduling([{"loss": 0.4, "count": 2}, {"arrival": 0.5}], channels=2, max_age=3),
    "markov": Scheduling([HARQ, HARVESTER], max_age=3),
    "mixed": Scheduling(
        [HARQ, {"arrival": 0.5, "loss": 0.2}, {"cost": 0.5}], channels=2, max_age=2
    ),
}


@pytest.fixture(scope="module")
def discrete_dp():
    """QuantEcon's solver as plain Python, since compiling it takes longer than all these tests."""
    import numba

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(numba.config, "DISABLE_JIT", True)
        for decorator in ("guvectorize", "vectorize"):
            patch.setattr(numba, decorator, lambda *_, **__: lambda function: function)
        from quantecon.markov import DiscreteDP
    return DiscreteDP


def make_env(problem, **keywords):
    return gym.make("aoi_gym/Scheduling-v0", **problem.spec, **keywords)


@pytest.mark.parametrize("name", PROBLEMS)
def test_action_values_are_quantecons(name, discrete_dp):
    model, discount = to_mdp(PROBLEMS[name]), 0.97
    transitions = np.stack([matrix.toarray() for matrix in model.transitions], axis=1)
    solver = discrete_dp(-model.penalties, transitions, discount)

    values = solver.solve("policy_iteration").v
    expected = model.penalties - discount * transitions @ values
    assert model.action_values(discount) == pytest.approx(expected, rel=1e-9)

    choices = np.random.default_rng(0).integers(len(model.actions), size=len(model.start))
    expected = model.penalties - discount * transitions @ solver.evaluate_policy(choices)
    row_of = {row.tobytes(): number for number, row in enumerate(model.observations)}

    def policy(observation):
        return model.actions[choices[row_of[observation.tobytes()]]]

    for form in (choices, np.eye(len(model.actions))[choices], policy):
        assert model.action_values(discount, form) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_arrays_predict_the_environments_own_steps(name):
    model, count, rng = to_mdp(PROBLEMS[name]), 2000, np.random.default_rng(0)
    envs = gym.make_vec("aoi_gym/Scheduling-v0", count, **PROBLEMS[name].spec)
    row_of = {row.tobytes(): number for number, row in enumerate(model.observations)}
    size = len(row_of)

    def states_of(observations):
        return np.array([row_of[row.tobytes()] for row in observations])

    states = states_of(envs.reset(seed=0)[0])
    assert np.bincount(states, minlength=size) / count == pytest.approx(model.start, abs=0.04)
    pairs, next_states, penalties = [], [], []
    for _ in range(40):
        choices = rng.integers(len(model.actions), size=count)
        observations, _, _, _, info = envs.step(model.actions[choices])
        pairs.append(choices * size + states)
        next_states.append(states := states_of(observations))
        penalties.append(info["penalty"])
    pairs, next_states, penalties = map(np.concatenate, (pairs, next_states, penalties))

    probabilities = sparse.vstack(model.transitions).toarray()
    counts = np.zeros(probabilities.shape)
    np.add.at(counts, (pairs, next_states), 1)
    visits = counts.sum(axis=1)
    expected = visits[:, None] * probabilities
    assert (counts.sum(axis=0) + model.start).all(), "every listed state is reached"
    assert not counts[probabilities == 0].any()
    assert (abs(counts - expected) <= 5 * np.sqrt(expected) + 2).all()
    residuals = penalties - model.penalties.T.ravel()[pairs]
    assert (abs(np.bincount(pairs, residuals, len(visits))) <= 12 * np.sqrt(visits)).all()
    assert abs(residuals.mean()) < 0.02


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_discount_near_1_gives_the_optimal_average_penalty(name):
    problem, discount = PROBLEMS[name], 1 - 1e-7
    model, best = to_mdp(problem), aoi_gym.solve(problem)
    for policy in (None, best.policy):
        value = model.start @ model.action_values(discount, policy).min(axis=1)
        assert (1 - discount) * value == pytest.approx(best.average_penalty, rel=1e-5)


def test_a_slot_costs_the_new_age_and_the_send():
    model = to_mdp(Scheduling([{"loss": 0.25, "cost": 2, "weight": 4}], max_age=3))
    assert model.penalties.tolist() == [[7, 8], [8, 12], [8, 12]]
    assert model.action_values(0) == pytest.approx(model.penalties)


def test_each_recurrent_class_keeps_its_own_value():
    to_first, to_second = np.eye(3)[[1, 1, 2]], np.eye(3)[[2, 1, 2]]
    source = MarkovSource.from_matrices([to_first, to_second], [[0, 0, 3]] * 2)
    values = to_mdp(Scheduling([source])).action_values(0.99)
    assert values == pytest.approx(np.array([[297, 0], [0, 0], [300, 300]]), abs=1e-8)


def test_an_environment_gives_its_own_kind_of_action_and_its_wrappers():
    problem = PROBLEMS["plain"]
    env = make_env(problem, priorities=True)
    assert to_mdp(env).actions.tolist() == [[1, -1], [-1, 1], [-1, -1]]

    reversed_ages = gym.wrappers.TransformObservation(make_env(problem), np.flip, None)
    wrapped = to_mdp(reversed_ages).action_values(0.9, lambda a: a.argmax(), through_wrappers=True)
    assert wrapped == pytest.approx(to_mdp(problem).action_values(0.9, lambda a: a[::-1].argmax()))


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        ("TwoState", "needs a scheduling problem"),
        ("City", "too large"),
        (Scheduling([{"loss": 0.5, "arrival": 0.5, "count": 3}], max_age=90), "100,000,000"),
    ],
)
def test_a_link_or_a_large_problem_is_refused(problem, cause):
    with pytest.raises(InputError, match=cause):
        to_mdp(problem)


@pytest.mark.parametrize(
    ("discount", "policy", "cause"),
    [
        (1, None, "discount"),
        (0.9, lambda ages: np.random.randint(2), "random or has a memory"),
        (0.9, [0, 1, 2], "an action from 0 to 1"),
        (0.9, np.full((3, 2), 0.4), "sum to 1"),
    ],
)
def test_action_values_that_have_no_meaning_are_refused(discount, policy, cause):
    with pytest.raises(InputError, match=cause):
        to_mdp(Scheduling([{"loss": 0.5}], max_age=3)).action_values(discount, policy)


def test_the_example_draws_an_error_that_falls(root, here):
    errors = runpy.run_path(str(root / "examples/q_error.py"))["main"](steps=400, checks=2)
    assert errors[-1] < errors[0]
    assert (here / "q_error.png").stat().st_size > 10_000
