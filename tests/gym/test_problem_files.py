"""Problem files as people write them, and problems that must survive being stored."""

import json
import os
import time

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from pytest import approx
from scipy import stats

import aoi_training
from aoi_gym import InputError, Problem, Scheduling, evaluate, solve, task
from aoi_gym.common.files import write_atomically


def load(text, name="mine.toml"):
    with open(name, "w", encoding="utf-8") as file:
        file.write(text)
    return Problem.load(name)


def test_a_path_is_accepted_wherever_a_problem_is(here):
    load('delay = "two-state:rho=0.4"')
    for path in ("mine.toml", here / "mine.toml"):
        assert solve(path).problem == task("TwoState")
    assert evaluate("mine.toml", lambda delays: 0.0).average_penalty == approx(2.4)
    with pytest.raises(InputError, match=r"cannot read missing\.toml"):
        solve("missing.toml")


def test_a_task_is_not_hidden_by_a_file_of_the_same_name(here):
    load('delay = "exponential"', "TwoState")
    assert solve("TwoState").problem == task("TwoState")


def test_quoted_numbers_are_read_as_numbers_at_any_depth(here):
    text = 'loss = "0.1"\nfeedback = " 2e-1"\ndelay = {name = "constant", value = "3"}'
    assert load(text) == Problem("constant:value=3", loss=0.1, feedback=0.2)
    text = 'max_age = "9"\nsources = [{count = "2", loss = ".5"}]'
    assert load(text) == Scheduling([{"count": 2, "loss": 0.5}], max_age=9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('Delay = "exponential"', "unknown key 'Delay'; did you mean 'delay'"),
        ("source = [{loss = 0.1}]", "did you mean 'sources'"),
        ('delay = "exponential"\nMax-Wait = 3', "did you mean 'max_wait'"),
        ('delay = {Name = "exponential"}', "needs the key 'name'.*'Name'"),
        ('delay = {name = "exponential", Mean = 2}', "did you mean 'mean'"),
        ("sources = [{Loss = 0.1}]", "did you mean 'loss'"),
        ('delay = "exponential"\nfeedback = "0,2"', "'0,2' is text.*no quotes, unit or comma"),
        ('delay = "exponential"\nfeedback = "20 ms"', "no quotes, unit or comma"),
        ("delay = 2", "constant:value=2"),
    ],
)
def test_a_mistake_in_a_file_is_named(text, message, here):
    with pytest.raises(InputError, match=message):
        load(text)


def test_no_break_spaces_from_a_web_page_are_read_as_spaces(here):
    assert load('delay\u00a0=\u00a0"two-state:rho=0.4"') == task("TwoState")


def test_a_repeated_json_key_keeps_its_last_value_and_is_named(here):
    text = '{"max_wait": 1, "delay": {"name": "constant", "value": 1, "value": 2}, "max_wait": 3}'
    with pytest.warns(UserWarning, match="'max_wait', 'value' more than once"):
        assert load(text, "mine.json") == Problem("constant:value=2", max_wait=3)


def test_an_infinite_parameter_survives_a_file_a_spec_and_a_run(here):
    problem = Problem(stats.truncnorm(-2, np.inf, loc=2))
    problem.save("problem.json")
    assert json.loads((here / "problem.json").read_text())["delay"]["b"] is None  # as it always was
    assert Problem.load("problem.json") == problem
    assert Problem(str(problem.delay)) == problem
    spec = gym.make("aoi_gym/UpdateOrWait-v0", problem=problem).spec
    assert gym.make(EnvSpec.from_json(spec.to_json())).unwrapped.problem == problem
    aoi_training.train(problem, "zero-wait", out="run")
    stored = json.loads(next(here.rglob("run.json")).read_text())
    assert Problem(**stored["problem"]) == problem


def test_a_distribution_that_rounding_starts_just_below_zero_is_accepted():
    distribution = stats.truncnorm(-0.7 / 0.3, np.inf, loc=0.7, scale=0.3)
    assert distribution.support()[0] < 0
    assert Problem(distribution).delay.lowest == 0
    with pytest.raises(InputError, match="negative"):
        Problem(stats.uniform(-1e-6, 1))


def test_scipys_newer_distributions_are_accepted():
    assert solve(Problem(stats.Uniform(a=0, b=2))).zero_wait_penalty == approx(5 / 3)
    with pytest.raises(InputError, match="negative"):
        Problem(stats.Normal())


@pytest.mark.parametrize("refusals", [2, 100])
def test_a_refused_rename_is_retried_and_never_loses_the_old_file(refusals, here, monkeypatch):
    replace, left = os.replace, iter(range(refusals))

    def refuse_at_first(source, target):
        if next(left, None) is not None:
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    (here / "file").write_bytes(b"old")
    monkeypatch.setattr(os, "replace", refuse_at_first)
    monkeypatch.setattr(time, "sleep", lambda seconds: None)
    if refusals == 2:
        write_atomically("file", b"new")
    else:
        with pytest.raises(InputError, match="Access is denied"):
            write_atomically("file", b"new")
    assert [path.read_bytes() for path in here.iterdir()] == [b"new" if refusals == 2 else b"old"]
