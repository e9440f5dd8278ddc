"""Saving a single file where the user asks, without losing what was there before."""

import os
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

from aoi_gym import InputError, load_policy, save_policy
from aoi_gym.agent_api import StoredPolicy
from aoi_gym.experiment_api import write_atomically
from aoi_training.cli import output


def write_keeping_earlier(path: Path, content: bytes) -> Path:
    """Write a file and return its path. A different file at that path is kept as NAME.1.EXT."""
    if path.is_file() and (earlier := path.read_bytes()) != content:
        candidates = (path.with_name(f"{path.stem}.{number}{path.suffix}") for number in count(1))
        backup = next(candidate for candidate in candidates if not candidate.exists())
        write_atomically(backup, earlier)
        output.note(f"the earlier {path} is kept as {backup}")
    write_atomically(path, content)
    return path


def policy_path(path: Path) -> Path:
    """Return the file that `--out` means for a policy, and refuse one that holds anything else."""
    path = path / "policy.json" if path.is_dir() else path
    if path.is_file() and path.stat().st_size:
        try:
            load_policy(path)
        except InputError:
            raise InputError(f"{path} exists and is not a policy; choose another --out") from None
    return path


def write_policy(chosen: StoredPolicy, path: Path) -> Path:
    """Save a policy and return its path, keeping any earlier policy that was there."""
    with TemporaryDirectory() as folder:
        draft = Path(folder) / "policy.json"
        save_policy(chosen, draft)
        return write_keeping_earlier(path, draft.read_bytes())


def require_writable(paths: list[Path]) -> None:
    """Check that files can be written, before a measurement that could not be repeated."""
    for path in paths:
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise InputError(f"cannot write {path}: {folder} is not a writable folder")
