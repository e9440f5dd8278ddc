"""Trials on a simulated clock, against links whose ages are known, and once on sockets."""

import heapq
import random
import socket
import subprocess
import sys

import numpy as np
import pytest
from pytest import approx

from aoi_gym import InputError, read_trace, save_policy, solve
from aoi_gym.penalties import Linear, Power
from aoi_gym.real_links.trial.running import run_trial
from aoi_gym.real_links.trial.senders import wait_function
from aoi_gym.waiting.policies import constant_policy, water_filling


class Simulated:
    """`delays_of(now)` gives the delay of each copy of a probe's reply, and none for a loss."""

    def __init__(self, delays_of, stop_at=np.inf):
        self._delays_of, self._stop_at = delays_of, stop_at
        self._now, self._replies, self.sent = 0.0, [], []

    def now(self):
        return self._now

    def send(self, probe):
        self.sent.append(self._now)
        for delay in self._delays_of(self._now):
            heapq.heappush(self._replies, (self._now + delay, probe))

    def receive(self, until):
        if self._now > self._stop_at:
            raise KeyboardInterrupt
        if self._replies and self._replies[0][0] <= until:
            self._now, probe = heapq.heappop(self._replies)
            return probe
        self._now = until
        return None


def trial_on(delays_of, seconds=120, seed=0, per_second=100, penalty=None, wait=None):
    random.seed(seed)
    found = run_trial(Simulated(delays_of), seconds, penalty or Linear(), per_second, wait)
    return found, {sender.name: sender for sender in found.senders}


def spiky(now):
    """20 ms; 5% of packets take 200 ms more, 5% of those 200 more, and so on."""
    return [20.0] if random.random() > 0.05 else [200 + spiky(now)[0]]


def ordered():
    last = 0.0

    def delays_of(now):
        nonlocal last
        last = max(last, now + spiky(now)[0])
        return [last - now]

    return delays_of


def sleepy():
    """Rare spikes, and a radio that takes 60 ms to wake after 20 ms idle."""
    busy_until = 0.0

    def delays_of(now):
        nonlocal busy_until
        delay = spiky(now)[0] + 60 * (now > busy_until + 20)
        busy_until = max(busy_until, now + delay)
        return [delay]

    return delays_of


def policed():
    allowed = 0.0

    def delays_of(now):
        nonlocal allowed
        if now < allowed:
            return []
        allowed = now + 50
        return [15.0]

    return delays_of


def test_on_a_constant_link_every_age_is_known():
    found, senders = trial_on(lambda now: [20.0], wait=wait_function(water_filling(0.05, 1), "s"))
    assert [one.mean_age for one in senders.values()] == approx([30, 45, 30, 25], rel=0.005)
    assert [one.rate for one in senders.values()] == approx([50, 20, 50, 100], rel=0.02)
    assert found.verdict == (
        "Send every 10 ms without awaiting replies: the mean age was 25 ms, against 30 ms for the "
        'sender "zero-wait".'
    )


def test_on_independent_spikes_a_timeout_beats_the_best_wait():
    found, senders = trial_on(spiky, 1200, per_second=50)
    # E[Y] + E[Y^2] / 2 E[Y] for zero-wait.
    mean, square = 20 + 200 / 19, 200**2 * 0.05 / 0.95**2 + (20 + 200 / 19) ** 2
    assert senders["zero-wait"].mean_age == approx(mean + square / 2 / mean, rel=0.05)
    assert (
        senders["timeout"].mean_age
        < 0.5 * senders["wait"].mean_age
        < 0.49 * senders["zero-wait"].mean_age
    )
    assert found.conclusive and found.best in ("timeout", "pace")


def test_within_one_ordered_stream_a_timeout_gains_nothing():
    _, senders = trial_on(ordered(), 600)
    assert senders["timeout"].mean_age > 0.9 * senders["zero-wait"].mean_age


def test_links_that_react_to_the_senders_pace_are_seen_as_they_are():
    _, asleep = trial_on(sleepy(), 600, wait=wait_function(water_filling(60, 60), "ms"))
    assert asleep["wait"].mean_age > 1.2 * asleep["zero-wait"].mean_age
    _, limited = trial_on(policed())
    assert limited["wait"].mean_age == approx(15 + 25, rel=0.08) and limited["wait"].loss == 0
    assert limited["zero-wait"].loss > 0.4


def test_a_wifi_scan_gives_waiting_no_gain():
    def scanning(now):
        return [3 + (120 - now % 250) * (now % 10_000 < 2000 and now % 250 < 120)]

    _, senders = trial_on(
        scanning, 1200, per_second=300, wait=wait_function(constant_policy(8), "ms")
    )
    assert senders["wait"].mean_age > senders["zero-wait"].mean_age == approx(10.2, rel=0.2)


def test_the_intervals_cover_and_equal_senders_are_not_told_apart_despite_a_drift():
    def drifting(now):
        return [(1 + now / 20_000) * random.uniform(1, 3)]

    covered, conclusive = 0, 0
    for seed in range(20):
        low, high = trial_on(spiky, 100, seed, per_second=50)[1]["zero-wait"].confidence_interval
        covered += low < 82.1 < high
        found, _ = trial_on(drifting, 30, seed, per_second=20)
        conclusive += found.conclusive
    assert covered >= 17 and conclusive == 0
    assert "cannot tell the senders apart" in found.verdict and "run it for about" in found.verdict


def test_a_policy_with_a_long_memory_is_given_its_whole_history():
    policy = constant_policy(0.0)
    policy.memory, histories = 150, []
    policy.wait = lambda *delays: histories.append(delays) or 0.0
    trial_on(lambda now: [20 + now / 1000], 10, wait=wait_function(policy, "ms"))
    assert (np.diff(histories[-1]) > 0).tolist() == [True] * 149


def test_duplicate_and_late_replies_change_nothing_and_no_sender_passes_the_rate():
    plain, _ = trial_on(lambda now: [7.0], 20, per_second=40, penalty=Power(2))
    random.seed(0)
    link = Simulated(lambda now: [7.0, 7.5, 900.0])
    assert run_trial(link, 20, Power(2), 40).senders == plain.senders
    assert np.diff(link.sent).min() >= 25 - 1e-9
    assert plain.senders[0].mean_penalty == approx((32**3 - 7**3) / 3 / 25, rel=0.02)


def test_ctrl_c_and_silence_report_what_there_is(tmp_path):
    early = run_trial(Simulated(spiky, stop_at=5000), 120, Linear(), 100)
    assert (early.interrupted, early.best, early.conclusive) == (True, None, False)
    late = run_trial(Simulated(lambda now: [20.0], stop_at=70_000), 120, Linear(), 100)
    assert (late.interrupted, late.best) == (True, "pace")
    gone, senders = trial_on(lambda now: [20.0] if now < 70_000 else [])
    assert "fell silent" in gone.notes[0] and senders["zero-wait"].mean_age == approx(30, rel=0.01)
    (tmp_path / "log.csv").write_bytes(gone.log())
    trace = read_trace(tmp_path / "log.csv")
    assert (trace.delays.mean(), trace.unit, len(trace.send_times)) == (20, "ms", len(gone.probes))
    with pytest.raises(InputError, match="nothing answered within 3 s"):
        trial_on(lambda now: [])


@pytest.mark.parametrize("last_answer", [100, 3000, 12_000, 19_700])
@pytest.mark.parametrize("ctrl_c_at", [np.inf, 19_900])
def test_a_server_that_stops_answering_is_named_and_spoils_no_age(last_answer, ctrl_c_at):
    connection = Simulated(lambda now: [20.0] if now < last_answer else [], ctrl_c_at)
    found = run_trial(connection, 20, Linear(), 100)
    assert f"fell silent after {last_answer / 1000:.1f} s" in found.notes[0]
    assert all(age < 50 for sender in found.senders for age in sender.block_ages)
    assert found.conclusive or "stopped answering" in found.verdict


def test_an_outage_that_ends_is_reported_and_counted():
    found, _ = trial_on(lambda now: [] if 8000 < now < 12_000 else [20.0], 20)
    assert "fell silent from 8.0 s to 12.0 s" in found.notes[0]
    assert max(sender.mean_age for sender in found.senders) > 200


@pytest.mark.parametrize("per_second", [2, 100])
def test_heavy_independent_loss_is_no_outage(per_second):
    for seed in range(5):
        found, _ = trial_on(lambda now: [20.0] * (random.random() < 0.5), 30, seed, per_second)
        assert not any("silent" in note for note in found.notes)


@pytest.mark.parametrize(
    ("policy", "unit", "message"),
    [
        (constant_policy(1), None, "--unit"),
        (constant_policy(1, "s"), "ms", "is in s, not ms"),
        (solve("Battery").policy, "ms", "only delays.*charge"),
    ],
)
def test_a_policys_unit_is_asked_for(policy, unit, message):
    with pytest.raises(InputError, match=message):
        wait_function(policy, unit)


def test_through_real_sockets(cli, spawn, here, root):
    server = spawn("echo --port 0 --per-second 200", stdout=subprocess.PIPE, text=True)
    address = server.stdout.readline().split()[-1]
    assert address.startswith("127.0.0.1:")
    found = cli(f"trial {address} --seconds 2 --per-second 80 --json --log probes.csv").json
    assert [sender["name"] for sender in found["senders"]] == [
        "zero-wait",
        "wait",
        "timeout",
        "pace",
    ]
    assert all(
        0 < sender["mean_age"] < 1000 and sender["rate"] < 100 for sender in found["senders"]
    )
    assert cli("trace probes.csv --json").json["samples"] > 10

    save_policy(constant_policy(1, "ms"), "policy.json")
    sender = [sys.executable, root / "examples/sender.py", "policy.json", address]
    assert subprocess.check_output(sender, text=True).count("waiting    1.0 ms") == 10

    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as client:
        client.connect(("127.0.0.1", int(address.rpartition(":")[2])))
        client.settimeout(0.5)
        for packet in [
            b"hello",
            b"AoI!" + bytes(12),
            b"AoI?" + bytes(99),
            *[b"AoI?" + bytes(12)] * 200,
        ]:
            client.send(packet)
        replies = []
        with pytest.raises(TimeoutError):
            while True:
                replies.append(client.recv(200))
    assert set(replies) == {b"AoI!" + bytes(12)} and len(replies) < 200
    server.stdout.close()
