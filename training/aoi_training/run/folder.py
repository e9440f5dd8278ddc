"""The folder in which a run is stored. The result is written last, and marks a complete run."""

import hashlib
import json
import pickle
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from filelock import FileLock, Timeout

from aoi_gym import InputError, save_policy
from aoi_gym.agent_api import BaseProblem, Json
from aoi_gym.experiment_api import files, from_spec
from aoi_training.results.reading import read_results
from aoi_training.results.records import RESULT, Result, Results
from aoi_training.results.task_record import digest, record_of
from aoi_training.run import provenance
from aoi_training.run.comparing import changed_setting, first_difference
from aoi_training.run.execution import RunOutput
from aoi_training.run.job import Job

RUN = "run.json"
POLICY = "policy.json"
CHECKPOINT = "checkpoint.pkl"
TRACEBACK = "traceback.txt"

_RESERVED_ON_WINDOWS = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.I)
_MAX_SLUG_LENGTH = 40


def slug(name: str) -> str:
    """Turn a name into a safe file name. If that changes it, a digest keeps it unique."""
    safe = re.sub(r"[^A-Za-z0-9-]+", "_", name).strip("_-")[:_MAX_SLUG_LENGTH]
    return name if safe == name else f"{safe}_{digest(name)[:6]}"


def folder_names(parent: Path, names: Iterable[str]) -> dict[str, str]:
    """Choose a folder in `parent` for each name, reusing the one that it already has.

    The folders are legal on Windows, and distinct even where letter case is ignored.
    """
    taken = {path.name for path in parent.iterdir()} if parent.is_dir() else set()
    folders = {}
    for name in dict.fromkeys(names):
        plain = slug(name)
        with_digest = f"{plain}_{digest(name)[:6]}"
        clashes = _RESERVED_ON_WINDOWS.fullmatch(plain) or plain.lower() in map(str.lower, taken)
        # A folder that exists is reused, under whichever of the two names it has.
        needs_digest = plain not in taken and (with_digest in taken or clashes)
        folders[name] = with_digest if needs_digest else plain
        taken.add(folders[name])
    return folders


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Create a folder, and keep other commands out. The lock is freed even if this process dies."""
    lock = FileLock(folder / ".lock")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"{folder} is in use by another command; wait, or choose another"
        ) from None
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None
    try:
        yield
    finally:
        lock.release()


@dataclass(frozen=True)
class RunFolder:
    """Reads and writes the files of one run.

    Attributes:
        path: The folder, which need not exist yet.
    """

    path: Path

    def has(self, name: str) -> bool:
        """Return whether the folder has a file of this name."""
        return (self.path / name).exists()

    def write_job(self, job: Job) -> None:
        """Write run.json, which says what the run is and what made it."""
        code = None
        if job.code:
            code = {name: value for name, value in vars(job.code).items() if name != "settings"}
        body = {
            "task": job.task,
            "problem": job.problem.spec,
            "digest": record_of(job.problem).digest,
            **_identity(job),
            "settings": job.settings,
            "overrides": job.agent.overrides,
            "built_in": job.agent.built_in_name or None,
            "code": code,
            "command": job.command,
            "versions": provenance.versions(),
        }
        files.write_document(self.path / RUN, "run", body)

    def write_output(self, output: RunOutput) -> None:
        """Write the policy or the traceback, and then the result."""
        if output.policy:
            save_policy(output.policy, self.path / POLICY)
        if output.traceback:
            files.write_atomically(self.path / TRACEBACK, output.traceback.encode(errors="replace"))
        else:
            (self.path / TRACEBACK).unlink(missing_ok=True)
        output.results.save(self.path / RESULT)

    def result(self) -> Result:
        """Return the stored result, or raise an `InputError` that says why there is none."""
        if not self.has(RUN):
            inner = next(self.path.rglob(RUN), None) if self.path.is_dir() else None
            hint = (
                f"give one run's folder, such as {inner.parent}" if inner else "see aoi-gym train"
            )
            raise InputError(f"{self.path} holds no {RUN}; {hint}")
        if not self.has(RESULT):
            raise InputError(
                f"the run in {self.path} is not finished; repeat its command to resume it"
            )
        return read_results(self.path / RESULT).runs[0]

    def problem(self) -> BaseProblem:
        """Build the run's problem from run.json."""
        with files.read_document(self.path / RUN, "run") as stored:
            return from_spec(str(self.path / RUN), stored["problem"])

    def finished(self, job: Job) -> Results | None:
        """Return the job's results if it has succeeded here, or None if it still has to run.

        Raises:
            InputError: If the folder holds the work of a different job.
        """
        earlier = read_results(self.path / RESULT) if self.has(RESULT) else None
        if earlier and earlier.failed:
            return None  # There is nothing to lose, and the cause may have been fixed.
        if self.has(RUN):
            if change := self._difference_from(job):
                raise InputError(
                    f"{self.path} holds a different run, with {change}; choose another --out"
                )
        elif found := list(filter(self.has, (RESULT, POLICY, CHECKPOINT, TRACEBACK))):
            raise InputError(f"{self.path} holds {found[0]} but no {RUN}; choose another --out")
        return earlier

    def _difference_from(self, job: Job) -> str | None:
        """Describe how the stored run differs from a job, or return None if they are the same."""
        digest_now = record_of(job.problem).digest
        with files.read_document(self.path / RUN, "run") as stored:
            if stored["digest"] != digest_now:
                return "another problem"
            identity = _identity(job)
            if stored.get("built_in"):  # The user may have given this name to another agent.
                identity["built_in"] = job.agent.built_in_name
            if change := first_difference({key: stored[key] for key in identity}, identity):
                return change
            if stored.get("code") and not self.has(RESULT):
                return None  # A user's agent has no checkpoint, so it starts again anyway.
            return changed_setting(stored["settings"], bool(stored.get("code")), job)

    def earlier_preset(self, job: Job) -> Json | None:
        """Return the default settings that an earlier release stored here for a job's agent.

        The result is None unless the agent is a built-in learner and the folder holds such a run.
        """
        if not self.has(RUN) or not isinstance(job.agent.source, str):
            return None
        with files.read_document(self.path / RUN, "run") as stored:
            is_this_release = stored["versions"]["aoi-gym"] == provenance.versions()["aoi-gym"]
            if (is_this_release and "built_in" in stored) or stored["agent"] != job.agent.name:
                return None
            settings, overrides = dict(stored["settings"]), stored.get("overrides")
        if overrides is None:  # Before version 3, only the result had them.
            overrides = self.result().overrides if self.has(RESULT) else {}
        # An override is not part of the preset. The user must ask for it again.
        current = job.agent.preset
        preset = {key: value for key, value in settings.items() if key not in overrides}
        return preset | {key: current[key] for key in overrides if key in current}

    def save_checkpoint(self, checkpoint: Json) -> None:
        """Write a line of JSON with a checksum, and then the checkpoint as a pickle."""
        body = pickle.dumps(checkpoint, protocol=5)
        header = files.stamp("checkpoint", {"sha256": hashlib.sha256(body).hexdigest()})
        files.write_atomically(self.path / CHECKPOINT, json.dumps(header).encode() + b"\n" + body)

    def load_checkpoint(self) -> Json | None:
        """Return the checkpoint, or None. Damage is detected before anything is unpickled."""
        path = self.path / CHECKPOINT
        if not path.exists():
            return None
        first_line, _, body = path.read_bytes().partition(b"\n")
        damaged = InputError(f"{path} is damaged; delete it to train from the start")
        try:
            header = json.loads(first_line)
        except ValueError:
            raise damaged from None
        checksum = files.unstamp("checkpoint", header, path).get("sha256")
        if checksum != hashlib.sha256(body).hexdigest():
            raise damaged
        return pickle.loads(body)


def with_preset(job: Job, preset: Json | None) -> Job:
    """Return the job with another preset for its agent, or unchanged if that is None."""
    return job if preset is None else replace(job, agent=replace(job.agent, preset=preset))


def _identity(job: Job) -> Json:
    """Return what two jobs must share to be the same run, besides their problem and settings."""
    return {"agent": job.agent.name, "track": job.track, "steps": job.steps, "seed": job.seed}
