"""The `list` command."""

import aoi_gym
from aoi_agents.registry import AGENTS
from aoi_gym.experiment_api import ABILITIES, DELAYS, OWN_SUITES, PENALTIES, specs
from aoi_training.cli import options as o
from aoi_training.cli import output


def catalogue(as_json: o.AsJson = False) -> None:
    """List the tasks, agents, delays and penalties."""

    def specs_of(builders: dict) -> list[dict[str, str]]:
        return [
            {"name": name, "spec": specs.usage(name, build), "about": build.__doc__.split("\n")[0]}
            for name, build in builders.items()
        ]

    scipy = {
        "name": "scipy.NAME",
        "spec": "scipy.NAME:...,eta=0,cap=",
        "about": "From scipy.stats.",
    }
    lists = {
        "tasks": [
            {
                "name": name,
                "suite": suite,
                "tests": ", ".join(one for one, tasks in ABILITIES.items() if name in tasks),
                "problem": aoi_gym.task(name).in_words(),
            }
            for suite, names in OWN_SUITES.items()
            for name in names
        ],
        "agents": [{"name": a.name, "track": a.track, "about": a.about} for a in AGENTS.values()],
        "delays": [*specs_of(DELAYS), scipy],
        "penalties": specs_of(PENALTIES),
    }
    if as_json:
        return output.document(lists)
    for title, rows in lists.items():
        keys = [key for key in rows[0] if key != "name" or "spec" not in rows[0]]
        output.table([title, *keys[1:]], ([row[key] for key in keys] for row in rows), len(keys))
        output.say()
