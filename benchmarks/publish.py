"""Store some folders of runs as the published baselines, and rewrite the manual's tables.

Each agent's new runs on a task replace its published runs on that task, and the rest are kept.

    python benchmarks/publish.py runs/baselines
"""

import gzip
import re
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import baselines

from aoi_agents.registry import with_released_values
from aoi_training import Results, load_results
from aoi_training.results import records
from aoi_training.results.merging import BASELINES
from aoi_training.results.reading import read_results


def updated(published: Results, new: Results) -> Results:
    """Replace the published runs that have been made again, and add those that are new."""
    replaced = {(run.agent, run.task) for run in new.runs}
    kept = [run for run in published.runs if (run.agent, run.task) not in replaced]
    for run in kept:
        stored = published.settings[run.settings_key]
        old, current = (
            with_released_values(run.agent, run.preset, settings)
            for settings in (stored, new.settings.get(run.settings_key, stored))
        )
        if old != current:
            sys.exit(f"the preset of {run.agent} has changed, so run it on {run.task} too")
    published.runs = kept
    # The folders that were used here mean nothing to a reader.
    new.commands = [re.sub(r"--out[ =]\S+", "--out runs/baselines", one) for one in new.commands]
    records.extend(published, new)
    return published


if __name__ == "__main__":
    results = updated(read_results(BASELINES), load_results(*sys.argv[1:]))
    with TemporaryDirectory() as folder:
        plain = Path(folder) / "baselines.json"
        results.save(plain)
        BASELINES.write_bytes(gzip.compress(plain.read_bytes(), mtime=0))
    baselines.main()
