import gc
import json
import os
import random
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers

from aoi_gym.scoring.randomness import seeded_global_generators
from aoi_training.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
# Hypothesis also draws constants from the modules that are imported so far. Its examples would then
# depend on which tests ran earlier in the same process.
providers._get_local_constants = lambda: providers._local_constants
os.environ["OMP_NUM_THREADS"] = "1"


def pytest_collection_finish():
    gc.freeze()  # or the collector walks through all of torch again and again


@pytest.fixture(autouse=True)
def same_random_numbers(monkeypatch):
    """Each test draws the same numbers on every run, even from a generator that has no seed."""
    monkeypatch.setattr(np.random.bit_generator, "randbits", random.Random(0).getrandbits)
    with seeded_global_generators(0):
        yield


@pytest.fixture
def root():
    return Path(__file__).parents[1]


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty current folder, whose modules are forgotten afterwards."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    yield tmp_path
    for name, module in list(sys.modules.items()):
        if str(getattr(module, "__dict__", {}).get("__file__")).startswith(str(tmp_path)):
            del sys.modules[name]


class Finished(subprocess.CompletedProcess):
    @property
    def json(self):
        return json.loads(self.stdout, parse_constant=pytest.fail)


@pytest.fixture
def cli(here, monkeypatch, capsys):
    """Runs aoi-gym in this process. The first argument is split at its spaces."""

    def run(words, *more, status=0):
        monkeypatch.setattr(sys, "argv", ["aoi-gym", *words.split(), *map(str, more)])
        with pytest.raises(SystemExit) as stopped:
            main()
        out, err = capsys.readouterr()
        assert stopped.value.code == status, err
        return Finished(sys.argv, status, out, err)

    return run


@pytest.fixture
def spawn(here):
    """Starts `python -m MODULE ...` as a process of its own, and kills it after the test."""
    started = []

    def start(words, module="aoi_training", **options):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        started.append(
            subprocess.Popen([sys.executable, "-m", module, *words.split()], **quiet | options)
        )
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


@pytest.fixture
def eventually():
    def wait(condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < deadline, "the condition never came true"
            time.sleep(0.02)

    return wait
