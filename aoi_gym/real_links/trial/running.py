"""Run a trial, in which senders take turns on a connection.

A block is one sender's turn, and a round has one block for each sender. Blocks are short and their
order is random, so that a drift in the connection favours no sender.
"""

import random
from collections.abc import Callable
from contextlib import closing

import numpy as np

from aoi_gym.common.checks import check_number
from aoi_gym.common.errors import InputError
from aoi_gym.interfaces.policies import StoredPolicy
from aoi_gym.penalties import Penalty, PenaltyLike, make_penalty
from aoi_gym.real_links.trial import verdict
from aoi_gym.real_links.trial.outages import describe_recovered, find_outages
from aoi_gym.real_links.trial.probing import Connection, Prober, Sender, Silence, mean_penalties
from aoi_gym.real_links.trial.senders import (
    CALIBRATION,
    WARM_UP,
    WaitFunction,
    fit_senders,
    wait_function,
)
from aoi_gym.real_links.trial.udp import UdpConnection
from aoi_gym.real_links.trial.verdict import Trial

MAX_PROBES = 10**7
_CALIBRATION_SHARE = 0.25  # This share of the time is spent on fitting the senders.
_FIRST_REPLY_TIMEOUT = 3000  # ms
_DEFAULT_BLOCK = 1000  # ms
_MIN_ROUNDS = 6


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
    """Compare four ways of sending updates on the live connection to a UDP echo server.

    - "zero-wait" sends as soon as each reply arrives.
    - "wait" waits after each reply, as `policy` or a fitted policy says.
    - "timeout" is like zero-wait, but sends again as soon as a reply is late.
    - "pace" sends at a fixed rate, whether or not replies arrive.

    The first quarter of the time is spent on fitting the senders to the connection. "zero-wait"
    and "wait" treat a probe as lost after twice the longest delay in that phase. The senders then
    take turns in short blocks, and the first quarter of each block is not measured. The age is the
    time in ms since the sending of the newest probe whose reply has arrived.

    Ctrl-C, or ten seconds without a reply, ends the trial early with the results so far. If the
    server stops answering for good, the time after its last reply is left out. An outage from which
    it recovers stays in the results. `Trial.notes` reports both.

    Args:
        address: The server, as "HOST:PORT" or "[IPV6]:PORT". `echo` starts one.
        seconds: How long to run.
        penalty: The penalty that ranks the senders, as for `Problem`. It is given ages in ms.
        per_second: The highest number of probes that any sender may send in a second.
        policy: The policy of the sender "wait". It may depend only on delays.
        unit: The policy's unit of time, such as "ms". It is needed if the policy states none.
        progress: A function that is called between blocks with the seconds so far.

    Returns:
        The result of each sender, and a verdict.

    Raises:
        InputError: If an argument is invalid, or the server does not answer within 3 seconds.

    Example:
        >>> import queue, threading
        >>> addresses = queue.Queue()
        >>> options = {"port": 0, "on_ready": addresses.put}
        >>> threading.Thread(target=aoi_gym.echo, kwargs=options, daemon=True).start()
        >>> result = aoi_gym.trial(addresses.get(), seconds=1)
        >>> [sender.name for sender in result.senders]
        ['zero-wait', 'wait', 'timeout', 'pace']
    """
    seconds = check_number("seconds", seconds, at_least=1)
    per_second = check_number("per_second", per_second, at_least=0.1, at_most=10_000)
    if seconds * per_second > MAX_PROBES:
        raise InputError(f"seconds x per_second must be at most {MAX_PROBES:,} probes")
    wait = None if policy is None else wait_function(policy, unit)
    checked = make_penalty(penalty)
    with closing(UdpConnection(address)) as connection:
        return run_trial(connection, seconds, checked, per_second, wait, progress)


def run_trial(
    connection: Connection,
    seconds: float,
    penalty: Penalty,
    per_second: float,
    wait: WaitFunction | None = None,
    progress: Callable[[float], None] | None = None,
) -> Trial:
    """Run `trial` on any connection, with arguments that are already checked."""
    prober = Prober(connection, 1000 / per_second, progress)
    total = 1000 * seconds
    senders: list[Sender] = []
    spans: dict[str, list[tuple[float, float]]] = {}  # The measured part of each sender's blocks.
    notes: list[str] = []
    interrupted = fell_silent = False
    try:
        _await_first_reply(prober)
        senders = fit_senders(prober, _CALIBRATION_SHARE * total, penalty, wait)
        spans = {sender.name: [] for sender in senders}
        # If the server was slow to answer at first, the trial runs over to keep half of its time.
        remaining = max(total - prober.now(), total / 2)
        rounds, block, notes = _plan_blocks(senders, remaining, prober.min_gap)
        for _ in range(rounds):
            for sender in random.sample(senders, len(senders)):
                start = prober.now()
                prober.run(sender, block)
                spans[sender.name].append((start + WARM_UP * block, prober.now()))
        # Collect the last replies, so that they do not count as losses.
        prober.run(None, min(senders[0].timeout_ms, _DEFAULT_BLOCK))
    except KeyboardInterrupt:
        interrupted = True
    except Silence:
        fell_silent = True

    outages = find_outages(*prober.probes(), prober.now())
    fell_silent = fell_silent or any(outage.is_final for outage in outages)
    notes = describe_recovered(outages) + notes
    if fell_silent:
        notes.insert(
            0,
            f"the other end fell silent after {prober.last_heard / 1000:.1f} s and did not answer "
            "again, so the results cover only the time before that",
        )
        for name, blocks in spans.items():
            spans[name] = [(start, end) for start, end in blocks if end <= prober.last_heard]

    results, penalties = [], []
    for sender in senders:
        measured = np.array(spans[sender.name])
        penalties.append(mean_penalties(*prober.probes(), measured, penalty))
        results.append(verdict.summarise_sender(sender, prober, measured, penalties[-1]))
    taken = prober.now() / 1000
    probes = list(zip(prober.sent, prober.delays, prober.senders, strict=False))
    if interrupted and not fell_silent:
        while probes and np.isnan(probes[-1][1]):  # These may still be on their way.
            probes.pop()
    best, conclusive, sentence = verdict.judge(results, penalties, taken, penalty)
    if fell_silent and not conclusive:
        sentence = (
            "The other end stopped answering before the senders could be told apart; check the "
            "echo server and the connection, and run the trial again."
        )
    return Trial(results, best, conclusive, sentence, taken, interrupted, notes, probes)


def _plan_blocks(
    senders: list[Sender], remaining: float, min_gap: float
) -> tuple[int, float, list[str]]:
    """Return the number of rounds, the length of a block, and a note if blocks are too short."""
    longest_delay = senders[0].timeout_ms / 2  # Zero-wait's timeout is at least twice that delay.
    # The warm-up must outlast a long delay, or one sender's slow probe would count against the
    # next sender. A block should also have room for 20 probes.
    wanted = max(_DEFAULT_BLOCK, longest_delay / WARM_UP, 20 * min_gap)
    rounds = max(int(remaining / len(senders) / wanted), _MIN_ROUNDS)
    block = remaining / len(senders) / rounds
    if WARM_UP * block >= max(longest_delay, min_gap):
        return rounds, block, []
    enough = wanted * len(senders) * _MIN_ROUNDS / (1 - _CALIBRATION_SHARE) / 1000
    note = (
        "each sender's turns were too short for this connection's delays or for the allowed rate, "
        f"so the senders look more alike than they are; run the trial for {enough:,.0f} s or more"
    )
    return rounds, block, [note]


def _await_first_reply(prober: Prober) -> None:
    """Send a probe every 200 ms until one is answered, or raise if none is in time."""
    while prober.last_heard < 0:
        if prober.now() > _FIRST_REPLY_TIMEOUT:
            raise InputError(
                f"nothing answered within {_FIRST_REPLY_TIMEOUT / 1000:g} s; start aoi-gym echo "
                "at the other end, and check the address, the port and any firewall"
            )
        # The sender's timeout spaces the probes. The short duration only notices a reply sooner.
        prober.run(Sender(CALIBRATION, "", timeout_ms=200, wait=None), duration=20)
