"""Specs, delay processes and problems: what is refused, and what survives being stored."""

import pickle
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import stats

from aoi_gym import Chain, InputError, Problem, measured, solve, task
from aoi_gym.penalties import PENALTIES
from aoi_gym.waiting.delays.registry import DELAYS


def chain(states, transitions):
    return {"name": "chain", "states": states, "transitions": transitions}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("lognormal:sigma=1.5", "exp:alpha=0.2"), "infinite mean.*cap="),
        (("lognormal:sigma=0.1", "exp:alpha=0.001"), "infinite mean"),
        (("exponential:mean=1", "exp:alpha=1.2"), "infinite mean"),
        (("exponential:mean=1,eta=0.9", "exp:alpha=0.7"), "infinite mean"),
        (("geometric:p=0.5", "exp:alpha=0.7"), "infinite mean"),
        (("scipy.lomax:c=1.8",), "infinite mean"),
        (("scipy.lomax:c=2",), "infinite mean"),
        (("scipy.lomax:c=3", "power:alpha=2"), "infinite mean"),
        (("lognormal:sigma=1", np.expm1), "infinite mean"),
        (("exponential", "linear", 1, 0.1), "cannot be met"),
        ((chain([1, 2], [[1, 0], [0, 1]]),), "reducible"),
        ((chain([1, 2], [[0.5, 0.4], [0.5, 0.5]]),), "not stochastic"),
        ((chain([1, 1], [[0, 1], [1, 0]]),), "cannot tell apart"),
        ((chain([-1, 2], [[0, 1], [1, 0]]),), "negative"),
        ((chain(list(range(5000)), []),), "limit of 4,000"),
        (("scipy.norm",), "negative"),
        (("constant:value=0",), "always zero"),
        (("exponential", lambda age: 1 / (1 + age)), "decreases"),
        (("exponential", "power:alpha=-1"), "alpha"),
        (("exponential:mean=nan",), "mean must be a finite number"),
        (("exponential", "linear", -1), "max_wait"),
        (("lognromal:sigma=1",), "did you mean 'lognormal'"),
        (("lognormal:sgima=1",), "did you mean 'sigma'"),
        (("lognormal",), "needs sigma"),
    ],
)
def test_a_problem_with_no_sound_answer_is_refused_with_its_cause(arguments, message):
    with pytest.raises(InputError, match=message):
        Problem(*arguments)


def test_an_unknown_task_suggests_the_nearest():
    with pytest.raises(InputError, match="did you mean 'TwoState'"):
        task("TwoStat")


KEYS = ["value", "rho", "low", "high", "values", "p", "sigma", "mean", "eta", "cap", "k", "alpha"]
VALUES = st.sampled_from([0, 1, 2, 0.5, -1, 1e-320, 1e20, 1e308, "nan", "inf", "1/2", "x"])
SPECS = st.text(max_size=30) | st.builds(
    lambda name, pairs: f"{name}:" + ",".join(f"{key}={value}" for key, value in pairs.items()),
    st.sampled_from([*DELAYS, *PENALTIES, "scipy.lomax", "scipy.expon"]),
    st.dictionaries(st.sampled_from(KEYS), VALUES, max_size=2),
)


@given(SPECS)
def test_any_text_is_a_spec_or_a_clear_error(spec):
    for arguments in ((spec,), ("two-state:rho=0", spec)):
        with suppress(InputError):
            assert Problem(*arguments).delay.mean > 0


@pytest.mark.parametrize(
    "delay",
    [
        "periodic:values=0/0/2/2",
        "hyperexponential:means=0.2/4,weights=0.8/0.2,eta=0.3,cap=9",
        stats.gamma(2, scale=3),
        Chain([1, 3], [[0.2, 0.8], [0.6, 0.4]]),
        measured([1, 5, 2, 2, 7, 1], bins=2),
    ],
    ids=["periodic", "hyperexponential", "scipy", "chain", "measured"],
)
def test_a_problem_survives_a_file_and_a_pickle(delay, tmp_path):
    problem = Problem(delay, "power:alpha=1.5", max_rate=0.3)
    problem.save(tmp_path / "problem.json")
    for copy in (Problem.load(tmp_path / "problem.json"), pickle.loads(pickle.dumps(problem))):
        assert copy == problem
        assert solve(copy).average_penalty == approx(solve(problem).average_penalty, rel=1e-12)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_toml_problem_reads_as_windows_saves_it(encoding, tmp_path):
    text = '# caf\u00e9\r\ndelay = "two-state:rho=0.4"\r\nmax_wait = 10\r\n'
    (tmp_path / "problem.toml").write_bytes(text.encode(encoding))
    assert Problem.load(tmp_path / "problem.toml") == task("TwoState")


@pytest.mark.parametrize(
    ("delay", "mean", "variance", "correlation"),
    [
        ("two-state:rho=0.4,low=1,high=5", 3, 4, 0.4),
        ("geometric:p=0.25", 3, 12, 0),
        ("erlang:k=4,mean=2", 2, 1, 0),
        ("uniform:low=1,high=4,eta=0.8", 2.5, 0.75, 6 / np.pi * np.arcsin(0.4)),
        ("hyperexponential:means=1/3,weights=0.5/0.5", 2, 6, 0),
        ("lognormal:sigma=0.5,eta=-0.6", 1, np.expm1(0.25), np.expm1(-0.15) / np.expm1(0.25)),
    ],
)
def test_sampled_delays_have_their_distributions_moments(delay, mean, variance, correlation):
    process = Problem(delay).delay
    path = process.sample(100_000, seed=0)
    assert (process.mean, process.correlation) == approx((mean, correlation), abs=1e-6)
    assert (path.mean(), path.var()) == approx((mean, variance), rel=0.04)
    assert np.corrcoef(path[:-1], path[1:])[0, 1] == approx(correlation, abs=0.015)


def test_a_measured_chain_keeps_the_traces_mean_tail_and_correlation():
    trace = task("LogNormal").delay.sample(20_000, seed=1)
    process = measured(trace)
    assert process.mean == approx(trace.mean())
    assert process.states()[0].max() == approx(trace.max(), rel=0.01)
    assert process.correlation == approx(np.corrcoef(trace[:-1], trace[1:])[0, 1], abs=0.08)
    in_ms = solve(Problem(measured(1000 * trace))).average_penalty
    assert in_ms == approx(1000 * solve(Problem(process)).average_penalty, rel=1e-9)
