"""What `aoi_training` uses to run, store and draw experiments, beyond `aoi_gym.agent_api`.

These names are for contributors, and may change from one release to the next.
"""

from aoi_gym.common import files, specs
from aoi_gym.common.errors import printable
from aoi_gym.common.files import PathLike, strict_json, write_atomically
from aoi_gym.interfaces.evaluator import OccupancyMeasure
from aoi_gym.interfaces.problem import from_spec, is_built_in
from aoi_gym.interfaces.problem_file import read_keywords
from aoi_gym.interfaces.solver import watching_progress
from aoi_gym.numerics import bootstrap
from aoi_gym.numerics.bootstrap import RESAMPLES
from aoi_gym.penalties import PENALTIES, Linear, make_penalty
from aoi_gym.problems.resolving import ProblemLike, is_problem_file
from aoi_gym.problems.tasks import ABILITIES, DISJOINT_SUITES, SUITES, TASKS
from aoi_gym.real_links.advice.diagnostics import TRIAL_COMMAND, why_misleading_in_sequence
from aoi_gym.real_links.advice.verdict import REPLAY_LIMITS, penalties_of
from aoi_gym.real_links.traces.trace import SECONDS, unit_factor
from aoi_gym.real_links.trial.udp import ECHO_PORT
from aoi_gym.real_links.trial.verdict import LOG_HEADER
from aoi_gym.real_links.wording import in_ms, minimum_interval_of
from aoi_gym.scoring.calling import PolicyLike
from aoi_gym.scoring.evaluation import STEPS, score_and_steps
from aoi_gym.scoring.metrics.metric import Metric, parse_metric
from aoi_gym.scoring.metrics.records import read_metric, record_metrics
from aoi_gym.scoring.saving import as_data
from aoi_gym.scoring.wrapped_policy import WrappedPolicy
from aoi_gym.waiting.delays.registry import DELAYS
from aoi_gym.waiting.links.age_path import age_path

__all__ = [
    "ABILITIES",
    "DELAYS",
    "DISJOINT_SUITES",
    "ECHO_PORT",
    "LOG_HEADER",
    "PENALTIES",
    "REPLAY_LIMITS",
    "RESAMPLES",
    "SECONDS",
    "STEPS",
    "SUITES",
    "TASKS",
    "TRIAL_COMMAND",
    "Linear",
    "Metric",
    "OccupancyMeasure",
    "PathLike",
    "PolicyLike",
    "ProblemLike",
    "WrappedPolicy",
    "age_path",
    "as_data",
    "bootstrap",
    "files",
    "from_spec",
    "in_ms",
    "is_built_in",
    "is_problem_file",
    "make_penalty",
    "minimum_interval_of",
    "parse_metric",
    "penalties_of",
    "printable",
    "read_keywords",
    "read_metric",
    "record_metrics",
    "score_and_steps",
    "specs",
    "strict_json",
    "unit_factor",
    "watching_progress",
    "why_misleading_in_sequence",
    "write_atomically",
]
