import json

import numpy as np
import pytest
from pytest import approx

from aoi_gym import InputError, evaluate, load_policy, save_policy, solve, task
from aoi_gym.waiting.policies import Network


@pytest.mark.parametrize("name", ["Periodic", "LogNormal", "StairCap"])
def test_a_saved_optimal_policy_is_still_optimal(name, tmp_path):
    save_policy(solve(name).policy, tmp_path / "policy.json")
    assert evaluate(name, load_policy(tmp_path / "policy.json")).gap == approx(0, abs=1e-6)


def test_a_function_is_saved_as_a_table(tmp_path):
    save_policy(lambda delays: np.exp(-delays[:, -1]), tmp_path / "policy.json", task("LogNormal"))
    assert load_policy(tmp_path / "policy.json").wait(0.7) == approx(np.exp(-0.7), abs=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 99}, "newer than this release"),
        ({"format": "other"}, "not an aoi-gym policy"),
        ({"waits": [1, -1]}, "negative"),
        ({"waits": [1]}, "one wait for each"),
        ({"kind": "pickle"}, "unknown policy kind"),
        ({"extra": 1}, "damaged"),
    ],
)
def test_a_damaged_or_newer_policy_is_a_clear_error(change, message, tmp_path):
    path = tmp_path / "policy.json"
    save_policy(solve("TwoState").policy, path)
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InputError, match=message):
        load_policy(path)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ('"delays": [0], "waits": [1]', "'kind' is missing"),
        ('"kind": "table", "delays": [0]', "'waits' is missing"),
        ('"kind": "table", "delays": [0], "wait": [1]', "did you mean 'waits'"),
        (
            '"kind": "network", "layers": [{}], "scale": 1, "max_wait": 1',
            "weight, bias and activation",
        ),
    ],
)
def test_a_missing_or_unknown_key_is_named(body, message, tmp_path):
    (tmp_path / "policy.json").write_text(f'{{"format": "aoi-gym/policy", "version": 2, {body}}}')
    with pytest.raises(InputError, match=message):
        load_policy(tmp_path / "policy.json")


@pytest.mark.parametrize(
    ("weight", "bias", "message"),
    [
        ([[1, 1, 1]], [0], "layer 2 takes 3 input.*has 2 output"),
        ([[1, 1]], [0, 0], r"layer 2 needs .* \(1, 2\) and \(2,\)"),
        ([1, 1], [0], r"layer 2 needs .* \(2,\) and \(1,\)"),
        ([[np.inf, 1]], [0], "NaN or infinity, in layer 2"),  # tanh hides this from the output
    ],
)
def test_a_network_with_a_malformed_layer_is_refused(weight, bias, message):
    first = {"weight": [[1], [1]], "bias": [0, 0], "activation": "tanh"}
    second = {"weight": weight, "bias": bias, "activation": "tanh"}
    with pytest.raises(InputError, match=message):
        Network([first, second], None, 1.0)


def test_a_policy_with_a_memory_says_how_many_delays_it_needs():
    with pytest.raises(InputError, match=r"\.wait\(the last 2 delays, oldest first\)"):
        solve("Periodic").policy.wait(0)
