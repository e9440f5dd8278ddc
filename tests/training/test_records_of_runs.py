"""What a run records about a user's agent, when a folder may be extended, and `rerun`."""

import json
import os
import re
import shutil
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

from aoi_gym import InputError, Problem
from aoi_training import bench, load_results, rerun, train
from aoi_training.run.agent_code import record_code

MINE = """
def fill(env, steps, seed, level=1.0):
    env.reset(seed=seed)
    for step in range(3):
        env.step([0.0])
        env.log("gain", step / 2)
    return lambda delays: level - delays[:, -1]
"""


def fill(env, steps, seed, level=1.0, shape=(1, 2), **more):
    return lambda delays: level - delays[:, -1]


class Filler:
    def __init__(self, level):
        self._level = level

    def __call__(self, env, steps, seed):
        return fill(env, steps, seed, self._level)


class Renamer:
    def __init__(self, eps):
        self.level = eps

    def learn(self, env, steps, seed):
        return fill(env, steps, seed, self.level)


class NestedPartial(partial):
    """Python flattens plain partials, but not this."""

    def __call__(self, *arguments, **keywords):
        return super().__call__(*arguments, **keywords)


def run(agent, **options):
    return train("TwoState", agent, steps=10, out="run", curve=False, **options)[1]


def write_module(source):
    Path("mine.py").write_text(source)
    shutil.rmtree("__pycache__", ignore_errors=True)
    sys.modules.pop("mine", None)


def in_a_notebook(cell):
    names = {"__name__": "__main__"}
    exec(compile(cell, f"/tmp/kernel-{len(cell)}.py", "exec"), names)
    return names["fill"]


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_a_run_stores_the_defaults_the_partials_keywords_and_the_overrides(here):
    run(partial(fill, level=2, extra="a"), settings={"shape": [3]})
    stored = json.loads((here / "run/run.json").read_text())
    assert stored["settings"] == {"level": 2, "shape": [3], "extra": "a"}
    assert stored["code"]["import_name"].endswith("test_records_of_runs:fill")
    assert list(stored["code"]["sources"]) == ["test_records_of_runs.py"]


@pytest.mark.parametrize(
    ("make", "setting"),
    [
        (lambda x: partial(fill, level=x), "level=1, not 2"),
        (lambda x: partial(NestedPartial(fill, level=x), shape=()), "level=1, not 2"),
        (lambda x: partial(lambda first, *rest: fill(*rest), x), "first=1, not 2"),
        (lambda x: lambda env, steps, seed, level=x: fill(env, steps, seed), "level=1, not 2"),
        (lambda x: partial(fill, grid=np.full(5000, x)), "grid="),
        (lambda x: partial(fill, schedule=lambda step: x), "schedule="),
        (lambda x: partial(fill, noise=Renamer(x)), "noise="),
        (lambda x: partial(fill, limit=[np.nan, np.inf][x - 1]), "limit="),
        (Filler, "level=1, not 2"),
        (lambda x: Renamer(x).learn, "level=1, not 2"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_the_same_settings_are_accepted_and_another_is_refused_by_name(make, setting, here):
    assert run(make(1)).seconds == run(make(1)).seconds
    with pytest.raises(InputError, match=setting):
        run(make(2))


def test_two_processes_record_the_same_agent_alike(here):
    (here / "script.py").write_text(
        "import numpy as np\n"
        "from aoi_training.run.agent_code import record_code\n"
        "class Box:\n"
        "    def __init__(self): self.me, self.names = self, {'a', 'b', 'c', 'd'}\n"
        "def agent(env, steps, seed, a=object(), b=np.random.default_rng(), c=Box(),\n"
        "          d=lambda x: x in {'p', 'q', 'r'}, e=np.arange(3), f={(1, 2): print}): pass\n"
        "print(record_code(agent))\n"
    )
    first, second = (
        subprocess.check_output(
            [sys.executable, "script.py"], text=True, env=os.environ | {"PYTHONHASHSEED": seed}
        )
        for seed in "12"
    )
    assert first == second
    assert "script:agent" in first and "0x" not in first


@pytest.mark.parametrize(
    "edit",
    [
        lambda cell: cell.replace("step / 2", "step / 3"),
        lambda cell: cell.replace("SHIFT = 0", "SHIFT = 1"),
        lambda cell: cell.replace("return SHIFT", "return -SHIFT"),
        lambda cell: cell.replace("scale=1", "scale=2"),
        lambda cell: cell.replace("level=1.0", "level=1.0, added=2"),
    ],
)
def test_a_notebooks_agent_has_a_new_version_only_when_something_that_it_uses_changes(edit):
    cell = "SHIFT = 0\ndef shift(scale=1): return SHIFT" + MINE.replace(
        "level -", "shift() + level -"
    )
    version = record_code(in_a_notebook(cell)).version
    assert record_code(in_a_notebook("unused = 1\n\n" + cell)).version == version
    assert record_code(in_a_notebook(edit(cell))).version != version


def test_a_value_in_a_closure_or_an_edit_to_a_helper_module_is_a_change_of_code(here):
    def make(level):
        return lambda env, steps, seed: fill(env, steps, seed, level)

    run(make(1))
    with pytest.warns(UserWarning, match="code of <lambda> has changed"):
        run(make(2))

    sys.path.insert(0, str(here))
    (here / "helper.py").write_text("LEVEL = 1\n")
    write_module("import helper\ndef agent(env, steps, seed): return helper.LEVEL\n")
    agent = __import__("mine").agent
    before = record_code(agent).version
    (here / "helper.py").write_text("LEVEL = 2\n")
    assert record_code(agent).version != before


def test_a_sweep_refuses_a_new_default_and_warns_of_new_code(cli, here):
    command = "bench --agents mine:fill --steps 10 --jobs 1 --out sweep --json"
    write_module(MINE)
    assert "warning" not in cli(f"{command} --tasks TwoState --seeds 1").stderr
    (first,) = load_results("sweep").runs
    assert first.logged["gain"] == [(1, 0), (2, 0.5), (3, 1)]

    write_module(MINE.replace("level=1.0", "level=2.0"))
    assert "level=1.0, not 2.0" in cli(f"{command} --tasks Steep --seeds 1", status=2).stderr

    write_module(MINE.replace("level=1.0", "level=1.0, added=0"))
    done = cli(f"{command} --tasks TwoState --seeds 2")
    assert "code of mine:fill has changed" in done.stderr
    old, new = (row["code_version"] for row in done.json["results"])
    assert old == first.code_version != new

    # The setting that only the newer run has still binds.
    write_module(MINE.replace("level=1.0", "level=1.0, added=5"))
    assert "added=0, not 5" in cli(f"{command} --tasks Steep --seeds 1", status=2).stderr


def test_a_worker_records_the_file_as_it_ran_it_and_not_as_it_was_first_imported(here):
    write_module(MINE)
    run("mine:fill")
    (here / "mine.py").write_text(MINE.replace("level=1.0", "level=0.25"))
    with pytest.warns(UserWarning, match="since this program imported it"):
        results = bench("TwoState", "mine:fill", seeds=1, steps=10, jobs=1, out="sweep")
    assert results.settings["mine:fill"] == {"level": 0.25}
    assert json.loads(next(here.glob("sweep/**/run.json")).read_text())["settings"]["level"] == 0.25


def test_a_folder_of_the_last_release_goes_on_as_before(root, here):
    sweep = shutil.copytree(root / "tests/data/own-agent-version-3", here / "sweep")
    options = {"steps": 10, "jobs": 1, "out": sweep}
    with warnings.catch_warnings(action="error"):
        results = bench("TwoState", partial(fill, level=2), seeds=2, **options)
    assert [bool(one.code_version) for one in results.runs] == [False, True]
    with pytest.raises(InputError, match="level=None, not 2"):
        bench("TwoState", partial(fill), seeds=1, settings={"level": 2}, **options)
    check = rerun(sweep / "runs/TwoState/partial/seed-0", partial(fill, level=1))
    assert check.agrees and "no record" in check.differences[-1]


def test_train_says_when_it_shows_a_stored_result(cli):
    command = "train TwoState --agent mine:fill --steps 10 --out run"
    write_module(MINE)
    assert "stored result" not in cli(command).stderr
    write_module("def fill(env, steps, seed, level=1.0):\n    raise RuntimeError\n")
    said = cli(command).stderr
    assert "stored result" in said and "has changed" in said


def test_an_agent_that_crashed_may_be_retried_with_another_default(here):
    with pytest.raises(TypeError):
        run(partial(fill, level=None))
    assert run(partial(fill, level=0)).average_penalty == approx(2.4)


def test_rerun_imports_only_what_the_user_names_and_restores_the_settings(cli, here):
    write_module(MINE + "open('imported', 'w').close()\n")
    cli("train TwoState --agent mine:fill --steps 10 --out run")
    before = contents("run")
    os.remove("imported")
    del sys.modules["mine"]
    assert "aoi-gym rerun run --agent mine:fill" in cli("rerun run", status=2).stderr
    assert not (here / "imported").exists()
    assert cli("rerun run --agent mine:fill --json").json["differences"] == []

    write_module(MINE.replace("level=1.0", "level=2.0"))
    found = cli("rerun run --agent mine:fill --json").json
    assert (found["agrees"], found["differences"]) == (
        True,
        ["the agent's source has changed: mine.py"],
    )
    write_module(MINE.replace("level -", "0 *"))
    done = cli("rerun run --agent mine:fill", status=1)
    assert "step 0\n" not in done.stderr
    assert re.search(r"new gap +23\.289", done.stdout)  # This is zero-wait's 2.4 / 1.94664 - 1.
    assert contents("run") == before


def test_rerun_repeats_a_renamed_learner_and_reports_a_librarys_version(here):
    run({"mine": "robbins-monro"}, settings={"gain": 2}, seed=3, track="priced")
    path = here / "run/run.json"
    path.write_text(re.sub(r'"numpy":"[^"]*"', '"numpy":"1.0"', path.read_text()))
    check = rerun("run")
    assert check.agrees and check.repeated.label == "mine (gain=2)"
    assert check.differences == [f"numpy was 1.0, and is now {np.__version__}"]
    path.write_text(path.read_text().replace('"seed":3', '"seed":4'))
    assert not rerun("run").agrees


def test_rerun_takes_a_problem_that_is_code_and_names_a_setting_that_it_cannot_restore(here):
    problem = Problem("two-state:rho=0.4", lambda age: age**2)
    train(problem, partial(fill, level=2, grid=np.ones(2)), steps=10, out="run", curve=False)
    with pytest.raises(InputError, match="Python code"):
        rerun("run", fill)
    check = rerun("run", fill, problem=problem)
    assert check.agrees
    assert check.differences == ["the setting grid was '<array [1.0, 1.0]>', and is now absent"]


def test_a_built_in_agents_run_from_the_first_release_needs_no_agent_to_be_rerun(root):
    check = rerun(root / "tests/data/version-1/finished")
    assert (check.repeated.label, check.repeated.steps) == ("ppo (net_arch=[4])", 1000)
    assert check.differences[0].startswith("aoi-gym was 0.1.0")


def tensorboard_steps(name):
    files = Path("run/tensorboard").iterdir()
    events = [event for path in files for event in LegacyEventFileLoader(str(path)).Load()]
    return [event.step for event in events for value in event.summary.value if value.tag == name]


@pytest.mark.parametrize("curve", [True, False])
def test_tensorboard_gets_each_point_once_even_after_a_restart(curve, here):
    def agent(env, steps, seed):
        env.reset()
        for step in range(3):
            env.step([0.0])
            env.log("gain", step)
            yield fill(env, steps, seed)

    def interrupt(used, gap):
        if used == 2:
            raise KeyboardInterrupt

    options = {"steps": 3, "out": "run", "curve": curve, "tensorboard": True}
    with pytest.raises(KeyboardInterrupt):
        train("TwoState", agent, progress=interrupt, **options)
    train("TwoState", agent, **options)
    assert tensorboard_steps("gain") == [1, 2, 3]
    assert tensorboard_steps("gap") == ([1, 2, 3] if curve else [3])


def test_a_resumed_run_keeps_the_prices_from_before_its_checkpoint(here):
    def interrupt(used, gap):
        if used >= 500:
            raise KeyboardInterrupt

    options = {"steps": 1000, "out": "run", "curve": False, "tensorboard": True}
    with pytest.raises(KeyboardInterrupt):
        train("TwoState", "robbins-monro", progress=interrupt, **options)
    _, result = train("TwoState", "robbins-monro", **options)
    steps = [step for step, _ in result.logged["price"]]
    assert steps[0] < 100 < 900 < steps[-1]
    assert set(steps) <= set(tensorboard_steps("price"))
    assert "resumed" in rerun("run").differences[0]


def test_the_smart_example_learns_the_optimal_gain_by_hand_and_in_train(root, here, capsys):
    names = {"__name__": "__main__"}
    exec((root / "examples/smart_agent.py").read_text(), names)
    assert float(capsys.readouterr().out.split()[1].rstrip("%")) < 10  # Zero-wait's is 23%.
    _, result = train("TwoState", names["smart"], steps=10_000, seed=1, curve=False)
    assert result.gap < 0.1
    assert result.logged["gain"][-1][1] == approx(1.94664, rel=0.1)
