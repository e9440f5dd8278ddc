"""Experiments: runs, sweeps, statistics, reports, the paper's figures and the command line.

The names below are the public interface; the modules behind them are not.
"""

from aoi_training.paper import figures
from aoi_training.pictures.policies import plot_policies
from aoi_training.reporting import report
from aoi_training.results.merging import load_results
from aoi_training.results.records import Result, Results
from aoi_training.run.rerunning import rerun
from aoi_training.run.training import evaluate_run, train
from aoi_training.studies.comparing import compare
from aoi_training.studies.study import Study
from aoi_training.sweeps.sweep import bench
from aoi_training.sweeps.tuning import tune

__all__ = [
    "Result",
    "Results",
    "Study",
    "bench",
    "compare",
    "evaluate_run",
    "figures",
    "load_results",
    "plot_policies",
    "report",
    "rerun",
    "train",
    "tune",
]
