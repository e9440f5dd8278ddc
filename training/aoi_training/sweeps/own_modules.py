"""The user's own code, which a cluster has no shared disk for."""

import re
from pathlib import Path

from aoi_gym import InputError

MAX_BYTES = 50 * 2**20

_OURS = ("aoi_gym", "aoi_agents", "aoi_training")
_IMPORT = re.compile(rb"^.*import.*$", re.M)


def sources(pickled_job: bytes) -> dict[str, bytes]:
    """The Python files of the current folder that a job names, or that those import anywhere."""
    here = Path.cwd()
    candidates = {path.stem: [path] for path in here.glob("*.py")}
    packages = {path.parent for path in here.glob("*/*.py")}
    candidates |= {folder.name: sorted(folder.rglob("*.py")) for folder in packages}
    names = {name for name in candidates if name.isidentifier() and name not in _OURS}
    wanted = {name for name in names if name.encode() in pickled_job}
    found: dict[str, bytes] = {}
    while wanted:
        names -= wanted
        paths = [path for name in wanted for path in candidates[name]]
        if sum(path.stat().st_size for path in paths) + sum(map(len, found.values())) > MAX_BYTES:
            raise InputError(
                f"the agent's modules are past the limit of {MAX_BYTES // 2**20} MB; install them "
                "on the workers, and run from another folder"
            )
        fresh = {path.relative_to(here).as_posix(): path.read_bytes() for path in paths}
        imports = b" ".join(line for text in fresh.values() for line in _IMPORT.findall(text))
        wanted = names & set(re.findall(r"\w+", imports.decode(errors="replace")))
        found |= fresh
    return found
