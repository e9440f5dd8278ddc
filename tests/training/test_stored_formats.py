"""Files written at each format version. They are never regenerated: a new version adds a folder."""

import json
import math
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from aoi_agents import TrainingEnv
from aoi_gym import Problem, Scheduling, evaluate, load_policy, solve
from aoi_training import bench, evaluate_run, load_results, train
from aoi_training.run.folder import RunFolder
from aoi_training.run.job import plan


@pytest.fixture(params=["version-1", "version-2", "version-3", "version-4"])
def old(request, root, here):
    return shutil.copytree(root / "tests/data" / request.param, here / "old")


def test_a_finished_run_opens_and_scores_as_it_did(old):
    (run,) = load_results(old / "finished").runs
    assert evaluate_run(old / "finished").gap == approx(run.gap, rel=1e-6)


def test_an_unfinished_run_resumes(old):
    _, run = train("TwoState", "robbins-monro", steps=1000, out=old / "unfinished")
    assert (run.resumed, run.steps_used) == (True, 1000)


def test_a_checkpoint_whose_price_has_a_fixed_part_resumes(root, here):
    old = shutil.copytree(root / "tests/data/version-3/unfinished-sac", here / "old")
    _, run = train("RateCap", "sac", steps=300, settings={"net_arch": [4]}, out=old)
    assert (run.resumed, run.steps_used) == (True, 300)


CHECKPOINTS = Path(__file__).parents[1] / "data/version-3/checkpoints"


@pytest.mark.filterwarnings("ignore:the policy starves")
@pytest.mark.parametrize("name", sorted(path.name for path in CHECKPOINTS.iterdir()))
def test_a_checkpoint_of_each_kind_of_learner_and_scaling_resumes(name, here):
    folder = shutil.copytree(CHECKPOINTS / name, here / name)
    stored, problem = json.loads((folder / "run.json").read_text()), RunFolder(folder).problem()
    saved = RunFolder(folder).load_checkpoint()["state"]
    (job,) = plan(problem, stored["agent"], [100], 200, None, stored["overrides"])
    env = TrainingEnv(problem, 200, track=stored["track"])
    learner = job.agent.build_learner(env, 200, 100)
    env.resume(saved["env"])
    learner.restore(saved["learner"])
    state = learner.state()
    if stored["agent"] == "index-dqn":
        state["replays"] = [(as_ages(rows, problem), count) for rows, count in state["replays"]]
    assert_holds(state, saved["learner"])

    same = {"steps": 200, "seed": 100, "settings": stored["overrides"]}
    _, run = train(problem, stored["agent"], out=folder, curve=False, **same)
    assert run.resumed and saved["env"]["steps_used"] < run.steps_used <= 200


def as_ages(samples, problem):
    """Write index-dqn's samples as version 3 did: source, age, next age and next readiness."""
    sources, ages = np.divmod([samples["row"], samples["next_row"]], problem.max_age)
    return np.column_stack([sources[0], *(ages + 1), samples["next_ready"]])


def assert_holds(state, saved):
    """Every saved value is in the state, which may have gained keys since."""
    if isinstance(saved, dict):
        for key, value in saved.items():
            assert_holds(state[key], value)
    elif isinstance(saved, list | tuple):
        for now, before in zip(state, saved, strict=True):
            assert_holds(now, before)
    else:
        assert np.array_equal(state, saved)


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
    _, run = train("RateCap", "sac", out=old / "unfinished-sac", **small)
    assert (run.resumed, run.steps_used, math.isnan(run.regret)) == (True, 300, True)


def test_an_earlier_releases_sweep_goes_on_with_the_preset_that_it_stored(root, here):
    sweep = shutil.copytree(root / "tests/data/version-1/sweep", here / "sweep")
    stored = sweep / "runs/TwoState/ppo/seed-0"
    for path in (stored / "run.json", stored / "result.json"):  # as if that preset had differed
        path.write_text(re.sub(r'("n_epochs": ?)4', r"\g<1>1", path.read_text()))
    bench(["TwoState"], "ppo", seeds=2, out=sweep, jobs=1, steps=300, settings={"net_arch": [4]})
    added = json.loads((stored.with_name("seed-1") / "run.json").read_text())
    assert added["settings"]["n_epochs"] == 1


def test_scheduling_files_open_and_a_checkpoint_resumes(root, here):
    old = shutil.copytree(root / "tests/data/version-3/scheduling", here / "old")
    problem = Scheduling.load(old / "problem.json")
    for name in ("ranking", "schedule"):  # two equal reliable sources take turns: ages 1 and 2
        assert evaluate(problem, load_policy(old / f"{name}.json")).average_penalty == approx(3)
    (run,) = load_results(old / "finished").runs
    assert evaluate_run(old / "finished").gap == approx(run.gap, abs=1e-9)
    _, run = train(problem, "structured", steps=1000, out=old / "unfinished")
    assert (run.resumed, run.steps_used) == (True, 1000)


def test_a_problem_with_markov_sources_and_its_policies_open(root):
    old = root / "tests/data/version-4/markov"
    problem = Scheduling.load(old / "problem.json")
    for name in ("optimal", "lagrangian"):  # Two reliable sources take turns, at ages 1 and 2.
        assert evaluate(problem, load_policy(old / f"{name}.json")).average_penalty == approx(3)
    (run,) = load_results(old / "finished").runs
    assert evaluate_run(old / "finished").gap == approx(run.gap, abs=1e-9)


@pytest.mark.filterwarnings("ignore:the policy starves")
@pytest.mark.parametrize("agent", ["structured", "ppo", "shared-ppo", "index-dqn"])
def test_a_checkpoint_on_markov_sources_resumes(agent, root, here):
    old = shutil.copytree(root / f"tests/data/version-4/markov/unfinished-{agent}", here / "old")
    settings = json.loads((old / "run.json").read_text())["overrides"]
    problem = RunFolder(old).problem()
    _, run = train(problem, agent, steps=1000, settings=settings, out=old, curve=False)
    assert run.resumed and run.steps_used > 900
