"""Measure how long a study of three reference policies takes, as a whole command."""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from measure import finish, seconds, show

COMMAND = "compare sensors.toml --vary loss=0:0.5:9 --agents whittle,max-age,myopic --jobs 2"


def main() -> None:
    with TemporaryDirectory() as folder:
        (Path(folder) / "sensors.toml").write_text("sources = [{count = 3}]\n")

        def run(*flags: str) -> None:
            command = [sys.executable, "-m", "aoi_training", *COMMAND.split(), *flags]
            subprocess.run(command, cwd=folder, check=True, capture_output=True)

        show("a study of three references at nine losses, seconds", seconds(run), at_most=20)
        show("  again for another metric, seconds", seconds(lambda: run("--metric", "peak-age")))
    finish()


if __name__ == "__main__":
    main()
