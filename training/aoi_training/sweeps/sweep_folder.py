"""The folder of a sweep, which keeps each run in runs/TASK/AGENT/seed-K.

Within one such folder a name always means the same problem, or the same agent with the same budget,
track and settings. That holds even for runs that the current command does not ask for, since a
report pools all the runs that share a name.
"""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory

from aoi_gym import InputError
from aoi_gym.agent_api import Json
from aoi_gym.experiment_api import PathLike
from aoi_training.results.reading import read_results
from aoi_training.results.records import RESULT, Results
from aoi_training.results.task_record import record_of
from aoi_training.run.comparing import changed_setting, first_difference, warn_if_code_changed
from aoi_training.run.folder import RunFolder, folder_names, locked, slug, with_preset
from aoi_training.run.job import Job


@contextmanager
def locked_or_temporary(out: PathLike | None) -> Iterator[Path]:
    """Lock a sweep's folder and yield it. With None, use a temporary folder."""
    with TemporaryDirectory() if out is None else nullcontext(out) as root, locked(Path(root)):
        yield Path(root)


def stored_tasks(root: PathLike | None) -> dict[str, str]:
    """Return the digest of each task that has a result in a sweep's folder, by name."""
    digests: dict[str, str] = {}
    for task_folder in [] if root is None else Path(root).glob("runs/*"):
        if path := next(task_folder.glob(f"*/*/{RESULT}"), None):
            digests |= {name: task.digest for name, task in read_results(path).tasks.items()}
    return digests


def with_stored_presets(jobs: list[Job], root: Path) -> list[Job]:
    """Give each job the preset that an earlier release stored for its agent under `root`.

    A preset is a built-in agent's default settings. A folder goes on with the presets that it
    began with, so that all its seeds are comparable.
    """
    distinct = {(job.agent.name, job.agent.variant): job for job in jobs}
    presets = {key: _earlier_preset(job, root) for key, job in distinct.items()}
    return [with_preset(job, presets[job.agent.name, job.agent.variant]) for job in jobs]


def _earlier_preset(job: Job, root: Path) -> Json | None:
    """Return the preset of a successful run of the job's agent from an earlier release, or None."""
    for path in sorted(root.glob(f"**/runs/*/{slug(job.agent.name)}/*/{RESULT}")):
        folder = RunFolder(path.parent)
        if (preset := folder.earlier_preset(job)) is not None:
            run = folder.result()
            if run.preset == job.agent.variant and not run.error:
                return preset
    return None


def run_folders(root: Path, jobs: list[Job]) -> list[RunFolder]:
    """Return each job's folder, after checking that the jobs may join the runs in `root`.

    Raises:
        InputError: If the name of a job's task or agent already means something else there.
    """
    agents = dict.fromkeys(job.agent.name for job in jobs)
    task_folders = folder_names(root / "runs", (job.task for job in jobs))
    parents = {
        (task, agent): root / "runs" / task_folder / agent_folder
        for task, task_folder in task_folders.items()
        for agent, agent_folder in folder_names(root / "runs" / task_folder, agents).items()
    }

    digests = stored_tasks(root)
    distinct_agents = {}
    for job in {(job.task, job.agent.name): job for job in jobs}.values():
        task = record_of(job.problem)
        if digests.get(job.task, task.digest) != task.digest:
            raise InputError(
                f"{root} holds another problem called {job.task!r}; choose another --out"
            )
        # A user's agent has the same settings on every task, but a preset depends on the task.
        preset = None if job.code else (job.agent.variant, task.model)
        distinct_agents[parents[job.task, job.agent.name].name, preset] = job
    for (agent_folder, _), job in distinct_agents.items():
        _require_same_agent(root, agent_folder, job)
    return [RunFolder(parents[job.task, job.agent.name] / f"seed-{job.seed}") for job in jobs]


def _require_same_agent(root: Path, agent_folder: str, job: Job) -> None:
    """Compare a job with the successful runs of its agent on any task."""
    versions = set()
    for path in sorted(root.glob(f"runs/*/{agent_folder}/*/{RESULT}")):
        earlier = read_results(path)
        run = earlier.runs[0]
        if run.error or run.agent != job.agent.name:
            continue
        if change := _difference(earlier, job):
            raise InputError(
                f"{root} holds runs of {run.agent} with {change}; choose another --out"
            )
        if job.code is None:
            return  # The other runs of a built-in agent were compared with this one.
        versions.add(run.code_version)
    warn_if_code_changed(root, versions, job)


def _difference(earlier: Results, job: Job) -> str | None:
    """Describe how a job's agent differs from that of one stored run, or return None."""
    run = earlier.runs[0]
    stored_settings = earlier.settings[run.settings_key]
    old: Json = {"steps": run.steps, "track": run.track}
    new: Json = {"steps": job.steps, "track": job.track}
    if run.preset == job.agent.variant:
        has_code_record = bool(run.code_version)
        return first_difference(old, new) or changed_setting(stored_settings, has_code_record, job)
    # The two use different presets, so only their overrides can be compared.
    keys = run.overrides.keys() | job.agent.overrides.keys()
    if run.model != record_of(job.problem).model:
        # The presets for waiting and for scheduling each have settings that the other lacks.
        keys &= stored_settings.keys() & job.agent.settings.keys()
    old |= {key: run.overrides.get(key) for key in sorted(keys)}
    new |= {key: job.agent.overrides.get(key) for key in sorted(keys)}
    return first_difference(old, new)
