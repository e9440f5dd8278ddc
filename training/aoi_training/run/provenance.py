"""The command line and the library versions that are stored with each result."""

import platform
import shlex
import sys
from functools import cache
from importlib.metadata import version
from pathlib import Path

_LIBRARIES = ("aoi-gym", "gymnasium", "numpy", "scipy", "stable-baselines3", "torch")


@cache
def versions() -> dict[str, str]:
    """Return the versions of Python and of the libraries that can affect a result."""
    return {"python": platform.python_version()} | {name: version(name) for name in _LIBRARIES}


def command() -> str:
    """Return the command line of this process, without the folder that its program is in."""
    program = Path(sys.argv[0] if sys.argv else "")
    if program.stem == "aoi-gym" or program.parent.name == "aoi_training":
        return shlex.join(["aoi-gym", *sys.argv[1:]])
    return shlex.join(["python", program.name, *sys.argv[1:]] if program.name else ["python"])
