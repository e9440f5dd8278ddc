"""The battery link: each update spends a unit of energy, and units arrive as a Poisson process.

The delays go their own way, so a step costs the paper's zero-wait q, whose mean is known, plus the
extra of its wait and of any stall on an empty battery. Only that extra is summed over the chain of
`charge.py`. The optimum is found by policy iteration.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from aoi_gym.common.aliases import Array, Indices, Json, Policy
from aoi_gym.common.checks import check_integer, check_number
from aoi_gym.common.errors import InputError
from aoi_gym.numerics.minimising import minimise, scan_points
from aoi_gym.numerics.pricing import PolicyValue
from aoi_gym.penalties import Penalty
from aoi_gym.waiting.delays import chain, continuous
from aoi_gym.waiting.delays.averaging import Averaged
from aoi_gym.waiting.delays.process import DelayProcess
from aoi_gym.waiting.delays.rule import ConditionalExpectation, Mesh
from aoi_gym.waiting.links.battery.charge import ChargeChain, after_sending
from aoi_gym.waiting.links.battery.simulator import BatterySimulator
from aoi_gym.waiting.links.link import Link, no_wait
from aoi_gym.waiting.links.optimum import LinkOptimum
from aoi_gym.waiting.links.paper.integrals import measure
from aoi_gym.waiting.policies import WaitPolicy

MAX_BATTERY = 1024
MAX_STATES = 400_000  # charges times the delay's states
_CHUNK = 1024  # states at a time, which stay in the cache


class BatteryLink(Link):
    name, keywords, state = "battery", ("battery", "harvest_rate"), ("charge",)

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
        self.size = self.most_state = check_integer("battery", battery, at_most=MAX_BATTERY)
        if harvest_rate is None:
            raise InputError("a battery needs a harvest_rate: units of energy per unit of time")
        self.rate = check_number(
            "harvest_rate",
            check_number("harvest_rate", harvest_rate, above=0),
            at_least=1e-30,
            at_most=1e30,
        )
        if (states := (self.size + 1) * len(delay.states()[0])) > MAX_STATES:
            raise InputError(
                f"battery={self.size} with these delays makes {states:,} states, past the limit "
                f"of {MAX_STATES:,}; use a smaller battery or fewer delays"
            )
        super().__init__(delay, penalty, max_wait, pace=1 / self.rate)
        self._stalls = continuous.exponential(1 / self.rate)
        try:
            self._stall_rule = self._stalls.rule(penalty)
        except InputError:
            raise InputError(
                f"{penalty} has an infinite mean, or nearly so, over the time that an empty "
                f"battery takes at harvest_rate={self.rate:g}; raise harvest_rate or lower alpha"
            ) from None

    @property
    def options(self) -> Json:
        return {"battery": self.size, "harvest_rate": self.rate}

    def levels(self) -> Array:
        return np.arange(self.size + 1.0)

    def start(self, rng: np.random.Generator, count: int | None, memory: int) -> BatterySimulator:
        return BatterySimulator(self, self.size, self.rate, rng, count, memory)

    def with_memory(self, memory: int) -> Link | None:
        delay = chain.with_memory(self.delay, memory)
        if delay is None or (self.size + 1) * len(delay.states()[0]) > MAX_STATES:
            return None
        return BatteryLink(delay, self.penalty, self.max_wait, self.size, self.rate)

    def expected_intervals(self, observations: Array, waits: Array) -> Array:
        return self.mean_delay + self.idle(observations[:, 0], waits)

    def step_costs(self, observations: Array, waits: Array, price: float) -> Array:
        given = self.rule.given(observations[:, -self.delay.order :])
        charges = observations[:, 0]
        peaks = self.peaks(given, np.arange(len(waits)), charges, waits)
        return peaks - price * self.idle(charges, waits)

    def score(self, policy: Policy) -> PolicyValue:
        mesh = self.rule.mesh()
        point, _, law = self._evaluate(mesh, self._waits(policy, mesh.given.observations))
        if self.delay.discrete or not math.isfinite(point.cost):
            return point
        # That shows which charges matter. Now the nodes are fitted to the waits at those.
        shares = law.sum(axis=0) + 1e-3 / self.size

        def mean_waits(observations: Array) -> Array:
            return self._waits(policy, observations) @ shares

        def fit(delays: Array) -> Array:
            times, ages = self.scale + mean_waits(delays[:, None]), self.scale + delays
            return np.stack([times, times * self.penalty.smoothed().area(ages) / ages])

        mesh = self.rule.mesh(fit, MAX_STATES // 2 // self.size, self.features(mean_waits))
        return self._evaluate(mesh, self._waits(policy, mesh.given.observations))[0]

    def solve(self) -> LinkOptimum:
        # The best waits bend at some delay. Many charges average that out; few need finer nodes.
        mesh = self.rule.mesh(cuts=np.arange(-2 + 1 / 6, 3, 1 / 3) if self.size <= 32 else None)
        waits: Array = np.zeros((len(mesh.probabilities), self.size + 1))
        at_once = self.score(no_wait)
        if not math.isfinite(at_once.cost):
            raise InputError(f"{self.penalty} overflows under {self.delay}; lower alpha")
        peaks = self.scanned_peaks(mesh.given)
        for _ in range(200):
            point, charge_chain, _ = self._evaluate(mesh, waits)
            costs = self._extras(mesh, waits) - point.ratio * self.idle(self.levels(), waits)
            costs += self._zero_wait.cost - point.ratio * self.mean_delay
            values = charge_chain.values(costs)
            choice = _Choice(self, mesh.given, mesh.to_hidden @ values, point.ratio, peaks)
            better, gains = choice.improve(waits)
            # The Bellman residual bounds the distance to the optimum, whose steps take at least
            # a mean delay and a harvest, and whose delays have the same law as any policy's.
            residual = mesh.probabilities @ gains.max(axis=1) / max(self.mean_delay, 1 / self.rate)
            error = float(residual) / (point.ratio or 1.0)
            if error < (1e-10 if self.delay.discrete else 1e-8):
                break
            waits = better

        def greedy(observations: Array) -> Array:
            delays, row = np.unique(observations[:, 1:], axis=0, return_inverse=True)
            later = self.rule.hidden_after(mesh, delays) @ values
            given = self.rule.given(delays)
            best, _ = _Choice(self, given, later, point.ratio, self.scanned_peaks(given)).best()
            return best[row, observations[:, 0].astype(int)]

        policy = self.tabulate(greedy, 1e-4, search=False)
        # On continuous delays, other nodes give a second opinion.
        exact = point if self.delay.discrete else self.score(policy)
        error += abs(exact.ratio - point.ratio) / (point.ratio or 1.0) + point.error
        best = PolicyValue(exact.ratio, exact.cost, exact.interval, error)
        return _Optimum(best, at_once.ratio, self, mesh, values, policy)

    @cached_property
    def _zero_wait(self) -> PolicyValue:
        """Of the same delays with no battery."""
        return measure(self, lambda given: no_wait(given.observations), 1e-9, 50_000)

    @cached_property
    def _after_stall(self) -> Averaged:
        return Averaged(self._stalls, self._stall_rule, self.scale)

    @cached_property
    def scanned_waits(self) -> Array:
        states = (self.size + 1) * len(self.delay.states()[0])
        return scan_points(self.scale, self.max_wait, 10 * states)

    @cached_property
    def scanned_sends(self) -> sparse.csr_array:
        """For each charge and each scanned wait, the law of the charge after the send."""
        charges, points = np.arange(self.size + 1), self.scanned_waits
        means = np.tile(self.rate * points, len(charges))
        return after_sending(charges.repeat(len(points)), means, self.size)

    def scanned_peaks(self, given: ConditionalExpectation) -> Array:
        """For each delay, an empty battery or any other, and each scanned wait."""
        shape = (len(given.observations), 2, len(self.scanned_waits))
        rows, charges, point = np.indices(shape).reshape(3, -1)
        return self.peaks(given, rows, charges, self.scanned_waits[point]).reshape(shape)

    def _waits(self, policy: Policy, delays: Array) -> Array:
        """A row for each history of delays, and a column for each charge."""
        return policy(self._at_levels(self.levels(), delays)).reshape(self.size + 1, -1).T

    def idle(self, charges: Array | Indices, waits: Array) -> Array:
        """The mean time from a delivery to the next send."""
        return waits + (charges == 0) * np.exp(-self.rate * waits) / self.rate

    def peaks(
        self, given: ConditionalExpectation, rows: Indices, charges: Array | Indices, waits: Array
    ) -> Array:
        """E[G] of the age at the next delivery."""
        ages = given.observations[rows, -1] + waits
        peaks, empty = np.empty(len(rows)), np.flatnonzero(charges == 0)
        with np.errstate(over="ignore", invalid="ignore"):
            for part in _parts(len(rows)):
                peaks[part] = given.mean_area(ages[part], rows[part])
            for some in (empty[part] for part in _parts(len(empty))):
                stalled = given.mean(self._after_stall, ages[some], rows[some])
                peaks[some] += np.exp(-self.rate * waits[some]) * (stalled - peaks[some])
        return peaks

    def _extras(self, mesh: Mesh, waits: Array) -> Array:
        """What each state's E[q] has over that of sending at once."""
        rows, charges = np.indices(waits.shape).reshape(2, -1)
        with np.errstate(over="ignore", invalid="ignore"):
            at_once = mesh.given.mean_area(mesh.given.observations[:, -1])[:, None]
            peaks = self.peaks(mesh.given, rows, charges, waits.ravel()).reshape(waits.shape)
            extras = np.nan_to_num(peaks - at_once, nan=np.inf, posinf=np.inf)
        # After a huge delay a wait's extra is lost in the rounding of G.
        return np.where(extras < 1e-12 * at_once, 0, extras)

    def _evaluate(self, mesh: Mesh, waits: Array) -> tuple[PolicyValue, ChargeChain, Array]:
        charge_chain = ChargeChain(mesh, self.rate, waits)
        law = charge_chain.stationary()
        cost = self._zero_wait.cost + float(law[law > 0] @ self._extras(mesh, waits)[law > 0])
        interval = self.mean_delay + float(np.sum(law * self.idle(self.levels(), waits)))
        error = self._zero_wait.error + self.rule.error + mesh.error + charge_chain.error
        error += float(law[:, 0].sum()) * self._after_stall.error
        return PolicyValue(math.nan, cost, interval, error), charge_chain, law


@dataclass
class _Choice:
    """The action values at some delays and every charge."""

    link: BatteryLink
    given: ConditionalExpectation
    later: Array  # for each delay, the relative value of each charge just after the send
    price: float
    scanned_peaks: Array

    def cost(self, waits: Array, states: Indices) -> Array:
        link = self.link
        rows, charges = np.divmod(states, link.size + 1)
        peaks = link.peaks(self.given, rows, charges, waits)
        later = _after_wait(link, self.later, rows, charges, waits)
        return peaks - self.price * link.idle(charges, waits) + later

    def best(self) -> tuple[Array, Array]:
        """The best wait in each state, and its cost."""
        link, shape = self.link, (len(self.later), self.link.size + 1)
        points, charges = link.scanned_waits, np.arange(shape[1])
        scanned = (self.later @ link.scanned_sends.T).reshape(shape[0], shape[1], len(points))
        scanned -= self.price * link.idle(charges[:, None], points)
        scanned[:, 0] += self.scanned_peaks[:, 0]
        scanned[:, 1:] += self.scanned_peaks[:, 1:]
        waits, costs = minimise(
            self.cost, math.prod(shape), points, scanned.reshape(-1, len(points))
        )
        return waits.reshape(shape), costs.reshape(shape)

    def improve(self, waits: Array) -> tuple[Array, Array]:
        """Better waits, and how much each gains."""
        best, least = self.best()
        gains = self.cost(waits.ravel(), np.arange(waits.size)).reshape(waits.shape) - least
        return np.where(gains > 0, best, waits), (gains - 1e-13 * abs(least)).clip(0)


def _parts(count: int) -> list[slice]:
    return [slice(start, start + _CHUNK) for start in range(0, count, _CHUNK)]


def _after_wait(
    link: BatteryLink, later: Array, rows: Indices, charges: Indices, waits: Array
) -> Array:
    """The mean of each row of `later`, over the charge that a wait and a send leave."""
    means = []
    for part in _parts(len(rows)):
        law = after_sending(charges[part], link.rate * waits[part], link.size)
        values = later[rows[part].repeat(np.diff(law.indptr)), law.indices]
        means.append(np.add.reduceat(law.data * values, law.indptr[:-1]))
    return np.concatenate(means)


@dataclass
class _Optimum(LinkOptimum):
    link: BatteryLink
    mesh: Mesh
    values: Array
    table: WaitPolicy

    @property
    def policy(self) -> WaitPolicy:
        return self.table

    def action_values(self, observations: Array, waits: Array) -> Array:
        link = self.link
        hidden = link.rule.hidden_after(self.mesh, observations[:, -link.delay.order :])
        rows, charges = np.arange(len(waits)), observations[:, 0].astype(np.intp)
        later = _after_wait(link, hidden @ self.values, rows, charges, waits)
        return link.step_costs(observations, waits, self.best.price) + later
