"""A run's folder. Its result is written last, so a run that has one is whole."""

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
from aoi_gym.agent_api import BaseProblem, Json, short_repr
from aoi_gym.experiment_api import files, from_spec
from aoi_training.results import records
from aoi_training.results.records import RESULT, Results
from aoi_training.results.task_record import digest
from aoi_training.run import provenance
from aoi_training.run.execution import RunOutput
from aoi_training.run.job import Job

RUN, POLICY = "run.json", "policy.json"
CHECKPOINT, TRACEBACK = "checkpoint.pkl", "traceback.txt"

_RESERVED = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.I)  # on Windows


def slug(name: str) -> str:
    """A file name of safe characters, which no other name shares."""
    safe = re.sub(r"[^A-Za-z0-9-]+", "_", name).strip("_-")[:40]
    return name if safe == name else f"{safe}_{digest(name)[:6]}"


def folder_names(parent: Path, names: Iterable[str]) -> dict[str, str]:
    """Each name's folder in `parent`, legal and distinct even where letter case is ignored."""
    taken = {path.name for path in parent.iterdir()} if parent.is_dir() else set()
    folders = {}
    for name in dict.fromkeys(names):
        plain = slug(name)
        marked = f"{plain}_{digest(name)[:6]}"
        clashes = _RESERVED.fullmatch(plain) or plain.lower() in map(str.lower, taken)
        folders[name] = marked if plain not in taken and (marked in taken or clashes) else plain
        taken.add(folders[name])
    return folders


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keeps other commands out. The system frees the lock however this process ends."""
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
    path: Path

    def finished(self, job: Job) -> Results | None:
        """The job's results if it succeeded here. Refuses a folder with another job's work."""
        earlier = records.read(self.path / RESULT) if (self.path / RESULT).exists() else None
        if earlier and earlier.failed:
            return None  # there is nothing to lose, and the cause may be mended
        if (self.path / RUN).exists():
            self._require_same(job)
        elif found := [
            name for name in (RESULT, POLICY, CHECKPOINT, TRACEBACK) if (self.path / name).exists()
        ]:
            raise InputError(f"{self.path} holds {found[0]} but no {RUN}; choose another --out")
        return earlier

    def as_stored(self, job: Job) -> Job:
        """The job, with the preset that an earlier release stored for its agent here."""
        if not (self.path / RUN).exists() or not isinstance(job.recipe.source, str):
            return job
        with files.read_document(self.path / RUN, "run") as stored:
            is_older = stored["versions"]["aoi-gym"] != provenance.versions()["aoi-gym"]
            if not is_older or stored["agent"] != job.recipe.name:
                return job
            settings, overrides = stored["settings"], stored.get("overrides")
        if overrides is None and (self.path / RESULT).exists():  # before version 3, only here
            overrides = records.read(self.path / RESULT).runs[0].overrides
        # What its user set is no part of a preset, and must be asked for again.
        present = job.recipe.preset
        preset = {key: v for key, v in settings.items() if key not in (overrides or {})}
        preset |= {key: present[key] for key in overrides or {} if key in present}
        return replace(job, recipe=replace(job.recipe, preset=preset))

    def _require_same(self, job: Job) -> None:
        with files.read_document(self.path / RUN, "run") as stored:
            wanted = json.loads(files.strict_json(job.identity))
            del wanted["problem"]  # its digest stands for it, however it was spelled
            key = next((key for key, value in wanted.items() if stored[key] != value), None)
            if key is None:
                return
            old, new = stored[key], wanted[key]
            if key == "settings":
                key = next(k for k in old | new if (k in old, old.get(k)) != (k in new, new.get(k)))
                old, new = old.get(key), new.get(key)
        change = (
            "another problem"
            if key == "digest"
            else f"{key}={short_repr(old)}, not {short_repr(new)}"
        )
        raise InputError(f"{self.path} holds a different run, with {change}; choose another --out")

    def claim(self, job: Job) -> None:
        made_by = {
            "overrides": job.recipe.overrides,
            "command": job.command,
            "versions": provenance.versions(),
        }
        files.write_document(self.path / RUN, "run", {"task": job.task} | job.identity | made_by)

    def finish(self, outcome: RunOutput) -> None:
        if outcome.policy:
            save_policy(outcome.policy, self.path / POLICY)
        if outcome.traceback:
            files.write_atomically(
                self.path / TRACEBACK, outcome.traceback.encode(errors="replace")
            )
        else:
            (self.path / TRACEBACK).unlink(missing_ok=True)
        outcome.results.save(self.path / RESULT)

    def problem(self) -> BaseProblem:
        with files.read_document(self.path / RUN, "run") as stored:
            return from_spec(str(self.path / RUN), stored["problem"])

    def save_checkpoint(self, checkpoint: Json) -> None:
        """A line of JSON and then a pickle, so that damage shows before anything is unpickled."""
        body = pickle.dumps(checkpoint, protocol=5)
        header = files.stamp("checkpoint", {"sha256": hashlib.sha256(body).hexdigest()})
        files.write_atomically(self.path / CHECKPOINT, json.dumps(header).encode() + b"\n" + body)

    def load_checkpoint(self) -> Json | None:
        path = self.path / CHECKPOINT
        if not path.exists():
            return None
        line, _, body = path.read_bytes().partition(b"\n")
        damaged = InputError(f"{path} is damaged; delete it to train from the start")
        try:
            header = json.loads(line)
        except ValueError:
            raise damaged from None
        if (
            files.unstamp("checkpoint", header, path).get("sha256")
            != hashlib.sha256(body).hexdigest()
        ):
            raise damaged
        return pickle.loads(body)
