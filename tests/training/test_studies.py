"""Studies: their numbers, their files, and what they keep from one command to the next."""

import csv
import math

import numpy as np
import pytest
from pytest import approx

from aoi_gym import InputError, Problem, Scheduling
from aoi_training import bench, compare, load_results
from aoi_training.cli.options import default_folder
from aoi_training.run import scoring
from aoi_training.run.execution import execute
from aoi_training.run.naming import name_of
from aoi_training.studies.looks import looks_of
from aoi_training.sweeps import child
from aoi_training.sweeps.workers import Workers

PAIR = "sources = [{count = 2}]\n"


@pytest.fixture
def trained(here, monkeypatch):
    """Do the runs in this process, which is quicker, and list their jobs."""
    jobs_done = []

    def run(self, jobs):
        for job in jobs:
            jobs_done.append(job)
            try:
                yield job, execute(job)
            except RuntimeError as error:
                yield job, child.failure(job, error)

    monkeypatch.setattr(Workers, "run", run)
    monkeypatch.setattr(scoring, "STEPS", 500)  # A study's figures must not rely on this rollout.
    return jobs_done


def means(study, agent):
    return [row["mean"] for row in study.curves if row["agent"] == agent]


def waiter(env, steps, seed, wait=0.0):
    """Waits a constant time that depends on everything that a study can vary."""
    if wait < 0:
        raise RuntimeError("a negative wait")
    return lambda observations: np.full(len(observations), wait + seed + steps / 1000)


def test_the_weak_references_agree_with_their_closed_forms(trained):
    def study(metric):
        agents = ["max-age", "round-robin", "randomised"]
        sources = Scheduling([{"count": 3}])
        return compare(sources, agents, vary={"loss": [0.1]}, metric=metric, out="study")

    penalties, ages, p = study("penalty"), study("age"), np.array([0.9])
    expected = {"max-age": 2 / p, "round-robin": 3 * (2 - p) / (2 * p) + 0.5, "randomised": 3 / p}
    for agent, age in expected.items():
        assert means(ages, agent) == approx(age, rel=0.01)
        assert means(penalties, agent) == approx(3 * age, rel=0.01)
    assert means(ages, "optimum") == approx(2 / p, rel=1e-3)
    assert len(trained) == 3  # Each reference has one seed, and the second metric needs no run.
    exact, rolled_out = ages.curves[0], ages.curves[2]
    assert exact["low"] == exact["mean"] == exact["high"]
    assert rolled_out["low"] < rolled_out["mean"] < rolled_out["high"]


def test_a_users_random_policy_is_measured_again_without_training(trained):
    def coin(env, steps, seed):
        rng = np.random.default_rng(seed)
        return lambda observations: rng.integers(2, size=np.shape(observations)[:-1])

    def study(metric):
        sources, vary = Scheduling([{"count": 2}]), {"loss": [0]}
        return compare(sources, [coin], vary=vary, metric=metric, seeds=1, steps=1, out="study")

    study("penalty")
    assert means(study("violation:limit=2"), "coin") == approx([0.25], rel=0.04)
    assert len(trained) == 1


def test_the_command_prints_and_saves_a_study_and_resumes_it(cli, here):
    (here / "pair.toml").write_text(PAIR)
    command = "compare pair.toml --vary loss=0:1:3 --agents max-age --metric peak-age --jobs 1"
    found = cli(f"{command} --json").json
    assert found["out"].startswith("runs/study-pair-loss")
    assert [row["value"] for row in found["curves"]] == [0, 0, 0.5, 0.5, 1, 1]
    peaks = [row["mean"] for row in found["curves"]]
    assert (peaks[:4], peaks[4:]) == (approx([2, 2, 4, 4], rel=1e-3), [None, None])
    with open(found["csv"]) as file:
        rows = list(csv.DictReader(file))
    assert rows[-1] == {"value": "1.0", "agent": "optimum", "mean": "", "low": "", "high": ""}
    assert float(rows[2]["high"]) == found["curves"][2]["high"]
    assert (here / found["picture"]).read_bytes().startswith(b"\x89PNG")
    assert b"/MediaBox [ 0 0 252 " in (here / found["pdf"]).read_bytes()  # This is 3.5 inches.

    next(here.rglob("result.json")).unlink()  # A kill leaves a run without its result.
    again = cli(command)
    assert "1 run to do; 1 is kept" in again.stderr
    assert "optimum is the policy with the lowest penalty; others may beat it" in again.stdout
    assert "loss=1 is ill-posed: source 0 (counting from 0): loss must be" in again.stdout


def test_a_study_is_extended_with_values_seeds_and_agents(trained):
    problem, options = Problem("constant:value=1"), {"steps": 1000, "out": "study"}
    compare(problem, [waiter], vary={"delay.value": [1]}, seeds=1, **options)
    study = compare(
        problem, [waiter, "zero-wait"], vary={"delay.value": "1:2:2"}, seeds=2, **options
    )
    assert len(trained) == len(study.runs) == 6
    # With a constant delay y and wait z, the mean age is y + (y + z) / 2.
    assert study.curves[3] == approx(
        {"value": 2, "agent": "waiter", "mean": 3.75, "low": 3.5, "high": 4}
    )
    study.save("all.json")
    assert len(load_results("all.json").runs) == 6


@pytest.mark.parametrize(
    ("vary", "ages"),
    [
        ({"agent.wait": [0, 2]}, [2, 3]),
        ({"agent.waiter.wait": [4]}, [4]),
        ({"steps": [2000, 4000]}, [2.5, 3.5]),
    ],
)
def test_an_ablation_trains_only_the_agents_that_it_affects(trained, vary, ages):
    problem = Problem("constant:value=1")
    study = compare(problem, [waiter, "zero-wait"], vary=vary, seeds=1, steps=1000, out="study")
    assert means(study, "waiter") == approx(ages)
    assert means(study, "zero-wait") == approx([1.5] * len(ages))
    assert len(trained) == len(load_results("study").runs) == len(ages) + 1


def test_workers_tell_apart_jobs_that_differ_only_in_a_setting():
    study = compare("Periodic", ["epsilon-wait"], vary={"agent.epsilon": [0, 0.5]}, jobs=1)
    assert means(study, "epsilon-wait") == approx([2, 1.85])  # These are the paper's figures.


def test_a_failed_seed_leaves_a_gap_and_not_the_mean_of_the_others(trained):
    def fragile(env, steps, seed, limit=0):
        return waiter(env, steps, seed, wait=limit - seed)

    with pytest.warns(UserWarning, match="fragile at agent.limit=0: 1 of 2 runs failed"):
        study = compare("TwoState", [fragile], vary={"agent.limit": [0, 1]}, seeds=2, steps=1)
    assert [mean is None for mean in means(study, "fragile")] == [True, False]


def test_the_table_and_the_figure_show_where_the_bound_takes_over(cli, here, trained):
    (here / "pair.toml").write_text(PAIR)
    printed = cli("compare pair.toml --vary count=2,9 --agents max-age --out study").stdout
    assert printed.split("\n")[1].split() == ["count", "max-age", "optimum", "bound"]
    assert "At count=9 the problem is too large" in printed

    def study(metric):
        return compare("pair.toml", ["max-age"], vary={"count": [2, 9]}, metric=metric, out="study")

    penalties = study("penalty")
    assert (means(penalties, "optimum"), means(penalties, "bound")) == (approx([3]), approx([45]))
    legend = [text.get_text() for text in penalties.figure.legends[0].get_texts()]
    assert legend[:3] == ["max-age", "optimum", "lower bound"]
    assert [row["agent"] for row in study("age").curves] == ["max-age", "optimum", "max-age"]


def test_the_figure_has_a_gap_labels_and_marks_for_a_broken_rate_cap(trained):
    labels = {"zero-wait": "$Z=0$", "max_rate": "$f$"}
    with pytest.warns(UserWarning, match="max_rate=0.01 is ill-posed: .* cannot be met"):
        study = compare(
            "TwoState", ["zero-wait"], vary={"max_rate": [0.01, 0.5, 1]}, labels=labels, math=True
        )
    (axes,), texts = study.figure.axes, study.figure.legends[0].get_texts()
    assert axes.lines[0].get_ydata() == approx([math.nan, 2.4, 2.4], nan_ok=True)
    assert axes.get_xlim()[0] < 0.01
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("$f$", "Average penalty")
    assert [text.get_text() for text in texts] == ["$Z=0$", "optimum", "breaks the rate cap"]
    assert texts[0].get_parse_math()


def test_a_legend_does_not_call_a_curve_the_optimum_of_a_metric_that_it_does_not_minimise(trained):
    study = compare("TwoState", ["zero-wait"], vary={"delay.rho": [0.4]}, metric="peak-age")
    assert means(study, "zero-wait") < means(study, "optimum")
    assert study.figure.legends[0].get_texts()[1].get_text() == "penalty-optimal"


def test_a_table_of_references_has_no_empty_columns_for_seeds(cli, trained):
    printed = cli("compare TwoState --agents zero-wait --seeds 1").stdout
    assert "23.3%" in printed and "seeds" not in printed


def test_eight_agents_differ_in_both_marker_and_line():
    agents = ["ppo", "sac", "myopic", "whittle", "round-robin", "max-age", "mine", "yours"]
    looks = looks_of(agents)
    for feature in ("marker", "linestyle", "color"):
        assert len({looks[agent][feature] for agent in agents}) == len(agents)


def test_a_metric_without_vary_is_added_to_the_comparison(cli, trained):
    command = "compare Exponential --agents zero-wait --seeds 1 --json"
    assert "curves" not in cli(command).json
    found = cli(f"{command} --metric violation:limit=1").json
    assert found["curves"][0]["mean"] == approx(2 / math.e)
    assert len(trained) == 1


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--vary loss", "write KEY=VALUES"),
        ("--vary loss=0 --vary battery=2", "one key"),
        ("--vary sigma=1,2", "delay.sigma"),
        ("--vary delay.sigma=-1,-2", "ill-posed at every value"),
        ("--vary agent.gama=1 --agents epsilon-wait", "unknown setting 'gama'"),
        ("--vary steps=10,20 --agents zero-wait", "changes none of these agents"),
        ("--vary delay.sigma=1 --agents zero-wait --metric agee", "agee"),
        ("--vary delay.sigma=1 --agents zero-wait --label ppo=PPO", "unknown agent 'ppo'"),
        ("--vary delay.sigma=1 --agents zero-wait --out .", "study.csv exists"),
        ("--columns 2", "add vary"),
    ],
)
def test_a_bad_study_is_refused_before_any_run(cli, here, trained, words, cause):
    (here / "study.csv").write_text("my own table\n")
    assert cause in cli(f"compare {words}", status=2).stderr
    assert not trained


def test_a_metric_that_only_some_values_have_leaves_gaps(trained):
    problem = Problem("scipy.lomax:c=3", "deadline:limit=2")  # Its mean age needs c above 2.
    with pytest.warns(UserWarning, match="delay.c=1.8: age has no meaning"):
        study = compare(problem, ["zero-wait"], vary={"delay.c": [1.8, 4]}, metric="age")
    assert means(study, "zero-wait") == [None, approx(5 / 6, rel=1e-3)]


def test_no_agent_may_pass_for_the_optimum(trained):
    with pytest.raises(InputError, match="another name"):
        compare("TwoState", {"optimum": "zero-wait"}, vary={"delay.rho": [0]})


def test_a_problem_file_lends_its_name_to_the_files_of_compare(cli, here, trained):
    command = "compare pair.toml --agents max-age --seeds 1 --json"
    (here / "pair.toml").write_text(PAIR)
    assert cli(command).json["picture"] == "runs/compare-pair-100000/pair.png"
    (here / "pair.toml").write_text(PAIR + "max_age = 5\n")  # An edited file is another problem.
    assert cli(command).json["picture"].startswith("runs/compare-pair-100000-")
    assert len(trained) == 2


def test_a_folder_under_the_name_of_an_earlier_release_is_still_extended(cli, here, trained):
    (here / "pair.toml").write_text(PAIR)
    old_name = name_of(Scheduling.load("pair.toml"))
    old_folder = default_folder(f"compare-{old_name}", 100_000)
    bench(["pair.toml"], ["max-age"], seeds=1, out=old_folder)
    found = cli("compare --problem pair.toml --agents max-age --seeds 2 --json").json
    assert (found["out"], found["task"]) == (str(old_folder), old_name)
    assert len(trained) == 2
