"""A trial: senders take turns in short blocks, in random order, so that drift favours none."""

import random
from collections.abc import Callable
from contextlib import closing

import numpy as np

from aoi_gym.common.checks import check_number
from aoi_gym.common.errors import InputError
from aoi_gym.interfaces.policies import StoredPolicy
from aoi_gym.penalties import Penalty, PenaltyLike, make_penalty
from aoi_gym.real_links.trial import verdict
from aoi_gym.real_links.trial.probing import Link, Prober, Sender, Silence, mean_penalties
from aoi_gym.real_links.trial.senders import FIRST_PART, WARM_UP, Wait, fit_senders, given_wait
from aoi_gym.real_links.trial.udp import UdpLink
from aoi_gym.real_links.trial.verdict import Trial

MAX_PROBES = 10**7
_FIRST_SHARE = 0.25  # of the time, in which the senders are fitted
_FIRST_REPLY = 3000  # ms
_USUAL_BLOCK = 1000
_LEAST_ROUNDS = 6


def trial(
    address: str,
    *,
    seconds: float = 120,
    penalty: PenaltyLike = "linear",
    per_second: float = 100,
    policy: StoredPolicy | None = None,
    unit: str | None = None,
    progress: Callable[[float], None] | None = None,
) -> Trial:
    """Compares four senders on the link to a UDP echo server at "HOST:PORT".

    The first quarter of the time fits them to the link. `zero-wait` sends on each reply. `wait`
    follows `policy`, whose `unit` is needed unless it has its own, or else waits that are fitted.
    Both give a probe up after twice the longest delay of that first part. `timeout` resends sooner,
    and `pace` sends at a fixed rate. None sends more than `per_second`.

    Ages are those of the round trip, in ms, which is also the unit that `penalty` sees. The first
    quarter of every block is left out. Ctrl-C, or ten seconds of silence, ends the trial with what
    there is. `progress` is given the seconds so far.
    """
    seconds = check_number("seconds", seconds, at_least=1)
    per_second = check_number("per_second", per_second, at_least=0.1, at_most=10_000)
    if seconds * per_second > MAX_PROBES:
        raise InputError(f"seconds x per_second must be at most {MAX_PROBES:,} probes")
    wait, checked = None if policy is None else given_wait(policy, unit), make_penalty(penalty)
    with closing(UdpLink(address)) as link:
        return run(link, seconds, checked, per_second, wait, progress)


def run(
    link: Link,
    seconds: float,
    penalty: Penalty,
    per_second: float,
    wait: Wait | None = None,
    progress: Callable[[float], None] | None = None,
) -> Trial:
    """The same on any link, with its own clock."""
    prober, total = Prober(link, 1000 / per_second, progress), 1000 * seconds
    senders: list[Sender] = []
    spans: dict[str, list[tuple[float, float]]] = {}
    notes, interrupted = [], False
    try:
        _await_first_reply(prober)
        senders = fit_senders(prober, _FIRST_SHARE * total, penalty, wait)
        spans = {sender.name: [] for sender in senders}
        patience, left = senders[0].patience, max(total - prober.now(), total / 2)
        # A block's start must outlast a long delay, or the last sender's luck would show.
        wanted = max(_USUAL_BLOCK, patience / 2 / WARM_UP, 20 * prober.gap)
        rounds = max(int(left / len(senders) / wanted), _LEAST_ROUNDS)
        block = left / len(senders) / rounds
        if WARM_UP * block < max(patience / 2, prober.gap):
            enough = wanted * len(senders) * _LEAST_ROUNDS / (1 - _FIRST_SHARE) / 1000
            notes.append(
                "the blocks are short for this link's delays or rate, so the senders look more "
                f"alike than they are; run it for {enough:,.0f} s or more"
            )
        for sender in (one for _ in range(rounds) for one in random.sample(senders, len(senders))):
            start = prober.now()
            prober.run(sender, block)
            spans[sender.name].append((start + WARM_UP * block, prober.now()))
        prober.run(None, min(patience, _USUAL_BLOCK))  # so that the last probes count as no losses
    except KeyboardInterrupt:
        interrupted = True
    except Silence:
        notes.append("the other end fell silent, so the trial stopped early")
        spans = {name: [s for s in own if s[1] <= prober.last_heard] for name, own in spans.items()}

    own_spans = [np.array(spans[sender.name]) for sender in senders]
    penalties = [mean_penalties(*prober.probes(), own, penalty) for own in own_spans]
    parts = zip(senders, own_spans, penalties, strict=True)
    outcomes = [verdict.outcome_of(sender, prober, own, means) for sender, own, means in parts]
    taken = prober.now() / 1000
    probes = list(zip(prober.sent, prober.delays, prober.senders, strict=False))
    while interrupted and probes and np.isnan(probes[-1][1]):  # still on their way
        probes.pop()
    best, conclusive, sentence = verdict.judge(outcomes, penalties, taken, penalty)
    return Trial(outcomes, best, conclusive, sentence, taken, interrupted, notes, probes)


def _await_first_reply(prober: Prober) -> None:
    while prober.last_heard < 0:
        if prober.now() > _FIRST_REPLY:
            raise InputError(
                f"nothing answered within {_FIRST_REPLY / 1000:g} s; start aoi-gym echo at the "
                "other end, and check the address, the port and any firewall"
            )
        prober.run(Sender(FIRST_PART, "", 200, None), 20)
