"""The logged values and the random streams of an agent's environment and of its copies."""

import copy
import multiprocessing
import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
from pytest import approx

from aoi_agents import TrainingEnv
from aoi_agents.budget import StepBudget
from aoi_gym import InputError, task

needs_fork = pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot fork")
pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork")


def env_and_budget(steps=1000, name="LogNormal", spool=None, track="blind"):
    budget = StepBudget(steps, spool=spool)
    return TrainingEnv(task(name), steps, 3, track, ledger=budget), budget


def take_steps(env, count):
    """Reset without a seed, and return the times that some steps take."""
    env.reset()
    return [env.step(np.zeros(1))[4]["elapsed"] for _ in range(count)]


def in_a_forked_process(function):
    process = multiprocessing.get_context("fork").Process(target=function)
    process.start()
    process.join()
    assert process.exitcode == 0


def test_a_value_is_logged_at_the_steps_of_all_copies_together():
    env, budget = env_and_budget(track="priced")
    env.log("gain", 1)
    other = copy.deepcopy(env)
    take_steps(other, 3)
    other.log("gain", np.float32(9))
    env.log("gain", np.array([2.0]))
    env.batch(10).step(np.zeros(10))
    env.log("gain", torch.tensor(2.5, requires_grad=True))
    assert budget.logged() == {"gain": [(0, 1.0), (3, 2.0), (13, 2.5)]}


@needs_fork
def test_steps_and_values_of_other_processes_are_logged_in_order(tmp_path):
    env, budget = env_and_budget(spool=tmp_path / "spool")

    def work():
        take_steps(env, 5)
        env.log("gain", 7)

    in_a_forked_process(work)
    in_a_forked_process(work)
    env.log("loss", 1)
    assert budget.logged()["gain"] == [(5, 7), (10, 7)]
    assert budget.logged()["loss"] == [(10, 1)]


def test_a_long_series_is_thinned_evenly_and_keeps_both_ends():
    env, budget = env_and_budget(10**6)
    for steps in range(1, 10_001):
        budget.steps = steps
        env.log("gain", -steps)
    steps, values = np.transpose(budget.logged()["gain"])
    assert 250 <= len(steps) <= 500 and (steps[0], steps[-1]) == (1, 10_000)
    assert np.array_equal(values, -steps) and np.diff(steps).max() <= 40


def test_the_learned_price_is_logged_unless_the_agent_logs_its_own():
    env, budget = env_and_budget(10_000, "Exponential")
    batch = env.batch(10)
    while env.steps_left:
        batch.step(np.zeros(10))
    prices = budget.logged()["price"]
    assert len(prices) == 101 and prices[-1] == (10_000, approx(2, rel=0.05))  # zero-wait's age
    env.log("price", 5)
    assert budget.logged()["price"] == [(10_000, 5)]


def test_logged_values_survive_a_checkpoint():
    (env, before), (resumed, after) = env_and_budget(), env_and_budget()
    take_steps(env, 20)
    env.log("gain", 1)
    resumed.resume(pickle.loads(pickle.dumps(env.checkpoint())))
    assert after.logged() == before.logged()
    take_steps(resumed, 1)
    resumed.log("gain", 2)
    assert after.logged()["gain"] == [(20, 1), (21, 2)]


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        (1.5, "gain", "name must be one line"),
        ("", 1, "name must be one line"),
        ("a\nb", 1, "name must be one line"),
        ("a" * 101, 1, "name must be one line"),
        ("gap", 1, "reserved"),
        ("gain", "1", "one number"),
        ("gain", None, "one number"),
        ("gain", np.ones(2), "one number"),
        ("gain", torch.ones(2), "one number"),
    ],
)
def test_a_bad_name_or_value_is_refused(name, value, message):
    with pytest.raises(InputError, match=message):
        env_and_budget()[0].log(name, value)


def test_a_value_that_is_not_finite_is_left_out_and_names_are_limited():
    env, budget = env_and_budget()
    with pytest.warns(UserWarning, match="'loss' is not logged, since it is nan"):
        env.log("loss", np.nan)
    assert budget.logged() == {}
    with pytest.raises(InputError, match="'loss 100' is one more"):
        for number in range(101):
            env.log(f"loss {number}", 1)


@pytest.mark.parametrize("name", ["LogNormal", "Lossy"])
@pytest.mark.parametrize("is_reset_first", [False, True])
def test_unseeded_copies_draw_delays_of_their_own_and_the_run_repeats(name, is_reset_first):
    def delays():
        env, _ = env_and_budget(name=name)
        if is_reset_first:
            env.reset()
        stored = pickle.dumps(env)
        copies = [copy.copy(env), copy.deepcopy(env), pickle.loads(stored), pickle.loads(stored)]
        return [delay for one in [*copies, env] for delay in take_steps(one, 3)]

    assert delays() == delays() and len(set(delays())) == 15


def test_copies_with_the_same_seed_draw_the_same_delays():
    env, _ = env_and_budget()
    assert copy.deepcopy(env).reset(seed=4)[0] == env.reset(seed=4)[0]


@needs_fork
def test_copies_in_other_processes_draw_delays_of_their_own(tmp_path):
    env, budget = env_and_budget(spool=tmp_path / "spool")
    work = "env.log(str(env.reset()[0]), 0); env.log(str(env.batch(1).observations[0]), 0)"
    for _ in range(2):
        in_a_forked_process(lambda: exec(work, {"env": env}))
    load = "import pickle, sys; env = pickle.load(sys.stdin.buffer); "
    subprocess.run([sys.executable, "-c", load + work], input=pickle.dumps(env), check=True)
    exec(work, {"env": env})
    assert len(budget.logged()) == 8
