"""The `list` command.

It shows each task under its own suite, and not under the suites that combine others.
"""

import inspect
from collections.abc import Callable, Mapping

import aoi_gym
from aoi_agents.registry import AGENTS, AgentSpec
from aoi_gym.agent_api import BaseProblem, Json
from aoi_gym.experiment_api import ABILITIES, DELAYS, DISJOINT_SUITES, PENALTIES, specs
from aoi_training.cli import options as o
from aoi_training.cli import output

_PIPE_WIDTH = 100
_SCIPY_DELAYS = {
    "name": "scipy.NAME",
    "spec": "scipy.NAME:...,eta=0,cap=",
    "about": "Any continuous distribution from scipy.stats.",
}


def catalogue(as_json: o.AsJson = False) -> None:
    """List the tasks, the agents and which tasks each fits, the delays and the penalties."""
    tasks = [_task_entry(name, suite) for suite, names in DISJOINT_SUITES.items() for name in names]
    agents: list[Json] = [
        {
            "name": agent.name,
            "track": agent.track,
            "about": agent.about,
            "tasks": [task["name"] for task in tasks if agent.name in task["agents"]],
        }
        for agent in AGENTS.values()
    ]
    delays, penalties = [*_spec_entries(DELAYS), _SCIPY_DELAYS], _spec_entries(PENALTIES)
    if as_json:
        output.document(
            {"tasks": tasks, "agents": agents, "delays": delays, "penalties": penalties}
        )
        return

    for agent in agents:
        agent["fits"] = _in_suites(agent["tasks"])
    _print_table("task", tasks, ["name", "suite", "tests", "problem"])
    _print_table("agent", agents, ["name", "track", "fits", "about"])
    _print_table("delay", delays, ["spec", "about"])
    _print_table("penalty", penalties, ["spec", "about"])


def _task_entry(name: str, suite: str) -> Json:
    problem = aoi_gym.task(name)
    tested_abilities = [ability for ability, tasks in ABILITIES.items() if name in tasks]
    return {
        "name": name,
        "suite": suite,
        "tests": ", ".join(tested_abilities),
        "problem": problem.in_words(),
        "agents": [agent.name for agent in AGENTS.values() if _fits(agent, problem)],
    }


def _fits(agent: AgentSpec, problem: BaseProblem) -> bool:
    """Return whether an agent can run on a built-in task."""
    if agent.name == "whittle" and isinstance(problem, aoi_gym.Scheduling):
        # The full check computes the indices, which takes seconds. A test shows that, in the
        # built-in tasks, every source with two actions has a Whittle index.
        return all(getattr(source, "actions", 2) == 2 for source in problem.sources)
    return agent.why_unfit(problem) is None


def _spec_entries(builders: Mapping[str, Callable[..., object]]) -> list[Json]:
    """Describe each delay or penalty by its spec and the first line of its docstring."""
    return [
        {
            "name": name,
            "spec": specs.usage(name, builder),
            "about": (inspect.getdoc(builder) or "").partition("\n")[0],
        }
        for name, builder in builders.items()
    ]


def _in_suites(tasks: list[str]) -> str:
    """Shorten a list of tasks, by naming each suite whose tasks are all in it."""
    if all(set(suite) <= set(tasks) for suite in DISJOINT_SUITES.values()):
        return "every task"
    words = []
    for name, suite in DISJOINT_SUITES.items():
        included = [task for task in suite if task in tasks]
        words += [name] if len(included) == len(suite) else included
    return ", ".join(words)


def _print_table(title: str, entries: list[Json], keys: list[str]) -> None:
    rows = [[entry[key] for key in keys] for entry in entries]
    output.table([title, *keys[1:]], rows, len(keys), pipe_width=_PIPE_WIDTH)
    output.say()
