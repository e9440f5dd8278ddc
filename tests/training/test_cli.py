"""The commands, run as a user would run them."""

import csv
import io
import json
import os
import re
import resource
import subprocess
import sys
import time

import pytest
from pytest import approx

from aoi_agents.registry import AGENTS
from aoi_gym import load_policy, task
from aoi_gym.interfaces.solver import report_progress
from aoi_gym.problems.tasks import SUITES, TASKS
from aoi_training.cli import options, output
from aoi_training.run.job import BENCH_AGENTS, COMPARE_AGENTS, plan
from aoi_training.run.settings import setting_value

PNG = b"\x89PNG"


def test_help_solve_and_list_do_not_import_torch():
    code = (
        "import sys; from aoi_training.cli import app\n"
        "for words in (['--help'], ['solve', 'LogNormal'], ['list']):\n"
        "    app(words, standalone_mode=False)\n"
        "print({'torch', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).endswith("set()\n")


def test_solve_takes_a_task_flags_or_a_file(cli, here):
    (here / "p.toml").write_text('delay = "two-state:rho=0.4"\n')
    for problem in ("twostate", "--delay two-state:rho=0.4", "--problem p.toml", "p.toml"):
        found = cli(f"solve {problem} --max-wait 0.5 --json").json
        keys = ("average_penalty", "mean_interval", "price", "zero_wait_penalty")
        assert [found[key] for key in keys] == approx([2.09, 1.25, 2.09, 2.4])
        assert found["zero_wait_optimal"] is False
    assert "1.656854" in cli("solve Periodic").stdout


def test_list_names_everything_and_says_which_agents_fit_which_tasks(cli):
    lists = cli("list --json").json
    assert [entry["name"] for entry in lists["tasks"]] == list(TASKS)
    fits = {agent["name"]: set(agent["tasks"]) for agent in lists["agents"]}
    assert fits.keys() == AGENTS.keys()
    assert fits["zero-wait"] == {*SUITES["all"], *SUITES["stateful"]}
    assert "Crowd" in fits["dqn"] - fits["oracle"] and "City" not in fits["dqn"]
    whittle = AGENTS["whittle"]
    assert fits["whittle"] == {name for name in TASKS if not whittle.why_unfit(task(name))}
    piped = cli("list").stdout
    assert "erlang:k=" in piped and "deadline:limit=" in piped
    assert re.search(r"zero-wait +reference +core, hard, stateful", piped)
    assert max(map(len, piped.splitlines())) <= 100


def test_compare_scores_draws_and_keeps_its_results(cli, here):
    command = "compare TwoState --agents structured,zero-wait,oracle --seeds 2 --steps 2000"
    found = cli(f"{command} --json").json
    assert found["optimum"] == approx(1.94664011)
    gaps = [row["gap"] for row in found["results"]]
    assert gaps == approx([0, 0, 0.23289, 0.23289, 0, 0], abs=2e-3)
    assert (here / found["picture"]).read_bytes().startswith(PNG)
    again = cli(command)
    assert "0 runs to do" in again.stderr
    assert "23.3%" in again.stdout


def test_a_trace_behaves_alike_in_any_unit(cli, here):
    delays, gaps = task("LogNormal").delay.sample(3000, seed=0), []
    for scale in (1e-3, 1, 1e3):
        (here / "log.txt").write_text("\n".join(map(str, scale * delays)))
        gaps.append(cli("train --trace log.txt --steps 3000 --no-curve --json").json["gap"])
    assert gaps == approx([gaps[1]] * 3, rel=0.05)


def test_trace_reports_advises_and_saves_a_policy(cli, here):
    delays = 1 + 20 * task("TwoState").delay.sample(4000, seed=0)
    (here / "log.csv").write_text("rtt (ms)\nNA\n" + "\n".join(map(str, delays)))
    found = cli("trace log.csv --out policy.json --json").json
    assert [found[key] for key in ("samples", "lost", "unit", "recommendation")] == [
        4000,
        1,
        "ms",
        "wait",
    ]
    assert found["mean"] == approx(delays.mean())
    assert (here / "policy.png").read_bytes().startswith(PNG)
    assert load_policy("policy.json").wait(1) > 20
    assert found["trial"] == "aoi-gym trial HOST:PORT --policy policy.json"

    first = (here / "policy.json").read_bytes()
    again = cli("trace log.csv --out policy.json --max-wait 5")
    assert again.stdout.startswith("Worth a trial") and "mean age" in again.stdout
    assert "fold" not in again.stdout and "not modelled" in again.stdout
    assert (here / "policy.1.json").read_bytes() == first
    assert "is not a policy" in cli("trace log.csv --out log.csv", status=2).stderr


def test_a_short_trace_on_standard_input_is_still_reported(cli, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"7\n")))
    found = cli("trace - --json").json
    assert (found["samples"], found["mean"], found["too_short"]) == (1, 7, True)
    assert found["zero_wait_penalty"] is None


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("solve", "name a problem"),
        ("solve LogNormall", "did you mean 'LogNormal'"),
        ("solve TwoState --delay exponential", "give one"),
        ("solve TwoState --max-wait nan", "max_wait must be"),
        ("solve TwoState --max-rate -1", "max_rate must be"),
        ("solve TwoState --method algorithm2", "needs i.i.d."),
        ("solve --trace missing.txt", "cannot read missing.txt"),
        ("solve --problem empty", "is empty"),
        ("trace empty", "is empty"),
        ("trace empty --unit hours", "unknown unit"),
        ("solve --delay exponential --loss 1", "loss must be"),
        ("solve TwoState --battery 2.5 --harvest-rate 1", "whole number"),
        ("solve Battery --max-rate 1", "cannot be combined"),
        ("solve Battery --method algorithm1", "not a battery one"),
        ("solve TwoState --where a=b", "needs --trace"),
        ("bench --timeout 0", "timeout must be"),
        ("tune ppo --space gama=0:1", "did you mean 'gamma'"),
        ("tune ppo --space gamma=1:0", "cannot search"),
        ("tune ppo --space net_arch=[64,64", "lacks a closing ]"),
        ("tune ppo --space gamma=0,1 --space gamma=0.5", "twice"),
        ("rerun .", "holds no run.json"),
        ("compare --agents ppoo", "did you mean 'ppo'"),
        ("compare --seeds 0", "--seeds"),
        ("compare --steps -5", "steps must be"),
        ("compare --track seeing", "unknown track"),
        ("compare --set gamma", "key=value"),
        ("compare --out empty", "cannot write"),
        ("bench --suite cor", "did you mean 'core'"),
        ("bench --jobs 0", "jobs must be"),
        ("evaluate .", "holds no run.json"),
        ("report .", "holds no results"),
    ],
)
def test_bad_input_exits_2_with_one_line(cli, here, command, message):
    (here / "empty").touch()
    done = cli(command, status=2)
    assert message in done.stderr
    assert (done.stdout, done.stderr.count("\n")) == ("", 1)


def test_the_figures_hold_the_papers_numbers(cli, here):
    assert len(cli("figures --json").json["figures"]) == 13

    def rows(number):
        assert (here / f"figures/figure-{number:02}.png").read_bytes().startswith(PNG)
        with (here / f"figures/figure-{number:02}.csv").open() as file:
            return [list(map(float, row)) for row in list(csv.reader(file))[1:]]

    assert rows(6)[0] == approx([1, 2 * 2**0.5 - 1, 2, 2])
    assert rows(8)[28] == approx([0.4, 1.94664011, 2.4])
    assert rows(10)[15] == approx([1.5, 3.59087861, 5.74386792, 4.00270633, 7.82408477])
    assert rows(12)[5] == approx([1, 3.50452946, 7.3349656], rel=1e-5)
    assert rows(14)[-1] == approx([2, 87.5906487, 464.720517])
    assert rows(15)[-1] == approx([1, 11.8905489, 16.4815413])
    assert all(best <= zero * (1 + 1e-9) for n in (9, 11, 13, 16) for _, best, zero in rows(n))


def test_the_links_flags_give_the_stateful_tasks(cli):
    battery = cli("solve --delay two-state:rho=0.4 --battery 4 --harvest-rate 0.25 --json").json
    assert (battery["task"], battery["policy"][0]["charge"]) == ("Battery", 0)
    lossy = cli("solve --delay exponential --loss 0.2 --feedback exponential:mean=1 --json").json
    assert lossy["average_penalty"] == approx(2.956370943)
    assert "age" in cli("solve --delay exponential --feedback 0.2").stdout


def test_trace_names_its_clock_and_other_commands_warn_of_its_pace(cli, here):
    (here / "log.txt").write_text("1\n2\n" * 200)
    found = cli("trace log.txt --interval 100 --json").json
    assert (found["replay"], found["conclusive"], found["lines"]["used"]) == ("clock", False, 400)
    assert "Inconclusive" in cli("trace log.txt --interval 100").stdout
    rows = (f"{100 * n},{1 + n % 2}\n" for n in range(400))
    (here / "log.csv").write_text("send_ms,rtt_ms\n" + "".join(rows))
    assert "probes were sent every 100" in cli("solve --trace log.csv").stderr


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("report run --out link.html", "link.csv"),
        ("report run --out link.html", "link.json"),
        ("report run --out link.html", "link.html"),
        ("report run --out link.html", "link.tex"),
        ("bench --tasks TwoState --agents oracle --out .", "results.csv"),
        ("compare TwoState --agents oracle --out .", "TwoState.png"),
        ("trace log.txt --out link.json", "link.png"),
        ("trace log.txt --picture link.csv", "link.csv"),
        ("train TwoState --agent oracle --out .", "traceback.txt"),
    ],
)
def test_no_command_replaces_a_file_that_it_did_not_write(cli, here, command, name):
    cli("train TwoState --agent oracle --out run")
    (here / "log.txt").write_text("1\n2\n")
    (here / name).write_text("mine")
    before = {path: path.read_bytes() for path in here.glob("[a-zT]*.*")}
    assert name in cli(command, status=2).stderr
    assert {path: path.read_bytes() for path in here.glob("[a-zT]*.*")} == before


def test_a_divergence_is_one_line_and_an_agents_own_error_keeps_its_traceback(cli, here):
    done = cli("train TwoState --agent sac-stock --steps 400 --set learning_rate=50", status=1)
    assert "diverged" in done.stderr.splitlines()[-1]
    (here / "mine.py").write_text("def agent(env, steps, seed):\n    open('missing')\n")
    with pytest.raises(FileNotFoundError):
        cli("train TwoState --agent mine:agent")


def test_small_inputs_need_little_memory(here):
    def solve(problem):
        (here / "p.json").write_text(json.dumps(problem))
        return subprocess.run(
            [sys.executable, "-m", "aoi_training", "solve", "--problem", "p.json"],
            capture_output=True,
            text=True,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (700 * 2**20,) * 2),
        )

    assert "1.901201" in solve({"delay": "exponential"}).stdout
    ones = [1] * 40_000
    binned = {"name": "binned", "levels": ones, "bin_of": [0] * 40_000, "counts": [ones]}
    assert "past the limit" in solve({"delay": binned}).stderr


def test_a_suite_and_tasks_add_up():
    assert options.tasks_of("crowds", "Trio,a.toml") == ["Crowd", "City", "Trio", "a.toml"]
    assert options.tasks_of(None, "Trio") == ["Trio"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "references"), [("Pair", ["whittle", "max-age"]), ("TwoState", ["zero-wait"])]
)
def test_compare_has_the_references_of_the_problems_own_model(name, references):
    agents = [job.agent.name for job in plan(name, COMPARE_AGENTS, 1, 100, None, None)]
    assert agents == ["ppo", "structured", *references, "oracle"]


def test_lagrangian_replaces_whittle_among_the_default_agents_and_a_line_says_so():
    with pytest.warns(UserWarning) as caught:
        jobs = plan(["Harq", "Pair"], BENCH_AGENTS, 1, 100, None, None)
    references = [(job.task, job.agent.name) for job in jobs if job.track == "reference"]
    assert references == [("Harq", "lagrangian"), ("Pair", "whittle")]
    assert "whittle is left out of Harq" in str(caught[-1].message)


def test_only_a_slow_solve_reports_its_progress(capsys, monkeypatch, eventually):
    with output.solving("Quick"):
        time.sleep(0.01)
    assert not capsys.readouterr().err
    for name in ("_FIRST_NOTE_SECONDS", "_LATER_NOTE_SECONDS"):
        monkeypatch.setattr(output, name, 0.01)
    with output.solving("Slow"):
        report_progress("iteration 7")
        eventually(lambda: re.search("solving Slow.*iteration 7", capsys.readouterr().err))


def test_a_setting_becomes_a_number_only_if_it_is_written_as_one():
    numbers = {".5": 0.5, "-.5": -0.5, "1e5": 100_000, "64/64": [64, 64], "None": None}
    assert {text: setting_value(text) for text in numbers} == numbers
    for text in ("e5", "E-1", "", ".hidden", "logs/a"):
        assert setting_value(text) == text
