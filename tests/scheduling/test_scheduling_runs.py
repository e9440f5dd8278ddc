"""Agents and commands on several sources."""

import numpy as np
import pytest
import stable_baselines3 as sb3
from pytest import approx

from aoi_agents import Scaled, ScaledVecEnv, TrainingEnv, whittle
from aoi_gym import InputError, Scheduling, Source, evaluate, task
from aoi_gym.problems import solving as solver
from aoi_training import bench, evaluate_run, load_results, plot_policies, report, train
from aoi_training.run.job import plan
from aoi_training.run.learning import learn

LEARNERS = ["ppo", "apo", "a2c", "dqn", "sac", "rvi-sac", "td3", "index-dqn", "structured"]
LEARNERS += ["shared-ppo"]
# In a scale of weights that no preset was tuned on.
TINY = Scheduling([Source(weight=3e-4, loss=0.7), Source(weight=3e-3, loss=0.2)], max_age=40)

pytestmark = pytest.mark.filterwarnings("ignore:the policy starves")


@pytest.mark.parametrize("agent", ["ppo", "apo", "dqn", "index-dqn", "structured"])
def test_a_preset_learns_in_any_scale_of_weights(agent):
    assert evaluate(TINY, lambda ages: ages).gap > 0.3
    assert train(TINY, agent, steps=12_000, curve=False)[1].gap < 0.06


def test_index_dqn_learns_many_sources_on_several_channels():
    problem = Scheduling([{"loss": 0.7, "count": 6}, {"weight": 9, "count": 6}], 3, 60)
    gap = train(problem, "index-dqn", steps=8000, curve=False)[1].gap
    assert (
        gap
        < evaluate(problem, whittle(problem)).gap + 0.03
        < evaluate(problem, lambda ages: ages).gap
    )


@pytest.mark.parametrize("agent", LEARNERS)
def test_a_learner_is_blind_resumes_and_saves_a_policy_that_scores_the_same(
    agent, here, monkeypatch
):
    problem = Scheduling([Source(arrival=0.5), Source(loss=0.3, cost=1)], max_age=12)
    (job,) = plan(problem, agent, [0], 200, None, None)
    with monkeypatch.context() as blind:
        blind.setattr(solver, "solve", None), blind.setattr(problem.solver, "solve", None)
        assert list(learn(job))[-1].steps_used > 150

    def stop(used, gap):
        if used >= 100:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(problem, agent, steps=200, out="run", progress=stop, curve=False)
    _, result = train(problem, agent, steps=200, out="run", curve=False)
    assert result.resumed and evaluate_run("run").gap == approx(result.gap)


def test_an_agent_is_told_no_loss_and_no_arrival():
    env = TrainingEnv(task("Arrivals"), 10)
    assert env.known.keys() == {"penalties", "weights", "costs", "channels", "max_age"}
    assert (env.kind, env.weights.tolist(), hasattr(env, "problem")) == (
        "scheduling",
        [1, 8, 2],
        False,
    )


@pytest.mark.parametrize(
    "scaled", [lambda env: Scaled(env), lambda env: ScaledVecEnv(env, 4, priorities=True)]
)
def test_the_scaling_helps_a_users_own_algorithm(scaled):
    def agent(env, steps, seed):
        envs = scaled(env)
        length = 256 // getattr(envs, "num_envs", 1)
        model = sb3.PPO("MlpPolicy", envs, 5e-3, length, 128, 4, 0.95, 0.5, seed=seed)
        return model.learn(env.steps_left // 256 * 256)

    assert train(TINY, agent, steps=4000)[1].gap < 0.15


def test_an_agent_that_does_not_fit_is_left_out_and_a_bound_is_marked_everywhere(cli, here):
    done = cli(
        "bench --tasks TwoState,Pair,City --agents whittle,oracle,zero-wait --seeds 1 --out b"
    )
    assert "oracle is left out of City: the problem is too large" in done.stderr
    assert (
        "zero-wait is left out of Pair, City" in done.stderr
        and "gap to the bound 0.4" in done.stderr
    )
    assert "^ is a gap to a lower bound" in done.stdout and "scale (to a bound)" in done.stdout
    results = load_results("b")
    assert (len(results.runs), results.failed) == (5, []) and "gap to the bound" in repr(results)
    assert {row["task"] for row in results.rows() if row["against"] == "bound"} == {"City"}
    page = report(results).read_text()
    assert page.index("What each agent lacks") < page.index("Leaderboard: City, to a bound")
    assert "City (to a bound)" in (here / "report/report.tex").read_text()
    assert "gap to the bound" in cli("evaluate b/runs/City/whittle/seed-0").stdout
    with pytest.raises(InputError, match="dqn is left out of City"):
        bench("City", "dqn")
    assert "cannot be pooled" in cli("tune ppo --tasks Pair,City", status=2).stderr


def test_solve_and_compare_take_a_file_of_sources(cli, here):
    (here / "two.toml").write_text(
        "max_age = 12\nsources = [{weight = 13}, {penalty = 'power:alpha=2'}]"
    )
    found = cli("solve --problem two.toml --json --out best.json").json
    assert (found["average_penalty"], found["exact"]) == (approx(22), True)
    assert sum(source["share"] for source in found["sources"]) == approx(1, abs=1e-3)
    assert "too many states" in cli("solve Crowd").stdout
    assert "--loss is for one source" in cli("solve Pair --loss 0.1", status=2).stderr
    done = cli("compare --problem two.toml --agents max-age,oracle --seeds 1 --jobs 1 --json").json
    assert done["results"][0]["average_penalty"] == approx(13 * 1.5 + 2.5)
    assert (here / done["picture"]).read_bytes().startswith(b"\x89PNG")


def test_the_picture_is_the_plane_for_two_sources_and_bars_for_more():
    plane = plot_policies("Pair", {"oldest": lambda ages: ages}).axes[1]
    assert plane.images[0].get_array()[:3, :3].tolist() == [[1, 1, 1], [2, 1, 1], [2, 2, 1]]
    bars = plot_policies(Scheduling([Source(loss=0.5)] * 3, max_age=30), lambda ages: ages).axes[0]
    assert np.array(bars.lines[0].get_ydata()) == approx(4, rel=1e-3)
