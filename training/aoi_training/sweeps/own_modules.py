"""Finding the user's own modules, which are sent with a job because a cluster may lack them."""

import re
from pathlib import Path

from aoi_gym import InputError

MAX_BYTES = 50 * 2**20

_OUR_PACKAGES = ("aoi_gym", "aoi_agents", "aoi_training")
_IMPORT_LINE = re.compile(rb"^.*import.*$", re.M)


def sources(pickled: bytes) -> dict[str, bytes]:
    """Return the Python files under the current folder that a pickle needs, by relative path.

    These are the modules and packages whose names appear in the pickle, or on an import line of a
    file that is already chosen. Searching the text may send too much, but it also finds imports
    inside functions, which have not run yet.
    """
    here = Path.cwd()
    files_of = {path.stem: [path] for path in here.glob("*.py")}
    packages = {path.parent for path in here.glob("*/*.py")}
    files_of |= {package.name: sorted(package.rglob("*.py")) for package in packages}

    unchosen = {name for name in files_of if name.isidentifier() and name not in _OUR_PACKAGES}
    wanted = {name for name in unchosen if name.encode() in pickled}
    chosen: dict[str, bytes] = {}
    total_bytes = 0
    while wanted:
        unchosen -= wanted
        paths = [path for name in wanted for path in files_of[name]]
        total_bytes += sum(path.stat().st_size for path in paths)
        if total_bytes > MAX_BYTES:
            raise InputError(
                f"the agent's modules are past the limit of {MAX_BYTES // 2**20} MB; install them "
                "on the workers, and run from another folder"
            )
        added = {path.relative_to(here).as_posix(): path.read_bytes() for path in paths}
        chosen |= added
        imports = b" ".join(line for text in added.values() for line in _IMPORT_LINE.findall(text))
        wanted = unchosen & set(re.findall(r"\w+", imports.decode(errors="replace")))
    return chosen
