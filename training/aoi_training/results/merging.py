"""Results from several places, as one set in which a name means one thing."""

import math
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from aoi_gym import InputError
from aoi_gym.experiment_api import PathLike
from aoi_training.results import records
from aoi_training.results.records import RESULT, Result, Results

BASELINES = Path(__file__).with_name("baselines.json.gz")


def load_results(*sources: PathLike, baselines: bool = False) -> Results:
    """Merges folders of runs and results files, and if asked, the published baselines.

    A run found twice counts once. Where two sources give one name to different problems, or to
    agents that differ, the later one's name gets its source added.
    """
    named = [(str(source), part) for source in sources for part in _read(Path(source))]
    if baselines:
        named.append(("published", records.read(BASELINES)))
    if not named:
        raise InputError("give a folder of results, or ask for the published baselines")
    merged = Results()
    for source, part in named:
        _merge(merged, part, source)
    return merged


def _read(source: Path) -> Iterable[Results]:
    """A file's results, or a folder's in as few parts as have no clash within them."""
    if not source.is_dir():
        return [records.read(source)]
    paths = sorted(source.rglob(RESULT)) or sorted(source.glob("report.json"))
    if not paths:
        raise InputError(f"{source} holds no results; make some with aoi-gym bench --out {source}")
    sweeps: dict[Path, Results] = {}
    for path in paths:  # a sweep keeps runs/TASK/AGENT/SEED/result.json
        in_sweep = len(path.parents) > 4 and path.parents[3].name == "runs"
        owner = path.parents[3] if in_sweep and path.parent.name.startswith("seed-") else path
        records.extend(sweeps.setdefault(owner, Results()), records.read(path))
    return sweeps.values()


def _merge(merged: Results, part: Results, source: str) -> None:
    by_digest = {task.digest: name for name, task in merged.tasks.items()}
    names = {}
    for name, task in part.tasks.items():
        clashes = name in merged.tasks and merged.tasks[name].digest != task.digest
        names[name] = by_digest.get(task.digest, f"{name} [{task.digest[:6]}]") if clashes else name
    runs = [replace(run, task=names[run.task]) for run in part.runs]

    known = {_key(run): run for run in merged.runs}
    differing = {run.label for run in runs if not _agree(run, known.get(_key(run), run))}
    changed = {k for k, v in part.settings.items() if merged.settings.get(k, v) != v}
    differing |= {run.label for run in runs if run.settings_key in changed}
    suffix, taken = f" [{source}]", {run.agent for run in merged.runs}
    while any(run.agent + suffix in taken for run in runs if run.label in differing):
        suffix += "'"
    fresh, settings = [], {}
    for run in runs:
        kept = replace(run, agent=run.agent + suffix) if run.label in differing else run
        settings[kept.settings_key] = part.settings.get(run.settings_key, {})
        if _key(kept) not in known:
            fresh.append(kept)
    tasks = {names[name]: task for name, task in part.tasks.items()} | merged.tasks
    records.extend(merged, Results(fresh, tasks, settings, part.commands, part.versions))


def _key(run: Result) -> tuple[object, ...]:
    return run.task, run.label, run.track, run.steps, run.seed


def _agree(run: Result, other: Result) -> bool:
    if math.isnan(run.gap) or math.isnan(other.gap):
        return math.isnan(run.gap) and math.isnan(other.gap)
    return math.isclose(run.gap, other.gap, rel_tol=1e-6, abs_tol=1e-7)
