"""Loading results from several places into one set, in which each name means one thing.

Tables pool the runs that share a label, which is the agent's name followed by any overrides, as in
"ppo (gamma=0.9)". So two different agents are kept apart by adding a suffix to one's name.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from aoi_agents.registry import REFERENCE, with_released_values
from aoi_gym import InputError
from aoi_gym.agent_api import Json
from aoi_gym.experiment_api import PathLike
from aoi_training.results import records
from aoi_training.results.reading import read_results
from aoi_training.results.records import RESULT, Result, Results

BASELINES = Path(__file__).with_name("baselines.json.gz")


def load_results(*sources: PathLike, baselines: bool = False) -> Results:
    """Load stored runs from any number of places, and merge them.

    A run that is found twice counts once. Where two sources use one name for different things, the
    later one is renamed: a task gets its digest added, and an agent gets its source added. A
    published learner is never pooled with yours of the same name, and becomes "ppo [published]".

    Args:
        *sources: Folders of runs, or files that `Results.save` or a report wrote.
        baselines: Whether to add the published baselines.

    Returns:
        All the runs.

    Raises:
        InputError: If there is nothing to load, or a source is missing or damaged.

    Example:
        >>> _ = aoi_training.train("TwoState", "zero-wait", out="runs/first")
        >>> [run.agent for run in aoi_training.load_results("runs/first").runs]
        ['zero-wait']
    """
    if not sources and not baselines:
        raise InputError("give a folder of results, or ask for the published baselines")
    merged = Results()
    for source in sources:
        for part in _read(Path(source)):
            _merge(merged, part, str(source))
    if baselines:
        published = read_results(BASELINES)
        published.runs = [replace(run, published=True) for run in published.runs]
        _merge(merged, published, "published")
    return merged


def gaps_agree(run: Result, other: Result) -> bool:
    """Return whether two runs have the same gap, up to rounding, or both have no finite one."""
    if not math.isfinite(run.gap) or not math.isfinite(other.gap):
        return not math.isfinite(run.gap) and not math.isfinite(other.gap)
    return math.isclose(run.gap, other.gap, rel_tol=1e-6, abs_tol=1e-7)


def _read(source: Path) -> Iterable[Results]:
    """Read a file, or a folder with one part for each sweep and for each run outside a sweep.

    Names cannot clash within a part, because a sweep checks that before it adds runs.
    """
    if not source.is_dir():
        return [read_results(source)]
    paths = sorted(source.rglob(RESULT)) or sorted(source.glob("report.json"))
    if not paths:
        raise InputError(f"{source} holds no results; make some with aoi-gym bench --out {source}")
    parts: dict[Path, Results] = {}
    for path in paths:
        in_sweep = path.match(f"runs/*/*/seed-*/{RESULT}")
        origin = path.parents[3] if in_sweep else path  # That parent is the sweep's runs/ folder.
        part = parts.setdefault(origin, Results())
        records.extend(part, read_results(path))
    return parts.values()


def _merge(merged: Results, part: Results, source: str) -> None:
    """Add a part's runs to `merged`, renaming the tasks and agents whose names are taken."""
    task_names = _task_names(merged, part)
    runs = [replace(run, task=task_names[run.task]) for run in part.runs]

    # Try "ppo", "ppo [source]", "ppo [source]'" and so on, until a name is free or already means
    # the same agent.
    suffixes = {run.label: "" for run in runs}
    while clashing := _clashing_labels(merged, runs, part.settings, suffixes):
        for label in clashing:
            suffixes[label] += "'" if suffixes[label] else f" [{source}]"

    known = {_identity(run) for run in merged.runs}
    new_runs, settings = [], {}
    for run in runs:
        renamed = _with_suffix(run, suffixes[run.label])
        settings[renamed.settings_key] = part.settings.get(run.settings_key, {})
        if _identity(renamed) not in known:
            new_runs.append(renamed)
    tasks = {task_names[name]: task for name, task in part.tasks.items()} | merged.tasks
    records.extend(merged, Results(new_runs, tasks, settings, part.commands, part.versions))


def _task_names(merged: Results, part: Results) -> dict[str, str]:
    """Return the name that each of a part's tasks will have in `merged`."""
    name_by_digest = {task.digest: name for name, task in merged.tasks.items()}
    names = {}
    for name, task in part.tasks.items():
        if name in merged.tasks and merged.tasks[name].digest != task.digest:
            names[name] = name_by_digest.get(task.digest, f"{name} [{task.digest[:6]}]")
        else:
            names[name] = name
    return names


def _clashing_labels(
    merged: Results, runs: list[Result], settings: dict[str, Json], suffixes: dict[str, str]
) -> set[str]:
    """Return the labels of new runs that, with their suffixes, mean another agent in `merged`."""
    known = {_identity(run): run for run in merged.runs}
    users_labels = {run.label for run in merged.runs if not run.published}
    # Only an agent that is the user's own code has a `code_version`.
    labels_with_code = {run.label for run in merged.runs if run.code_version}
    clashing = set()
    for run in runs:
        renamed = _with_suffix(run, suffixes[run.label])
        new = settings.get(run.settings_key, {})
        old = merged.settings.get(renamed.settings_key, new)
        if run.code_version or renamed.label in labels_with_code:
            # A setting that only one version of a user's code has does not make it another agent.
            keys = old.keys() & new.keys()
        else:
            # An older release did not store the settings that it had fixed, so fill them in.
            old, new = (with_released_values(run.agent, run.preset, one) for one in (old, new))
            keys = old.keys() | new.keys()
        settings_differ = any(old.get(key) != new.get(key) for key in keys)
        earlier = known.get(_identity(renamed))
        gaps_differ = earlier is not None and not gaps_agree(run, earlier)
        # A reference policy is computed and not learned, so it is the same whoever runs it.
        is_published_learner = run.published and run.track != REFERENCE
        would_join_users_runs = is_published_learner and renamed.label in users_labels
        if settings_differ or gaps_differ or would_join_users_runs:
            clashing.add(run.label)
    return clashing


def _with_suffix(run: Result, suffix: str) -> Result:
    return replace(run, agent=run.agent + suffix) if suffix else run


def _identity(run: Result) -> tuple[object, ...]:
    """Return what two records share if they are copies of one run."""
    return run.task, run.label, run.track, run.steps, run.seed
