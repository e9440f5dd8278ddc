"""Sweeps: their folders, their workers, clusters, and the search over settings."""

import gzip
import os
import signal
import socket
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest
from distributed import Client
from pytest import approx

from aoi_gym import InputError, MarkovSource, Problem, Scheduling
from aoi_training import bench, load_results, train, tune
from aoi_training.run.folder import locked
from aoi_training.sweeps import parent
from aoi_training.sweeps.search_space import SearchSpace

AGENTS = """
import os, signal, sys, time
from pathlib import Path
import numpy as np
from helper import draw

print("noise on import")

def random_level(env, steps, seed):
    print("noise")
    level = draw()
    return lambda delays: level - delays[:, -1]

def gated(env, steps, seed, gate="gate"):
    if seed >= 2:
        Path(f"{gate}-{os.getpid()}").touch()
        while not Path(gate).exists():
            time.sleep(0.02)
    return random_level(env, steps, seed)

def raises(env, steps, seed):
    raise RuntimeError("out of ideas")

def exits(env, steps, seed):
    sys.exit(0)

def nan(env, steps, seed):
    return lambda delays: np.nan * delays[:, -1]

def dies(env, steps, seed):
    os.kill(os.getpid(), signal.SIGKILL)

def hangs(env, steps, seed):
    if seed == 0:
        Path(f"hung-{os.getpid()}").touch()
        time.sleep(600)
    return random_level(env, steps, seed)

def late(env, steps, seed):
    import lazy
    return lambda delays: lazy.WAIT

def level(env, steps, seed, level=3.0):
    return lambda delays: level - delays[:, -1]

def walk(env):
    first, _ = env.reset(seed=1)
    return [first, *(env.step(np.zeros(1))[0] for _ in range(10))][:-1]

def parallel(env, steps, seed):
    import multiprocessing
    from stable_baselines3.common.vec_env import SubprocVecEnv
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        delays = pool.apply(walk, [env])
    envs = SubprocVecEnv([lambda: env] * 2, "fork")
    delays += list(envs.reset())
    envs.step(np.zeros((2, 1)))
    envs.close()
    env.log("fast delays", np.count_nonzero(np.array(delays) == 0))
    return lambda delays: 1.0

def doubles(env, steps, seed):
    import torch
    level = torch.rand(1).item()
    torch.set_default_dtype(torch.float64)
    return lambda delays: level - delays[:, -1]

def careless(env, steps, seed):
    import atexit, gzip
    global plain, packed
    plain, packed = open("plain.txt", "w"), gzip.open("packed.gz", "wt")
    for file in (plain, packed):
        file.write("written")
    atexit.register(plain.write, " at exit")
    return lambda delays: 0.0

def greedy(env, steps, seed):
    env.reset()
    while True:
        env.step(np.zeros(1))
"""


@pytest.fixture(autouse=True)
def own_agents(here):
    (here / "mine.py").write_text(AGENTS)
    (here / "helper.py").write_text("import random\ndef draw():\n    return 2 * random.random()\n")
    (here / "lazy.py").write_text("WAIT = 0.0\n")


def stored(folder):
    files = (path for done in Path(folder).rglob("result.json") for path in done.parent.iterdir())
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in files}


def gaps_and_curves(results):
    return [(run.task, run.agent, run.seed, run.gap, run.curve_gaps) for run in results.runs]


def test_after_kill_9_the_same_command_finishes_only_what_is_missing(here, spawn, cli, eventually):
    command = "bench --tasks TwoState --agents mine:gated --seeds 4 --jobs 2 --out sweep --json"
    process = spawn(command)
    eventually(lambda: len(list(here.glob("gate-*"))) == 2 == len(list(here.rglob("result.json"))))
    assert "in use" in cli(command, status=2).stderr
    workers = [psutil.Process(int(path.name[5:])) for path in here.glob("gate-*")]
    process.kill()
    eventually(lambda: all(not w.is_running() or w.status() == "zombie" for w in workers))
    before = stored("sweep")
    (here / "gate").touch()
    again = cli(command)
    assert "2 runs to do; 2 are kept" in again.stderr
    assert [row["seed"] for row in again.json["results"]] == [0, 1, 2, 3]
    assert before.items() < stored("sweep").items()


def test_ctrl_c_stops_the_workers_and_leaves_no_traceback(here, spawn, eventually):
    with (here / "log").open("w") as log:
        process = spawn(
            "bench --tasks TwoState --agents mine:gated --seeds 5 --jobs 1 --out sweep",
            stderr=log,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
    eventually(lambda: list(here.glob("gate-*")) and len(list(here.rglob("result.json"))) == 2)
    process.send_signal(signal.SIGINT)
    assert process.wait(timeout=60) == 130
    assert "Traceback" not in (here / "log").read_text()
    assert not load_results("sweep").failed


def test_more_seeds_or_agents_run_only_the_new_ones():
    bench("TwoState", "zero-wait", seeds=1, out="sweep", jobs=1)
    before, ran = stored("sweep"), []
    bench(
        "TwoState",
        ["zero-wait", "oracle"],
        seeds=2,
        out="sweep",
        jobs=1,
        progress=lambda *a: ran.append(a[2]),
    )
    assert {(r.agent, r.seed) for r in ran[1:]} == {("zero-wait", 1), ("oracle", 0), ("oracle", 1)}
    assert before.items() < stored("sweep").items()
    assert len(Path("sweep/results.csv").read_text().splitlines()) == 1 + 4


def test_failures_are_recorded_while_the_others_finish(here, cli):
    names = ["raises", "exits", "nan", "dies", "greedy", "random_level"]
    command = "bench --tasks TwoState --seeds 1 --steps 50 --out sweep --json --agents"
    rows = cli(command, ",".join(f"mine:{name}" for name in names), status=1).json["results"]
    assert [row["status"] for row in rows] == ["failed"] * 5 + ["ok"]
    causes = ["out of ideas", "SystemExit", "NaN", "killed its worker SIGKILL", "budget of 50"]
    assert all(cause in row["error"] for cause, row in zip(causes, rows, strict=False))
    assert [row["gap"] for row in rows[:5]] == [None] * 5
    assert "mine.py" in next(here.glob("sweep/runs/*/mine_raises*/*/traceback.txt")).read_text()

    (here / "mine.py").write_text(AGENTS + "\nraises = random_level\n")
    del sys.modules["mine"]
    assert cli(command, "mine:raises").json["results"][0]["gap"] == rows[-1]["gap"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"steps": 300}, "steps=200, not 300"),
        ({"settings": {"n_envs": 1}, "seeds": [7]}, "n_envs=100, not 1"),
        ({"tasks": {"TwoState": Problem("exponential")}, "agents": "oracle"}, "another problem"),
    ],
)
def test_earlier_results_are_never_overwritten_or_mixed(change, message):
    options = {
        "tasks": "TwoState",
        "agents": "structured",
        "seeds": 1,
        "steps": 200,
        "out": "sweep",
    }
    bench(**options)
    before = stored("sweep")
    with pytest.raises(InputError, match=message):
        bench(**options | change)
    assert stored("sweep") == before


def test_two_sweeps_cannot_share_a_folder(here):
    with locked(here / "sweep"), pytest.raises(InputError, match="in use"):
        bench("TwoState", "zero-wait", out="sweep")


@pytest.fixture
def cluster(spawn, tmp_path_factory):
    """A scheduler's address, and a way to start its workers where the user's modules are not."""
    elsewhere = tmp_path_factory.mktemp("cluster")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    address = f"tcp://127.0.0.1:{port}"
    local = "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0"
    scheduler = spawn(f"scheduler {local} --port {port}", "dask", cwd=elsewhere)
    Client(address, timeout=120).close()

    def start_worker(flags="--no-nanny"):
        return spawn(f"worker {address} {local} --nthreads 1 {flags}", "dask", cwd=elsewhere)

    start_worker.folder, start_worker.scheduler = elsewhere, scheduler
    return address, start_worker


def test_a_cluster_says_what_it_waits_for_and_frees_the_slots_of_hung_runs(
    here, cluster, spawn, eventually
):
    address, start_worker = cluster
    with (here / "log").open("w") as log:
        process = spawn(
            f"bench --tasks TwoState --agents mine:hangs --seeds 1 --cluster {address}",
            stderr=log,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
    eventually(lambda: "has no workers" in (here / "log").read_text())
    start_worker()
    eventually(lambda: list(start_worker.folder.glob("hung-*")))
    process.send_signal(signal.SIGINT)
    assert process.wait(timeout=60) == 130
    results = bench("TwoState", ["mine:hangs", "mine:late"], seeds=1, cluster=address, timeout=3)
    assert "timeout of 3 seconds" in results.runs[0].error
    assert results.runs[1].gap == approx(2.4 / 1.94664 - 1, rel=1e-5)


def test_one_job_two_jobs_and_a_cluster_that_loses_a_worker_agree(here, cluster, eventually):
    address, start_worker = cluster
    workers = [start_worker(), start_worker("")]
    with Client(address, timeout=120) as client:
        client.wait_for_workers(2, timeout=120)

    gate, sweep = here / "gate", {"tasks": "LogNormal", "seeds": 4, "steps": 1000}
    sweep |= {"agents": ["mine:gated", "ppo"], "settings": {"gate": str(gate)}}

    def lose_a_busy_worker():
        def is_held(worker):
            return any(
                (here / f"gate-{c.pid}").exists() for c in psutil.Process(worker.pid).children(True)
            )

        eventually(lambda: is_held(workers[0]))
        os.kill(workers[0].pid, signal.SIGKILL)
        gate.touch()

    with ThreadPoolExecutor(1) as background:
        loss = background.submit(lose_a_busy_worker)
        on_cluster = bench(**sweep, cluster=address)
        loss.result()
    assert not on_cluster.failed
    assert (
        gaps_and_curves(on_cluster)
        == gaps_and_curves(bench(**sweep, jobs=1))
        == gaps_and_curves(bench(**sweep, jobs=2))
    )
    assert train("LogNormal", "ppo", steps=1000, seed=3)[1].gap == approx(
        on_cluster.runs[-1].gap, abs=0
    )


def test_the_example_agents_run(root, cli, monkeypatch):
    monkeypatch.syspath_prepend(root / "examples")
    agents = "--agents torch_agent:reinforce,contrib_agent:trpo,smart_agent:smart"
    rows = cli(f"bench --tasks TwoState --seeds 1 --steps 500 --json {agents}").json["results"]
    assert [(row["steps_used"] > 400, row["gap"] < 0.5) for row in rows] == [(True, True)] * 3


def test_a_run_past_its_timeout_fails_and_frees_its_slot(here):
    hung, fine = bench("TwoState", "mine:hangs", seeds=2, jobs=1, timeout=2).runs
    assert "TimeoutError" in hung.error and not fine.error
    run = int(next(here.glob("hung-*")).name[5:])
    assert not psutil.pid_exists(run) or psutil.Process(run).status() == "zombie"


def test_an_agent_may_start_processes_and_their_steps_count():
    (run,) = bench("TwoState", "mine:parallel", seeds=1, steps=100).runs
    assert (run.error, run.steps_used) == (None, 12)
    best_wait = 2 * 2.8**0.5 - 2  # This is the optimal wait after a fast delay.
    ((_, fast_delays),) = run.logged["fast delays"]
    assert 0 < run.regret == approx(fast_delays * best_wait**2 / 2, rel=1e-3)


def test_names_that_differ_only_in_case_or_that_windows_reserves_get_legal_folders(here):
    agents = dict.fromkeys(["PPO", "ppo", "aux"], "zero-wait")
    bench("TwoState", agents, seeds=1, out="sweep", jobs=1)
    before = stored("sweep")
    bench("TwoState", dict(reversed(agents.items())), seeds=1, out="sweep", jobs=1)
    folders = {path.name.lower() for path in here.glob("sweep/runs/TwoState/*")}
    assert (len(folders), "aux" in folders, stored("sweep")) == (3, False, before)


def test_tune_finds_a_users_setting_and_goes_on_where_it_stopped(cli):
    command = "tune mine:level --tasks Exponential --space level=0.1:5:log --seeds 1 --out search"
    cli(f"{command} --trials 8")
    before = stored("search")
    found = cli(f"{command} --trials 16 --json").json
    assert before.items() < stored("search").items()
    assert found["set"] == f"--set level={found['best']['settings']['level']}"
    assert found["best"]["settings"]["level"] == approx(0.9012, abs=0.15)
    unbroken = tune("mine:level", "Exponential", {"level": "0.1:5:log"}, trials=16, seeds=[100])
    assert [trial.settings for trial in unbroken.trials] == [t["settings"] for t in found["trials"]]
    assert {run.seed for run in load_results("search").runs} == {100}


def test_a_run_disturbs_no_other_and_leaves_nothing_even_if_it_is_killed(here, monkeypatch):
    (here / "random.py").write_text("raise ImportError")
    monkeypatch.setattr(tempfile, "tempdir", tempfile.mkdtemp(dir=here))
    agents = ["mine:doubles", "ppo", "mine:dies"]
    runs = bench(["TwoState", "Steep"], agents, seeds=1, steps=100, jobs=1).runs
    assert ["SIGKILL" in run.error for run in runs if run.error] == [True, True]
    assert runs[0].gap == train("TwoState", "mine:doubles")[1].gap
    assert not os.listdir(tempfile.tempdir)


def test_tune_keeps_what_is_set_repeats_no_choice_and_prints_its_failures(cli, here):
    command = "tune robbins-monro --tasks TwoState --steps 50 --seeds 1 --jobs 1 --json --out a"
    for trials in (1, 2):
        found = cli(f"{command} --set robbins-monro.gain=2 --trials {trials}").json
    assert [trial["settings"]["gain"] for trial in found["trials"]] == [2, 2]
    failed = cli(f"{command}b --space gain=-1,-2 --trials 2", status=1).json
    assert (failed["best"], len(failed["trials"])) == (None, 2)
    cli(f"{command}c --space gain=1,2 --trials 6")
    assert len(list(here.glob("ac/trial-*"))) == 2


def test_a_run_ends_with_its_scheduler(here, cluster, spawn, eventually):
    address, start_worker = cluster
    start_worker()
    spawn(f"bench --tasks TwoState --agents mine:hangs --seeds 1 --cluster {address}")
    eventually(lambda: list(start_worker.folder.glob("hung-*")))
    run = psutil.Process(int(next(start_worker.folder.glob("hung-*")).name[5:]))
    start_worker.scheduler.kill()
    eventually(lambda: not run.is_running() or run.status() == "zombie")


def test_a_path_object_in_sys_path_is_harmless_and_unflushed_files_are_saved(here):
    sys.path.append(here / "lib")
    assert not bench("TwoState", "mine:careless", seeds=1, jobs=1).failed
    assert (here / "plain.txt").read_text() == "written at exit"
    assert gzip.decompress((here / "packed.gz").read_bytes()) == b"written"


@pytest.mark.parametrize(
    ("space", "values"),
    [
        ({"width": "16,32,64"}, [(16,), (32,), (64,)]),
        ({"net_arch": "[64,64], [32],"}, [([32],), ([64, 64],)]),
        ({"a": '{"pi":[1,2]}', "b": "x,y"}, [({"pi": [1, 2]}, "x"), ({"pi": [1, 2]}, "y")]),
        ({"a": "1:4", "b": [0, 1, 2]}, [(a, b) for a in (1, 2, 3, 4) for b in (0, 1, 2)]),
    ],
)
def test_a_finite_space_is_covered_before_any_choice_is_repeated(space, values):
    history = []
    for _ in values:
        history.append((SearchSpace(space).suggest(history), 1 + len(history)))
    tried = [tuple(settings[key] for key in space) for settings, _ in history]
    assert sorted(tried, key=str) == values


def test_files_that_share_a_description_are_named_after_the_files_in_any_order(cli, here):
    for name, stay in (("a", 0.9), ("b", 0.6), ("c", 0.7)):
        transitions = [[stay, 1 - stay], [1 - stay, stay]]
        delay = f'{{name = "chain", states = [1, 5], transitions = {transitions}}}'
        (here / f"{name}.toml").write_text(f"delay = {delay}")
    command = "bench --agents zero-wait --seeds 1 --jobs 1 --json --out sweep --tasks"
    both = cli(command, "a.toml,b.toml").json["results"]
    assert [row["task"] for row in both] == ["a", "b"]
    assert cli(command, "b.toml").json["results"] == both[1:]
    # A file that comes alone is called by its description, and keeps that name later.
    (alone,) = cli(command, "c.toml").json["results"]
    assert cli(command, "a.toml,c.toml").json["results"] == [both[0], alone]


def test_a_worker_gets_a_users_markov_source_and_knows_whether_max_age_was_a_default():
    def step(age, action):
        new_age = 1 if action else min(age + 1, 5)
        yield 1.0, new_age, new_age

    tasks = {
        "own": Scheduling([MarkovSource(step, start=1, actions=2)] * 2),
        "default": Scheduling([{"loss": 0.3, "count": 6}]),
    }
    runs = bench(tasks, "randomised", seeds=1, jobs=1).runs
    # A source that is served in half of the slots has a geometric age, which here stops at 5.
    assert runs[0].average_penalty == approx(2 * (2 - 0.5**4), rel=0.02)
    assert any("default max_age" in note for note in runs[1].notes)


def test_a_worker_imports_the_same_copy_of_aoi_gym_as_a_program_in_a_clone(root, monkeypatch):
    monkeypatch.chdir(root)
    monkeypatch.setattr(sys, "path", ["", "/another/copy"])
    assert parent._search_path() == [str(root), os.path.abspath("/another/copy")]
