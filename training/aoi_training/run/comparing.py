"""The rules for whether a job may join the runs that a folder already holds.

A different value of a setting is refused. Different code is allowed with a warning, because people
fix a crash and try again. Older releases recorded only the settings of a user's agent that were
overridden, so their runs are compared by those overrides alone.
"""

import json
import warnings
from collections.abc import Iterable
from functools import partial
from pathlib import Path

from aoi_agents.registry import with_released_values
from aoi_gym.agent_api import Json, short_repr
from aoi_gym.experiment_api import strict_json
from aoi_training.run.job import Job


def first_difference(old: Json, new: Json) -> str | None:
    """Describe the first key whose values differ, as in "steps=200, not 300", or return None."""
    new = json.loads(strict_json(new))  # This is the form in which `old` was stored.
    for key in old | new:
        if key not in old or key not in new or old[key] != new[key]:
            return f"{key}={short_repr(old.get(key))}, not {short_repr(new.get(key))}"
    return None


def changed_setting(stored: Json, has_code_record: bool, job: Job) -> str | None:
    """Describe a setting that keeps a job from joining a stored run, or return None.

    Args:
        stored: The settings of the stored run.
        has_code_record: Whether that run recorded all the settings of a user's agent.
        job: The new job.
    """
    if not has_code_record or job.code is None:
        # The agent may have gained settings since the run was stored. They are filled in with the
        # values that were fixed in its code at that time.
        agent = job.agent
        completed = partial(with_released_values, agent.built_in_name, agent.variant)
        return first_difference(completed(stored), completed(agent.settings))
    settings = job.settings
    shared = [key for key in stored if key in settings]
    return first_difference(
        {key: stored[key] for key in shared}, {key: settings[key] for key in shared}
    )


def warn_if_code_changed(folder: Path, stored_versions: Iterable[str], job: Job) -> None:
    """Warn if any stored runs of a job's agent came from another version of its code."""
    if job.code and (others := sorted(set(stored_versions) - {"", job.code.version})):
        warnings.warn(
            f"the code of {job.agent.name} has changed: {folder} holds runs of version "
            f"{' and '.join(others)}, and it is now {job.code.version}. The stored runs are kept, "
            "and not trained again; choose another --out to start afresh",
            stacklevel=3,
        )
