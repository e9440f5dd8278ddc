"""One run: its folder, and what happens when it is cut short."""

import json
import pickle
import signal

import numpy as np
import pytest
from gymnasium.wrappers import RescaleAction
from pytest import approx
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from aoi_agents import training_env
from aoi_gym import InputError, evaluate, load_policy
from aoi_gym.waiting.links.delay_stream import DelayStream
from aoi_training import evaluate_run, train
from aoi_training.run.folder import RunFolder, locked
from aoi_training.run.job import plan


def interrupted(agent, steps=2000, **options):
    def stop(used, gap):
        if used >= steps / 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train("RateCap", agent, steps=steps, out="run", progress=stop, curve=False, **options)


def test_a_folder_holds_the_run_and_is_scored_without_pickle(here, monkeypatch):
    _, result = train("LogNormal", "ppo", steps=4000, seed=4, out="run", tensorboard=True)
    stored = json.loads((here / "run/run.json").read_text())
    assert (stored["seed"], stored["track"], stored["settings"]["gamma"]) == (4, "blind", 0)
    assert stored["problem"]["delay"] == {"name": "lognormal", "sigma": 1.5, "eta": 0.5}
    assert "torch" in stored["versions"]
    assert len(result.curve_gaps) > 10
    assert list((here / "run/tensorboard").iterdir())
    for name in ("load", "loads", "Unpickler"):
        monkeypatch.delattr(pickle, name)
    assert evaluate_run("run").row() == result.row()


@pytest.mark.parametrize(
    "agent", ["ppo", "sac", "td3", "apo", "rvi-sac", "structured", "robbins-monro"]
)
def test_a_learner_is_restored_whole(agent, here):
    interrupted(agent)
    saved = RunFolder(here / "run").load_checkpoint()["state"]
    (job,) = plan("RateCap", agent, [0], 2000, None, None)
    env = training_env.TrainingEnv(job.problem, 2000)
    env.resume(saved["env"])
    learner = job.agent.learner()(env, 2000, 0, job.agent.settings)
    learner.restore(saved["learner"])

    def plain(value):
        return json.dumps(value, default=lambda array: array.tolist())

    assert plain(learner.state()) == plain(saved["learner"])
    assert env.checkpoint() | {"free_delays": 0} == saved["env"] | {"free_delays": 0}
    assert env.price > 1


@pytest.mark.parametrize("agent", ["ppo", "sac", "structured", "sac-stock"])
def test_a_resumed_run_spends_the_rest_of_its_budget_on_fresh_delays(agent, here, monkeypatch):
    seen, advance = [], DelayStream.advance

    def spy(stream):
        last, following = advance(stream)
        seen.extend(np.ravel(following))
        return last, following

    monkeypatch.setattr(DelayStream, "advance", spy)
    steps = 220 if agent == "sac-stock" else 2000
    interrupted(agent, steps)
    _, result = train("RateCap", agent, steps=steps, out="run", curve=False)
    assert result.resumed
    assert 0.95 * steps < result.steps_used == len(seen) == len(set(seen)) <= steps


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_the_same_command_resumes_after_a_signal(stop, here, spawn, cli, eventually):
    command = "train Exponential --agent robbins-monro --steps 60000 --out run --json"
    process = spawn(command, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    eventually((here / "run/checkpoint.pkl").exists)
    process.send_signal(stop)
    assert process.wait() in (-signal.SIGKILL, 130)
    assert "not finished" in cli("evaluate run", status=2).stderr
    row = cli(command).json
    assert (row["resumed"], row["steps_used"], row["gap"]) == (True, 60_000, approx(0, abs=1e-3))
    assert cli(command).json == row == cli("evaluate run --json").json


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed=0, not 1"),
        ({"steps": 3000}, "steps=2000, not 3000"),
        ({"problem": "TwoState"}, "another problem"),
        ({"agent": "robbins-monro"}, "agent="),
        ({"track": "priced"}, "track="),
        ({"settings": {"n_envs": 5}}, "n_envs=100, not 5"),
    ],
)
def test_a_different_command_on_the_same_folder_is_refused(change, message, here):
    interrupted("structured")
    before = {path: path.read_bytes() for path in here.glob("run/[a-z]*")}
    with pytest.raises(InputError, match=message):
        train(**{"problem": "RateCap", "agent": "structured", "steps": 2000, "out": "run"} | change)
    assert {path: path.read_bytes() for path in here.glob("run/[a-z]*")} == before


@pytest.mark.parametrize("name", ["run.json", "result.json", "policy.json", "checkpoint.pkl"])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda content: content[: len(content) // 2], "damaged"),
        (lambda content: content.replace(b'"version":', b'"version":9,"was":', 1), "newer"),
    ],
)
def test_a_damaged_or_newer_file_is_a_clear_error(name, spoil, message, here):
    train("TwoState", "structured", steps=200, out="run")
    (here / "run" / name).write_bytes(spoil((here / "run" / name).read_bytes()))
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        if name == "checkpoint.pkl":
            (here / "run/result.json").unlink()
            train("TwoState", "structured", steps=200, out="run")
        evaluate_run("run")


def test_a_folder_in_use_is_refused(here):
    with locked(here / "run"), pytest.raises(InputError, match="in use"):
        train("TwoState", "zero-wait", out="run")


def test_a_users_function_is_saved_as_a_policy_that_needs_none_of_its_code(here):
    def agent(env, steps, seed, level=1.0):
        return lambda delays: level - delays[:, -1]

    train("Exponential", agent, settings={"level": 0.9012}, out="run")
    assert load_policy("run/policy.json").wait(0.4) == approx(0.5012, abs=1e-5)
    assert evaluate_run("run").gap == approx(0, abs=1e-6)


@pytest.mark.parametrize("agent", ["apo", "sac", "structured"])
def test_a_run_on_a_stateful_link_resumes_with_its_regret_so_far(agent, here):
    def stop(used, gap):
        if used >= 1000:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train("Battery", agent, steps=2000, out="run", progress=stop, curve=False)
    so_far = RunFolder(here / "run").load_checkpoint()["regret"]
    _, result = train("Battery", agent, steps=2000, out="run", curve=False)
    assert result.resumed and result.regret >= 0.999 * so_far > 0
    assert evaluate_run("run").gap == approx(result.gap)


def test_an_agents_own_normaliser_is_followed_into_its_result(here):
    waits = []

    def agent(env, steps, seed):
        envs = VecNormalize(DummyVecEnv([lambda: env]))
        model = PPO("MlpPolicy", envs, n_steps=64, seed=0).learn(128)
        model.policy.action_net.weight.data *= 50
        model.policy.action_net.bias.data += 1
        waits.extend(
            model.predict(envs.normalize_obs(np.array([[0.0], [2]])), deterministic=True)[0][:, 0]
        )
        return model

    policy, result = train("TwoState", agent, steps=128)
    assert [policy.wait(0), policy.wait(2)] == approx(waits, abs=1e-6)
    assert result.gap == approx(evaluate("TwoState", policy).gap)


def test_a_random_policy_gets_a_row_with_an_interval_and_no_policy_file(here):
    def agent(env, steps, seed):
        return lambda delays: np.random.uniform(0, 2, len(delays))

    row = train("Exponential", agent, out="run", curve=False)[1].row()
    assert row["method"] == "regret"
    assert row["gap_low"] < (1 + 4 / 3) / 1.9012010317 - 1 < row["gap_high"]
    assert train("Exponential", agent, out="run")[0] is None
    with pytest.raises(InputError, match="was not stored"):
        evaluate_run("run")


def test_an_agent_may_return_its_policy_with_the_wrappers_that_it_acts_through():
    def agent(env, steps, seed):
        return lambda seen: 0.0, RescaleAction(env, np.float32(-1), np.float32(1))

    assert train("TwoState", agent)[0].wait(0) == approx(5)
