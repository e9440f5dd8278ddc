"""Single files that a command saves where the user points, without losing what was there."""

import os
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

from aoi_gym import InputError, load_policy, save_policy
from aoi_gym.agent_api import StoredPolicy
from aoi_gym.experiment_api import write_atomically
from aoi_training.cli import output


def keeping_earlier(path: Path, content: bytes) -> Path:
    if path.is_file() and (earlier := path.read_bytes()) != content:
        names = (path.with_name(f"{path.stem}.{n}{path.suffix}") for n in count(1))
        kept = next(name for name in names if not name.exists())
        write_atomically(kept, earlier)
        output.note(f"the earlier {path} is kept as {kept}")
    write_atomically(path, content)
    return path


def policy_path(path: Path) -> Path:
    """Where `--out` points, if a policy may be written there."""
    path = path / "policy.json" if path.is_dir() else path
    if path.is_file() and path.stat().st_size:
        try:
            load_policy(path)
        except InputError:
            raise InputError(f"{path} exists and is not a policy; choose another --out") from None
    return path


def policy(chosen: StoredPolicy, path: Path) -> Path:
    with TemporaryDirectory() as folder:
        save_policy(chosen, Path(folder) / "new")
        return keeping_earlier(path, (Path(folder) / "new").read_bytes())


def require_writable(paths: list[Path]) -> None:
    """Before a measurement that could not be had again."""
    for path in paths:
        folder = next(one for one in path.absolute().parents if one.exists())
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise InputError(f"cannot write {path}: {folder} is no folder that may be written to")
