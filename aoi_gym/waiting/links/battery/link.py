"""The battery link and its solver.

Units of energy arrive as a Poisson process, and the battery stores up to B of them. Each update
spends one. The source observes the charge and the last delay Y, and chooses its wait. Its *idle
time* I is that wait, plus any further time until it has a unit to spend.

With Y' the next delay and G the integral of the age penalty, a step's penalty is
q = G(Y + I + Y') - G(Y). It is split in two:

    q = [G(Y + Y') - G(Y)] + [G(Y + I + Y') - G(Y + Y')].

The first part is zero-wait's penalty on the paper's link. It holds the heavy tail, but no policy
changes it, so it is integrated once and accurately. Only the second part, the *idle cost*, is
averaged over the stationary distribution of the charge and the delay, which `chain.py` computes.
The average penalty is then E[q] / E[Y + I].

The optimum comes from policy iteration for an average-cost semi-Markov decision process. Each round
takes the current policy's average penalty as the price, computes the relative values of the costs
q - price * (Y + I), and then picks the best wait in each state (`steps.py`). Continuous delays are
first replaced by a finite chain, which is called a *mesh* (see `delays/rule.py`).
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aoi_gym.common.aliases import Array, Json, Policy
from aoi_gym.common.checks import check_integer, check_number
from aoi_gym.common.errors import InputError
from aoi_gym.interfaces.evaluator import OccupancyMeasure
from aoi_gym.numerics.minimising import scan_points
from aoi_gym.numerics.pricing import PolicyValue
from aoi_gym.penalties import Penalty
from aoi_gym.waiting.delays import chain
from aoi_gym.waiting.delays.process import DelayProcess
from aoi_gym.waiting.delays.rule import Mesh
from aoi_gym.waiting.links.battery.chain import ChargeChain
from aoi_gym.waiting.links.battery.simulator import BatterySimulator
from aoi_gym.waiting.links.battery.steps import Battery, WaitSearch
from aoi_gym.waiting.links.link import Link, no_wait
from aoi_gym.waiting.links.observations import at_each_level
from aoi_gym.waiting.links.optimum import LinkOptimum
from aoi_gym.waiting.links.paper.integrals import integrate
from aoi_gym.waiting.links.tabulation import find_kinks
from aoi_gym.waiting.policies import WaitPolicy

MAX_BATTERY = 1024
MAX_STATES = 400_000
"""The limit on the number of charges times the number of the delay process's states."""

_MAX_ITERATIONS = 200

# At each charge, the optimal wait has a kink at some delay. Over many charges the errors from those
# kinks average out, but a small battery needs its mesh cut at these further normal scores.
_MAX_SMALL_BATTERY = 32
_SMALL_BATTERY_CUTS = np.arange(-2 + 1 / 6, 3, 1 / 3)


class BatteryLink(Link):
    """A link whose source runs on harvested energy.

    Args:
        delay: The process that gives the delays.
        penalty: The penalty g of the age.
        max_wait: The longest wait that the source may choose. With an empty battery it may have to
            stay idle for longer.
        battery: The number of units that the battery can store.
        harvest_rate: The mean number of units that arrive per unit of time.
    """

    name = "battery"
    keywords = ("battery", "harvest_rate")
    state = ("charge",)

    def __init__(
        self,
        delay: DelayProcess,
        penalty: Penalty,
        max_wait: float | None,
        battery: int | None = None,
        harvest_rate: float | None = None,
    ) -> None:
        if battery is None:
            raise InputError("harvest_rate needs a battery to fill; give battery as well")
        self.capacity = self.max_state = check_integer("battery", battery, at_most=MAX_BATTERY)
        if harvest_rate is None:
            raise InputError("a battery needs a harvest_rate: units of energy per unit of time")
        check_number("harvest_rate", harvest_rate, above=0)
        self.harvest_rate = check_number("harvest_rate", harvest_rate, at_least=1e-30, at_most=1e30)
        if (states := self._count_states(delay)) > MAX_STATES:
            raise InputError(
                f"battery={self.capacity} with these delays makes {states:,} states, past the "
                f"limit of {MAX_STATES:,}; use a smaller battery or fewer delays"
            )
        super().__init__(delay, penalty, max_wait, overhead=1 / self.harvest_rate)
        self.battery = Battery(self.capacity, self.harvest_rate, penalty, self.scale)

    @property
    def options(self) -> Json:
        return {"battery": self.capacity, "harvest_rate": self.harvest_rate}

    def levels(self) -> Array:
        return np.arange(self.capacity + 1.0)

    def start(self, rng: np.random.Generator, count: int | None, memory: int) -> BatterySimulator:
        return BatterySimulator(self, self.capacity, self.harvest_rate, rng, count, memory)

    def with_memory(self, memory: int) -> Link | None:
        delay = chain.with_memory(self.delay, memory)
        if delay is None or self._count_states(delay) > MAX_STATES:
            return None
        return BatteryLink(delay, self.penalty, self.max_wait, self.capacity, self.harvest_rate)

    def expected_intervals(self, observations: Array, waits: Array) -> Array:
        return self.mean_delay + self.battery.idle_times(observations[:, 0], waits)

    def step_costs(self, observations: Array, waits: Array, price: float) -> Array:
        given = self.rule.given(observations[:, -self.delay.order :])
        charges = observations[:, 0]
        areas = self.battery.peak_areas(given, np.arange(len(waits)), charges, waits)
        return areas - price * self.battery.idle_times(charges, waits)

    def score(self, policy: Policy) -> PolicyValue:
        """Evaluate a policy on a standard mesh, and then on one that is fitted to the policy."""
        mesh = self.rule.mesh()
        value, _, stationary = self._evaluate(mesh, self._waits(policy, mesh.given.observations))
        if self.delay.discrete or not math.isfinite(value.cost):
            return value
        # The new mesh must follow the waits at the likely charges, and not ignore any other.
        charge_weights = stationary.sum(axis=0) + 1e-3 / self.capacity

        def mean_waits(observations: Array) -> Array:
            return self._waits(policy, observations) @ charge_weights

        def integrands(delays: Array) -> Array:
            """Return two functions that vary with the delay as the interval and the cost do."""
            intervals = self.scale + mean_waits(delays[:, None])
            ages = self.scale + delays
            return np.stack([intervals, intervals * self.penalty.smoothed().area(ages) / ages])

        max_nodes = MAX_STATES // 2 // self.capacity
        mesh = self.rule.mesh(integrands, max_nodes, find_kinks(mean_waits, self.delay, self.scale))
        value, _, _ = self._evaluate(mesh, self._waits(policy, mesh.given.observations))
        return value

    def solve(self) -> LinkOptimum:
        zero_wait = self.score(no_wait)
        self._require_finite(zero_wait.cost)
        is_small = self.capacity <= _MAX_SMALL_BATTERY
        mesh = self.rule.mesh(cuts=_SMALL_BATTERY_CUTS if is_small else None)
        candidates = scan_points(self.scale, self.max_wait, 10 * self._count_states(self.delay))
        search = WaitSearch(self.battery, candidates)
        value, relative_values, stationary, residual = self._iterate_policies(mesh, search)

        def greedy_policy(observations: Array) -> Array:
            """Return the best waits at any delays, which need not be nodes of the mesh."""
            delays, rows = np.unique(observations[:, 1:], axis=0, return_inverse=True)
            send_values = self.rule.hidden_after(mesh, delays) @ relative_values
            given = self.rule.given(delays)
            areas = search.candidate_areas(given)
            waits, _ = search.best_waits(given, send_values, value.ratio, areas)
            return waits[rows, observations[:, 0].astype(int)]

        policy = self.tabulate(greedy_policy, tolerance=1e-4, search=False)
        # With continuous delays, scoring the policy on another mesh shows the first mesh's error.
        checked = value if self.delay.discrete else self.score(policy)
        mesh_error = abs(checked.ratio - value.ratio) / (value.ratio or 1.0)
        error = residual + (mesh_error + value.error)
        best = PolicyValue(checked.ratio, checked.cost, checked.interval, error)
        return _BatteryOptimum(
            best, zero_wait.ratio, self, mesh, relative_values, stationary, policy
        )

    def _iterate_policies(
        self, mesh: Mesh, search: WaitSearch
    ) -> tuple[PolicyValue, Array, Array, float]:
        """Run policy iteration on a mesh, starting from zero-wait.

        Returns:
            The last policy's value, its relative values, its stationary distribution, and a bound
            on how far its average penalty is above the optimum, relative to that penalty.
        """
        waits: Array = np.zeros((len(mesh.probabilities), self.capacity + 1))
        areas = search.candidate_areas(mesh.given)
        for _ in range(_MAX_ITERATIONS):
            value, charge_chain, stationary = self._evaluate(mesh, waits)
            price = value.ratio
            idle_times = self.battery.idle_times(self.levels(), waits)
            costs = self._idle_costs(mesh, waits) - price * idle_times
            costs += self._without_battery.cost - price * self.mean_delay
            relative_values = charge_chain.relative_values(costs)

            send_values = mesh.to_hidden @ relative_values
            best_waits, best_values = search.best_waits(mesh.given, send_values, price, areas)
            states = np.arange(waits.size)
            current = search.action_values(mesh.given, send_values, price, waits.ravel(), states)
            gains = current.reshape(waits.shape) - best_values

            # The Bellman residual per unit of time bounds the distance to the optimum. Under any
            # policy the delays have the same distribution, and the mean step lasts at least a mean
            # delay, and at least the mean time that it takes to harvest one unit.
            beyond_rounding = (gains - 1e-13 * abs(best_values)).clip(0)
            min_interval = max(self.mean_delay, 1 / self.harvest_rate)
            residual = float(mesh.probabilities @ beyond_rounding.max(axis=1) / min_interval)
            residual /= price or 1.0
            if residual < (1e-10 if self.delay.discrete else 1e-8):
                break
            waits = np.where(gains > 0, best_waits, waits)
        return value, relative_values, stationary, residual

    def _evaluate(self, mesh: Mesh, waits: Array) -> tuple[PolicyValue, ChargeChain, Array]:
        """Return a policy's value, its chain, and that chain's stationary distribution.

        The policy is given by `waits`, with a row for each node and a column for each charge.
        """
        charge_chain = ChargeChain(mesh, self.harvest_rate, waits)
        stationary = charge_chain.stationary()
        visited = stationary > 0  # A state that is never visited may have an infinite cost.
        idle_cost = float(stationary[visited] @ self._idle_costs(mesh, waits)[visited])
        idle_time = float(np.sum(stationary * self.battery.idle_times(self.levels(), waits)))

        error = self._without_battery.error + self.rule.error + mesh.error + charge_chain.error
        p_empty = float(stationary[:, 0].sum())
        error += p_empty * self.battery.area_after_stall.error
        cost, interval = self._without_battery.cost + idle_cost, self.mean_delay + idle_time
        return PolicyValue(math.nan, cost, interval, error), charge_chain, stationary

    def _idle_costs(self, mesh: Mesh, waits: Array) -> Array:
        """Return E[G(Y + I + Y') - G(Y + Y')] for each node and each charge."""
        rows, charges = np.indices(waits.shape).reshape(2, -1)
        with np.errstate(over="ignore", invalid="ignore"):
            without_idling = mesh.given.mean_area(mesh.given.observations[:, -1])[:, None]
            areas = self.battery.peak_areas(mesh.given, rows, charges, waits.ravel())
            costs = areas.reshape(waits.shape) - without_idling
            costs = np.nan_to_num(costs, nan=np.inf, posinf=np.inf)
        # After a huge delay, the difference is only the rounding error of G.
        return np.where(costs < 1e-12 * without_idling, 0, costs)

    @cached_property
    def _without_battery(self) -> PolicyValue:
        """Zero-wait's value on the paper's link with the same delays."""
        return integrate(
            self, lambda given: no_wait(given.observations), tolerance=1e-9, max_points=50_000
        )

    def _waits(self, policy: Policy, delays: Array) -> Array:
        """Return the waits, with a row for each row of delays and a column for each charge."""
        return policy(at_each_level(self.levels(), delays)).reshape(self.capacity + 1, -1).T

    def _count_states(self, delay: DelayProcess) -> int:
        return (self.capacity + 1) * len(delay.states()[0])


@dataclass
class _BatteryOptimum(LinkOptimum):
    """The optimal policy as a table, with its relative values and its distribution on a mesh."""

    link: BatteryLink
    mesh: Mesh
    relative_values: Array
    stationary: Array
    table: WaitPolicy

    @property
    def policy(self) -> WaitPolicy:
        return self.table

    def action_values(self, observations: Array, waits: Array) -> Array:
        link = self.link
        to_hidden = link.rule.hidden_after(self.mesh, observations[:, -link.delay.order :])
        send_values = to_hidden @ self.relative_values
        rows, charges = np.arange(len(waits)), observations[:, 0].astype(np.intp)
        future = link.battery.mean_after_send(send_values, rows, charges, waits)
        return link.step_costs(observations, waits, self.best.price) + future

    def occupancy(self) -> OccupancyMeasure:
        observations = at_each_level(self.link.levels(), self.mesh.given.observations)
        return OccupancyMeasure(observations, self.table(observations), self.stationary.T.ravel())
