import math
import os
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from aoi_gym import InputError, Problem, Trace, advise, evaluate, read_trace, solve, task


def steady(count=6000):
    return np.random.default_rng(0).normal(20, 0.5, count)


@pytest.mark.parametrize("name", ["TwoState", "LogNormal", "Quadratic", "RateCap"])
def test_a_long_trace_yields_a_policy_near_the_true_optimum(name):
    problem = task(name)
    advice = advise(problem.delay.sample(100_000, seed=0), problem.penalty, 10, problem.max_rate)
    assert advice.recommendation == "wait"
    assert advice.baseline == ("constant-wait" if name == "RateCap" else "zero-wait")
    assert evaluate(problem, advice.policy).gap < 0.02


def test_the_gain_is_the_true_one_and_the_model_fits_the_delays():
    advice = advise(task("TwoState").delay.sample(60_000, seed=1))
    assert advice.gain == approx(1 - 1.94664 / 2.4, abs=0.01)
    assert (advice.bins, len(advice.fold_gains), advice.warnings) == (2, 5, ())


def test_nearly_constant_delays_should_not_wait():
    advice = advise(steady())
    assert (advice.recommendation, advice.policy.wait(19), advice.warnings) == ("zero-wait", 0, ())


@pytest.mark.parametrize("place", [50, 700, 1500, 5500])
def test_one_stall_is_no_reason_to_wait(place):
    delays = steady()
    delays[place : place + 3] = [9000, 6000, 3000]
    advice = advise(delays)
    assert advice.recommendation == "zero-wait"
    assert f"sample {place + 1:,}" in advice.warnings[0]


def test_a_late_stall_is_kept_out_of_a_policy_that_pays_without_it():
    delays = task("TwoState").delay.sample(20_000, seed=0)
    delays[-100] = 3000
    assert evaluate("TwoState", advise(delays).policy).gap < 0.01


def test_a_drift_is_named():
    assert "drift" in advise(steady() * np.linspace(1, 4, 6000)).warnings[0]


def test_a_binding_cap_calls_for_a_constant_wait_even_with_nothing_to_gain():
    advice = advise(steady(), max_rate=1 / 50)
    assert (advice.recommendation, advice.policy.wait(20)) == ("wait", approx(30, abs=0.1))


def test_a_short_log_is_replayed_but_gets_no_advice():
    advice = advise([1, 3, 2])
    assert advice.too_short
    assert advice.zero_wait_penalty == approx(((16 - 1) / 2 + (25 - 9) / 2) / 5)


def test_a_penalty_that_overflows_is_refused():
    with pytest.raises(InputError, match="overflows"):
        advise(np.append(steady(), 9000), "exp:alpha=1")


def probed(low, high, fast, slow, pace, count, seed):
    """A fading channel's delays, at a fixed pace."""
    spells = np.random.default_rng(seed).exponential([fast, slow], (count, 2))
    return np.where(np.cumsum(spells).searchsorted(pace * np.arange(count)) % 2, high, low)


@pytest.mark.parametrize(
    ("channel", "pace", "min_share"),
    [((10, 300, 1600, 1600), 10, 0), ((0.1, 3, 4, 1), 0.1, 0), ((0.1, 10, 8, 0.25), 0.1, 0.5)],
)
@pytest.mark.parametrize("seed", [0, 1])
def test_advice_on_a_fading_link_does_no_harm_and_finds_a_real_gain(channel, pace, min_share, seed):
    best = solve(Problem("fading:low={},high={},fast={},slow={}".format(*channel)))
    advice = advise(probed(*channel, pace, 30_000, seed), interval=pace)
    saved = best.zero_wait_penalty - evaluate(best.problem, advice.policy).average_penalty
    assert saved >= min_share * (best.zero_wait_penalty - best.average_penalty) - 1e-9
    assert advice.conclusive
    assert advice.zero_wait_penalty == approx(best.zero_wait_penalty, rel=0.15)


def test_heavy_tails_call_for_waiting_only_if_the_probes_are_quick_enough_to_tell():
    delays = Problem("lognormal:sigma=1.2,mean=20").delay.sample(150_000, seed=2)
    quick = advise(delays, interval=2)
    assert (quick.recommendation, quick.gain) == ("wait", approx(0.174, abs=0.05))
    for pace in (30, 1000):
        slow = advise(delays[:20_000], interval=pace)
        assert (slow.recommendation, slow.conclusive) == ("zero-wait", False)
        assert "ping -D -i" in slow.next_log and "-A" not in slow.next_log


def test_correlated_delays_with_no_clock_cannot_tell_unless_they_are_said_to_be_in_sequence():
    delays = probed(10, 300, 1600, 1600, 10, 30_000, 0)
    advice = advise(delays)
    assert (advice.recommendation, advice.conclusive) == ("zero-wait", False)
    assert "--interval" in advice.next_log
    assert advise(delays, replay="sequence").recommendation == "wait"


def test_stalls_too_rare_to_confirm_leave_the_answer_open():
    delays = steady(12_000)
    delays[[500, 1500, 6500, 11_000]] = 3000
    advice = advise(delays, interval=20)
    assert (advice.recommendation, advice.conclusive) == ("zero-wait", False)
    assert "too rare" in advice.reason


def on_clock(times, probes):
    return Trace.of(np.array(probes, float), "ms", "table", send_times=np.array(times, float))


def test_the_achieved_age_is_that_of_the_logs_own_sender():
    assert advise([1] * 50, interval=10).achieved_penalty == approx(6)
    # The second update arrives after the fourth, and the third is lost.
    advice = advise(on_clock([0, 10, 20, 30, 40], [1, 25, np.nan, 2, 1]))
    assert advice.achieved_penalty == approx((32**2 - 1 + 11**2 - 2**2) / 2 / 40)


@pytest.mark.parametrize("delay", [0.0, 1e-6, 0.37, 2.5])
def test_the_replay_is_that_of_a_sender_stepped_one_update_at_a_time(delay):
    probes = np.random.default_rng(0).choice([delay, 1.3, np.nan], 200, p=[0.6, 0.3, 0.1])
    now, sends = 0.0, []
    while now <= 199:
        met = probes[math.ceil(now)]
        sends += [] if np.isnan(met) else [(now, now + met)]
        now += 0.71 if np.isnan(met) else max(met, 1e-3)
    sent, arrived = np.transpose(sends)
    area = np.sum((arrived[1:] - sent[:-1]) ** 2 - (arrived[:-1] - sent[:-1]) ** 2) / 2
    advice = advise(on_clock(range(200), probes), timeout=0.71)
    assert advice.zero_wait_penalty == approx(area / (arrived[-1] - arrived[0]), rel=0.01)


def test_the_replay_of_a_lossy_log_agrees_with_the_oracle():
    probes = np.where(np.random.default_rng(0).random(60_000) < 0.4, np.nan, 1.0)
    advice = advise(probes, interval=0.25, timeout=1)
    best = solve(Problem("constant:value=1", loss=0.4))
    assert advice.zero_wait_penalty == approx(best.zero_wait_penalty, rel=0.02)


def test_a_rate_cap_holds_on_the_clock():
    problem = Problem("lognormal:sigma=1", max_rate=0.25)
    advice = advise(problem.delay.sample(60_000, seed=0), max_rate=0.25, interval=0.2)
    score = evaluate(problem, advice.policy)
    assert (score.mean_interval, score.gap) == (approx(4, rel=0.03), approx(0, abs=0.02))


@pytest.mark.parametrize(
    ("name", "samples", "in_sequence", "on_the_clock", "achieved"),
    [
        ("5g-urban.txt", 6277, 60.440974, 26.050387, 47.323292),
        ("5g-rural.txt", 2042, 9006.688059, 689.789544, 628.300318),
        ("mqtt-tls.csv", 4893, 4575.309194, 4575.309194, math.nan),
    ],
)
def test_public_traces_give_their_known_values(name, samples, in_sequence, on_the_clock, achieved):
    if "AOI_GYM_TRACES" not in os.environ:
        pytest.skip("set AOI_GYM_TRACES to a folder with the CICV5G and mqtt-dataset logs")
    trace = read_trace(Path(os.environ["AOI_GYM_TRACES"]) / name)
    advice = advise(trace)
    assert len(trace.delays) == samples
    assert advise(trace, replay="sequence").zero_wait_penalty == approx(in_sequence)
    assert advice.zero_wait_penalty == approx(on_the_clock)
    assert advice.achieved_penalty == approx(achieved, nan_ok=True)


def awaiting(delays):
    return on_clock(np.cumsum(delays) - delays, delays)


def test_where_probes_awaited_replies_a_stall_may_be_a_slow_time():
    rng = np.random.default_rng(0)
    scans = np.where(np.arange(12_000) % 300 < 280, 3.0, np.tile([120.0, 3, 3, 3], 3000))
    for delays in (scans, np.where(rng.random(12_000) < 0.05, 220.0, 20)):
        advice = advise(awaiting(delays * rng.uniform(1, 1.05, len(delays))))
        assert advice.gain > 0.05 and (advice.recommendation, advice.conclusive) == (
            "zero-wait",
            False,
        )
        assert "slow period" in advice.reason and "aoi-gym trial" in advice.next_log


def test_the_headline_is_a_rule_to_try_or_the_logs_own_sender():
    delays = Problem("lognormal:sigma=1.2,mean=20").delay.sample(30_000, seed=2)
    in_sequence = advise(Trace.of(delays / 1000, "s", "numbers"))
    level = 1000 * in_sequence.policy.wait(0)
    assert in_sequence.headline.startswith(
        f"Worth a trial: await each reply, and send at most every {level:.0f} ms"
    )
    assert advise(Trace.of(delays, "ms", "numbers"), interval=10).headline.startswith(
        "The log's own sender"
    )
