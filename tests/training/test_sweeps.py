import os
import signal
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest
from distributed import Client
from pytest import approx

from aoi_gym import InputError, Problem
from aoi_training import bench, load_results, train
from aoi_training.run.folder import locked

AGENTS = """
import os, signal, sys, time
from pathlib import Path
import numpy as np
from helper import draw

print("noise on import")

def lucky(env, steps, seed):
    print("noise")
    level = draw()
    return lambda delays: level - delays[:, -1]

def gated(env, steps, seed, gate="gate"):
    if seed >= 2:
        Path(f"{gate}-{os.getpid()}").touch()
        while not Path(gate).exists():
            time.sleep(0.02)
    return lucky(env, steps, seed)

def raises(env, steps, seed):
    raise RuntimeError("out of ideas")

def exits(env, steps, seed):
    sys.exit(0)

def nan(env, steps, seed):
    return lambda delays: np.nan * delays[:, -1]

def dies(env, steps, seed):
    os.kill(os.getpid(), signal.SIGKILL)

def greedy(env, steps, seed):
    env.reset()
    while True:
        env.step(np.zeros(1))
"""


@pytest.fixture(autouse=True)
def own_agents(here):
    (here / "mine.py").write_text(AGENTS)
    (here / "helper.py").write_text("import random\ndef draw():\n    return 2 * random.random()\n")


def stored(folder):
    files = (path for done in Path(folder).rglob("result.json") for path in done.parent.iterdir())
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in files}


def numbers(results):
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
    names = ["raises", "exits", "nan", "dies", "greedy", "lucky"]
    command = "bench --tasks TwoState --seeds 1 --steps 50 --out sweep --json --agents"
    rows = cli(command, ",".join(f"mine:{name}" for name in names), status=1).json["results"]
    assert [row["status"] for row in rows] == ["failed"] * 5 + ["ok"]
    causes = ["out of ideas", "SystemExit", "NaN", "killed its worker SIGKILL", "budget of 50"]
    assert all(cause in row["error"] for cause, row in zip(causes, rows, strict=False))
    assert [row["gap"] for row in rows[:5]] == [None] * 5
    assert "mine.py" in next(here.glob("sweep/runs/*/mine_raises*/*/traceback.txt")).read_text()

    (here / "mine.py").write_text(AGENTS + "\nraises = lucky\n")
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


def test_one_job_two_jobs_and_a_cluster_that_loses_a_worker_agree(
    here, spawn, eventually, tmp_path_factory
):
    elsewhere = tmp_path_factory.mktemp("cluster")  # where the user's modules are not
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    address, local = (
        f"tcp://127.0.0.1:{port}",
        "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0",
    )
    spawn(f"scheduler {local} --port {port}", "dask", cwd=elsewhere)
    workers = [
        spawn(f"worker {address} {local} --nthreads 1 {nanny}", "dask", cwd=elsewhere)
        for nanny in ("--no-nanny", "")
    ]
    with Client(address, timeout=120) as client:
        client.wait_for_workers(2, timeout=120)

    gate, sweep = here / "gate", {"tasks": "LogNormal", "seeds": 4, "steps": 1000}
    sweep |= {"agents": ["mine:gated", "ppo"], "settings": {"gate": str(gate)}}

    def lose_a_busy_worker():
        def is_held(worker):
            return any(
                (here / f"gate-{c.pid}").exists() for c in psutil.Process(worker.pid).children()
            )

        eventually(lambda: is_held(workers[0]))
        os.kill(workers[0].pid, signal.SIGKILL)
        gate.touch()

    with ThreadPoolExecutor(1) as background:
        loss = background.submit(lose_a_busy_worker)
        on_cluster = bench(**sweep, cluster=address)
        loss.result()
    assert not on_cluster.failed
    assert numbers(on_cluster) == numbers(bench(**sweep, jobs=1)) == numbers(bench(**sweep, jobs=2))
    assert train("LogNormal", "ppo", steps=1000, seed=3)[1].gap == approx(
        on_cluster.runs[-1].gap, abs=0
    )


def test_the_example_agents_run(root, cli, monkeypatch):
    monkeypatch.syspath_prepend(root / "examples")
    agents = "--agents torch_agent:reinforce,contrib_agent:trpo"
    rows = cli(f"bench --tasks TwoState --seeds 1 --steps 500 --json {agents}").json["results"]
    assert [(row["steps_used"], row["gap"] < 0.5) for row in rows] == [(500, True)] * 2
