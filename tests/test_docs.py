"""The manual says what is so: its examples run, its links lead somewhere, its commands parse."""

import re
import shlex
from pathlib import Path

import pytest
import typer

from aoi_gym import Problem, Scheduling, solve, task
from aoi_gym.problems.tasks import SUITES, TASKS
from aoi_training.cli import app

ROOT = Path(__file__).parents[1]
PAGES = {
    page.name: page
    for page in [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
}


def blocks(name, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[name].read_text(), re.S | re.M)


@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name, "python")])
def test_a_pages_examples_run_and_print_what_their_comments_say(name, here, capsys):
    names = {"__name__": "__main__"}
    for code in blocks(name, "python"):
        exec(compile(code, name, "exec"), names)
        printed = capsys.readouterr().out.splitlines()
        assert set(re.findall(r"^ *print\(.*  # (.*)", code, re.M)) <= set(printed)
        assert "False" not in printed or "# False" in code


def test_the_commands_exist_and_take_their_flags():
    commands = typer.main.get_command(app).commands
    shown = [line for name in PAGES for code in blocks(name, "sh") for line in code.splitlines()]
    lines = [shlex.split(line.removesuffix("\\"), comments=True) for line in shown]
    calls = [words[1:] for words in lines if words[:1] == ["aoi-gym"]]
    assert calls
    for command, *words in calls:
        flags = {flag for one in commands[command].params for flag in one.opts}
        assert {word for word in words if word.startswith("--")} <= flags


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_to_files_and_headings(name):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[name].read_text()):
        target = PAGES[name].parent / (path or name)
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_problem_file_and_the_table_of_tasks_are_right(here):
    (here / "link.toml").write_text(*blocks("model.md", "toml"))
    assert solve(Problem.load("link.toml")).converged
    (here / "sensors.toml").write_text(*blocks("scheduling.md", "toml"))
    assert len(Scheduling.load("sensors.toml").sources) == 6
    row = r"^\| \w+ \| (\w+) \| `(.*?)` \| `(.*?)` \| ?([\d.]*) \|"
    listed = {
        name: {
            "delay": delay,
            "penalty": penalty,
            "max_wait": 10,
            "max_rate": float(cap or 0) or None,
        }
        for name, delay, penalty, cap in re.findall(row, PAGES["model.md"].read_text(), re.M)
    }
    assert listed == {name: TASKS[name] for name in SUITES["all"]}
    stateful = re.findall(
        r"^\| (\w+) \| `(.*, .*?)` \| [^`\n]*$", PAGES["links.md"].read_text(), re.M
    )
    described = {
        name: task(name).in_words().replace(", max wait 10", "") for name in SUITES["stateful"]
    }
    assert dict(stateful) == described
