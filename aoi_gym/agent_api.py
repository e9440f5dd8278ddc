"""The interface for those who write agents.

`aoi_agents` imports from `aoi_gym` only its public names and the ones that are listed here. These
are the building blocks of a built-in agent: checks of settings, the policies that can be saved, and
numerical routines for planning. Unlike the public names, they may change between releases.
"""

from aoi_gym.common.aliases import Array, Indices, Json, Mask, ScalarOrArray
from aoi_gym.common.checks import check_integer, check_number, look_up
from aoi_gym.common.errors import short_repr, unknown_name_error
from aoi_gym.envs.price import PriceLearner
from aoi_gym.envs.shared import EPISODE_STEPS, StepListener, reward
from aoi_gym.interfaces.dynamics import Simulator, SimulatorFactory
from aoi_gym.interfaces.policies import StoredPolicy
from aoi_gym.interfaces.problem import BaseProblem
from aoi_gym.numerics.binning import round_to_levels
from aoi_gym.numerics.minimising import minimise, scan_points
from aoi_gym.numerics.pricing import waits_at_price
from aoi_gym.problems.resolving import resolve_problem
from aoi_gym.problems.solving import cached_solution
from aoi_gym.problems.unwrapping import call_on_base_envs
from aoi_gym.scheduling.actions import ActionLayout, actions_of, first_in
from aoi_gym.scheduling.markov.built_in import model_keywords
from aoi_gym.scheduling.markov.policies import MarkovNetwork, PriorityPolicy
from aoi_gym.scheduling.markov.relaxation import MarkovRelaxation
from aoi_gym.scheduling.markov.source import source_from_counts
from aoi_gym.scheduling.markov.state_space import StateSpace
from aoi_gym.scheduling.markov.tables import SourceStructure
from aoi_gym.scheduling.plain.policies import IndexPolicy, SchedulingNetwork
from aoi_gym.scheduling.plain.relaxation import PlainRelaxation
from aoi_gym.scheduling.plain.system import PlainSystem, ages_and_readiness
from aoi_gym.scheduling.policies import SchedulingPolicy, merge_ties
from aoi_gym.waiting.fitting import DelayPairs, Objective, fit_policy
from aoi_gym.waiting.links.battery.link import BatteryLink
from aoi_gym.waiting.links.fading import FadingLink
from aoi_gym.waiting.links.link import Link
from aoi_gym.waiting.links.lossy.link import LossyLink
from aoi_gym.waiting.links.paper.integrals import mean_interval
from aoi_gym.waiting.links.paper.link import PaperLink
from aoi_gym.waiting.policies import Network, Table, constant_policy, water_filling

__all__ = [
    "EPISODE_STEPS",
    "ActionLayout",
    "Array",
    "BaseProblem",
    "BatteryLink",
    "DelayPairs",
    "FadingLink",
    "IndexPolicy",
    "Indices",
    "Json",
    "Link",
    "LossyLink",
    "MarkovNetwork",
    "MarkovRelaxation",
    "Mask",
    "Network",
    "Objective",
    "PaperLink",
    "PlainRelaxation",
    "PlainSystem",
    "PriceLearner",
    "PriorityPolicy",
    "ScalarOrArray",
    "SchedulingNetwork",
    "SchedulingPolicy",
    "Simulator",
    "SimulatorFactory",
    "SourceStructure",
    "StateSpace",
    "StepListener",
    "StoredPolicy",
    "Table",
    "actions_of",
    "ages_and_readiness",
    "cached_solution",
    "call_on_base_envs",
    "check_integer",
    "check_number",
    "constant_policy",
    "first_in",
    "fit_policy",
    "look_up",
    "mean_interval",
    "merge_ties",
    "minimise",
    "model_keywords",
    "resolve_problem",
    "reward",
    "round_to_levels",
    "scan_points",
    "short_repr",
    "source_from_counts",
    "unknown_name_error",
    "waits_at_price",
    "water_filling",
]
