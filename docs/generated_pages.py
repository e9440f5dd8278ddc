"""A Sphinx extension that writes two pages from the product: the commands' help, and the tasks."""

from pathlib import Path
from typing import Any

import typer
from typer.testing import CliRunner

import aoi_agents
import aoi_gym
from aoi_gym.problems.tasks import ABILITIES, DISJOINT_SUITES
from aoi_training import plot_policies
from aoi_training.cli import app

FOLDER = Path(__file__).parent / "generated"


def commands_page() -> str:
    """Return a page with the `--help` of every command."""
    group: Any = typer.main.get_command(app)
    parts = ["# Commands"]
    for name in group.commands:
        shown = CliRunner().invoke(app, [name, "--help"], prog_name="aoi-gym", terminal_width=88)
        parts += [f"## {name}", f"```text\n{shown.output}```"]
    return "\n\n".join(parts)


def task_section(name: str) -> str:
    """Draw a task's best known policy beside a simple one, and return the text that shows it."""
    problem = aoi_gym.task(name)
    if isinstance(problem, aoi_gym.Scheduling):
        simple = {"myopic": aoi_agents.myopic(problem)}
    else:
        simple = {"zero-wait": aoi_agents.zero_wait(problem)}
    plot_policies(problem, simple).savefig(FOLDER / f"{name}.png", dpi=90)
    abilities = " and ".join(ability for ability, tasks in ABILITIES.items() if name in tasks)
    purpose = f" It tests {abilities}." if abilities else ""
    return (
        f"### {name}\n\nThe environment's id is `aoi_gym/{name}-v0`.{purpose}\n\n"
        f"![The best policy on {name}, and a simple one]({name}.png)"
    )


def tasks_page() -> str:
    """Return a page with a section for each task, grouped by suite."""
    parts = ["# The tasks", "Each picture shows the best policy that is known, and a simple one."]
    for suite, names in DISJOINT_SUITES.items():
        parts += [f"## The suite `{suite}`", *map(task_section, names)]
    return "\n\n".join(parts)


def setup(sphinx: Any) -> None:
    """Write the pages. Sphinx calls this before it reads any."""
    FOLDER.mkdir(exist_ok=True)
    (FOLDER / "commands.md").write_text(commands_page(), encoding="utf-8")
    (FOLDER / "tasks.md").write_text(tasks_page(), encoding="utf-8")
