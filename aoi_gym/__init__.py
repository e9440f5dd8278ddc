"""Problems, Gymnasium environments and exact solvers for the age of information.

In a `Problem`, one source chooses how long to wait between updates. In a `Scheduling` problem,
several sources share some channels.

Importing the package registers the `aoi_gym/...` ids with Gymnasium. The names below are the
public interface; the modules behind them are not.
"""

from importlib.metadata import version as _version

from aoi_gym.common.aliases import Policy
from aoi_gym.common.errors import AccuracyWarning, InputError
from aoi_gym.envs import registry as _registry
from aoi_gym.envs.price import LearnedPrice
from aoi_gym.interfaces.policies import load_policy
from aoi_gym.penalties import Penalty
from aoi_gym.problems.resolving import task
from aoi_gym.problems.solving import Solution, solve
from aoi_gym.real_links.advice.verdict import Advice, advise
from aoi_gym.real_links.traces.reading import read_trace
from aoi_gym.real_links.traces.trace import Trace
from aoi_gym.real_links.trial.running import trial
from aoi_gym.real_links.trial.udp import echo
from aoi_gym.real_links.trial.verdict import Trial
from aoi_gym.scheduling.markov.source import MarkovSource
from aoi_gym.scheduling.plain.source import Source
from aoi_gym.scheduling.problem import Scheduling
from aoi_gym.scoring.evaluation import evaluate
from aoi_gym.scoring.meter import Meter
from aoi_gym.scoring.metrics.measuring import measure
from aoi_gym.scoring.model_arrays import TabularModel, to_mdp
from aoi_gym.scoring.saving import save_policy
from aoi_gym.scoring.score import Score
from aoi_gym.scoring.simulation import Simulation, simulate
from aoi_gym.waiting.delays.chain import Chain
from aoi_gym.waiting.delays.empirical_chain import measured
from aoi_gym.waiting.delays.process import DelayProcess
from aoi_gym.waiting.delays.scipy_distributions import from_distribution
from aoi_gym.waiting.problem import Problem

__version__ = _version("aoi-gym")

__all__ = [
    "AccuracyWarning",
    "Advice",
    "Chain",
    "DelayProcess",
    "InputError",
    "LearnedPrice",
    "MarkovSource",
    "Meter",
    "Penalty",
    "Policy",
    "Problem",
    "Scheduling",
    "Score",
    "Simulation",
    "Solution",
    "Source",
    "TabularModel",
    "Trace",
    "Trial",
    "advise",
    "echo",
    "evaluate",
    "from_distribution",
    "load_policy",
    "measure",
    "measured",
    "read_trace",
    "save_policy",
    "simulate",
    "solve",
    "task",
    "to_mdp",
    "trial",
]

_registry.register()
