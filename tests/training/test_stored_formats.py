"""Files written at each format version. They are never regenerated: a new version adds a folder."""

import math
import shutil

import pytest
from pytest import approx

from aoi_gym import Problem, load_policy, solve
from aoi_training import bench, evaluate_run, load_results, train


@pytest.fixture(params=["version-1", "version-2"])
def old(request, root, here):
    return shutil.copytree(root / "tests/data" / request.param, here / "old")


def test_a_finished_run_opens_and_scores_as_it_did(old):
    (run,) = load_results(old / "finished").runs
    assert evaluate_run(old / "finished").gap == approx(run.gap, rel=1e-6)


def test_an_unfinished_run_resumes(old):
    _, run = train("TwoState", "robbins-monro", steps=1000, out=old / "unfinished")
    assert (run.resumed, run.steps_used) == (True, 1000)


def test_problems_and_policies_open(old):
    assert solve(Problem.load(old / "problem.json")).average_penalty == approx(1.61)
    assert load_policy(old / "table.json").wait(0) == approx(1.94664 - 0.6)
    assert load_policy(old / "lookup.json").wait(2, 0) == approx(4 * 2**0.5 - 4)


def test_a_first_release_sweep_is_extended_and_its_sac_checkpoint_resumed(root, here):
    old = shutil.copytree(root / "tests/data/version-1", here / "old")
    small = {"steps": 300, "settings": {"net_arch": [4]}}
    (before,) = load_results(old / "sweep").runs
    results = bench(["TwoState", "Battery"], "ppo", seeds=2, out=old / "sweep", jobs=1, **small)
    assert (len(results.runs), results.failed, results.runs[0].seconds) == (4, [], before.seconds)
    assert train("TwoState", "ppo", **small)[1].gap == approx(before.gap, rel=1e-3)
    _, run = train("RateCap", "sac", out=old / "unfinished-sac", **small)
    assert (run.resumed, run.steps_used, math.isnan(run.regret)) == (True, 300, True)
