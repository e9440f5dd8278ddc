"""The published baselines are complete, come from today's presets, and match the manual."""

import itertools
import re
import subprocess
import sys
from collections import Counter
from contextlib import closing

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from aoi_agents.registry import AGENTS, with_released_values
from aoi_gym import task
from aoi_gym.problems.tasks import SUITES
from aoi_training import load_results, train
from aoi_training.run.job import plan
from aoi_training.run.learning import learn
from aoi_training.run.scoring import curve_gap

PUBLISHED = [
    ("zero-wait best-constant best-threshold myopic oracle", "all stateful", 1),
    ("structured ppo apo a2c sac rvi-sac td3 ddpg", "all stateful", 10),
    ("robbins-monro", "all", 10),
    ("ppo-stock", "core stateful sources", 3),
    ("sac-stock", "core", 3),
    ("whittle max-weight max-age myopic round-robin randomised", "sources crowds", 1),
    ("structured index-dqn ppo apo a2c sac rvi-sac td3", "sources crowds", 10),
    ("dqn", "sources", 10),
    ("dqn-stock", "sources", 3),
    ("oracle", "sources markov", 1),
    ("shared-ppo", "crowds", 10),
    ("lagrangian myopic round-robin randomised", "markov medley", 1),
    ("structured index-dqn shared-ppo", "markov medley", 10),
    ("ppo apo a2c", "markov medley", 10),
    ("dqn", "markov", 10),
    ("ppo-stock", "markov", 3),
]

# Between them, these cover each scaling, each learner, and the blind track's price.
REPLAYED = [
    ("apo sac robbins-monro", "RateCap"),
    ("apo structured", "Battery"),
    ("ppo structured", "Lossy"),
    ("a2c dqn td3 index-dqn structured", "Pair"),
    ("shared-ppo", "Crowd"),
    ("apo index-dqn shared-ppo structured", "Harq"),
]


@pytest.fixture(scope="module")
def published():
    return load_results(baselines=True)


def values(published, agent, task, field="gap"):
    return [getattr(r, field) for r in published.runs if (r.agent, r.task) == (agent, task)]


def test_every_agent_ran_every_seed_with_todays_preset(published):
    assert not published.failed and not any(run.unranked for run in published.runs)
    for run in {run.settings_key: run for run in published.runs}.values():
        stored = with_released_values(run.agent, run.preset, published.settings[run.settings_key])
        assert stored == AGENTS[run.agent].on(task(run.task)).settings
    expected = {}
    for agents, suites, seeds in PUBLISHED:
        tasks = [name for suite in suites.split() for name in SUITES[suite]]
        expected |= dict.fromkeys(itertools.product(agents.split(), tasks, range(seeds)), 1)
    expected |= {("dqn", "Crowd", seed): 1 for seed in range(10)}  # It cannot act on City.
    for reference, unfit in (("whittle", "Harq"), ("max-age", "Tracking")):
        expected |= {(reference, name, 0): 1 for name in SUITES["markov"] if name != unfit}
    assert Counter((run.agent, run.task, run.seed) for run in published.runs) == expected


def test_a_published_run_can_be_made_again(published):
    _, again = train("Exponential", "structured", seed=3)
    (run,) = (
        r for r in published.runs if (r.agent, r.task, r.seed) == ("structured", "Exponential", 3)
    )
    assert again.curve_gaps == approx(run.curve_gaps, rel=0.01, abs=1e-8)


@pytest.mark.parametrize(
    ("agent", "name"), [(agent, name) for agents, name in REPLAYED for agent in agents.split()]
)
def test_todays_code_repeats_the_start_of_a_published_run(published, agent, name):
    """If this fails, a change outside presets.toml has left the agent's published runs stale.

    Only the start is compared, because processors round differently, and runs then drift apart.
    """
    (run,) = (r for r in published.runs if (r.agent, r.task, r.seed) == (agent, name, 0))
    (job,) = plan(name, agent, [0], run.steps, None, None)
    with closing(learn(job)) as pauses:
        pause = next(one for one in pauses if one.steps_used >= run.steps // 10)
    stored = run.curve_gaps[run.curve_steps.index(pause.steps_used)]
    assert curve_gap(job.problem, pause.policy) == approx(stored, rel=0.03, abs=2e-5)


@pytest.mark.parametrize(
    ("agents", "overall", "worst"),
    [("structured", 0.001, 0.005), ("ppo sac", 0.01, 0.03), ("a2c td3 ddpg", 0.03, 0.1)],
)
def test_the_presets_meet_their_targets_on_the_core_suite(published, agents, overall, worst):
    for agent in agents.split():
        gaps = np.array([values(published, agent, task) for task in SUITES["core"]])
        assert stats.trim_mean(gaps.ravel(), 0.25) <= overall
        assert np.median(gaps, axis=1).max() <= worst


@pytest.mark.parametrize(
    ("agent", "suite", "target"),
    [("apo", "core", 5e-4), ("sac", "hard", 3e-3), ("apo", "stateful", 3.5e-3)],
)
def test_the_best_deep_agent_meets_its_target(published, agent, suite, target):
    gaps = [values(published, agent, name) for name in SUITES[suite]]
    assert stats.trim_mean(np.ravel(gaps), 0.25) <= target


def test_the_presets_meet_their_targets_on_the_stateful_suite(published):
    def gaps(agent):
        return np.array([values(published, agent, name) for name in SUITES["stateful"]])

    assert stats.trim_mean(gaps("structured").ravel(), 0.25) <= 0.0005
    assert np.median(gaps("structured"), axis=1).max() <= 0.005
    deep = [gaps(agent) for agent in ("ppo", "sac", "apo", "rvi-sac")]
    assert max(stats.trim_mean(one.ravel(), 0.25) for one in deep) <= 0.02
    assert np.median(deep, axis=2).min(axis=0).max() <= 0.03


def test_the_presets_meet_their_targets_on_several_sources(published):
    for agent, target in {"structured": 0.0002, "ppo": 0.005, "apo": 0.005, "dqn": 0.02}.items():
        gaps = [values(published, agent, name) for name in SUITES["sources"]]
        assert stats.trim_mean(np.ravel(gaps), 0.25) <= target

    def over_whittle(agent, name):
        return np.median(values(published, agent, name)) - values(published, "whittle", name)[0]

    for agent, name in (("a2c", "Trio"), ("td3", "Pair")):
        assert max(values(published, agent, name)) <= 0.05  # No run collapses.
    assert over_whittle("ppo", "Deadlines") < 0
    assert max(over_whittle("structured", name) for name in SUITES["crowds"]) <= 0.001
    assert over_whittle("index-dqn", "Crowd") <= 0.01 and over_whittle("index-dqn", "City") <= 0.003


def test_the_presets_meet_their_targets_on_markov_sources_and_crowds(published):
    def median(agent, name):
        return np.median(values(published, agent, name))

    gaps = np.array([values(published, "structured", name) for name in SUITES["markov"]])
    assert stats.trim_mean(gaps.ravel(), 0.25) <= 0.002 and np.median(gaps, axis=1).max() <= 0.006
    gaps = [values(published, "apo", name) for name in SUITES["markov"]]
    assert stats.trim_mean(np.ravel(gaps), 0.25) <= 0.007
    assert median("apo", "Harvesters") < median("lagrangian", "Harvesters")
    for agent, margin in {"structured": 0.007, "index-dqn": 0.02, "shared-ppo": 0.06}.items():
        assert median(agent, "Medley") <= median("lagrangian", "Medley") + margin
    for name in SUITES["crowds"]:
        assert median("shared-ppo", name) <= median("whittle", name) + 0.03


def test_the_manual_names_the_tasks_that_no_model_free_agent_has_solved(published, root):
    model_free = {run.agent for run in published.runs if run.track != "reference"} - {"structured"}
    unsolved = set()
    for name in {run.task for run in published.runs if run.against == "optimum"}:
        by_agent = (values(published, agent, name) for agent in model_free)
        if min(np.median(gaps) for gaps in by_agent if gaps) > 0.01:
            unsolved.add(name)
    page = (root / "docs/baselines.md").read_text()
    listed = re.search("No model-free agent has solved (.*?):", page)[1]
    assert set(re.split(", | or ", listed)) == unsolved


@pytest.mark.parametrize("agent", ["structured", "ppo", "sac"])
def test_the_best_agents_keep_within_two_percent_of_the_rate_cap(published, agent):
    assert np.median(values(published, agent, "RateCap", "cap_violation")) <= 0.02


def test_the_manual_shows_the_published_figures(root):
    subprocess.run([sys.executable, root / "benchmarks/baselines.py", "--check"], check=True)
    page = (root / "docs/baselines.md").read_text()
    assert "priced, 3 seeds | 6.37% (range " in page  # Three seeds never get an interval.

    boards = {table.split()[1]: table for table in page.split("\n\n") if table.startswith("|")}
    row = r"^\| (`[\w-]+`)[^|]*\|" + r" ?([\d.]+%|) \|" * 4 + "$"
    headlines = re.findall(row, (root / "README.md").read_text(), re.M)
    assert headlines
    for agent, *means in headlines:
        for mean, suite in zip(means, ("Core", "Stateful", "Sources", "Markov"), strict=True):
            assert not mean or re.search(rf"{agent} \|[^|]*\| {mean} ", boards[suite])
