"""Summarise each sender of a trial, and decide whether the best one is really better.

A block is one sender's turn, and a round has one block for each sender. The mean penalty of a block
is one sample. Senders are compared by a paired t-test on their blocks in the same round, which
cancels slow changes in the connection. The reference is zero-wait, which sends on each reply.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from aoi_gym.common.aliases import Array
from aoi_gym.common.files import csv_table
from aoi_gym.penalties import Linear, Penalty
from aoi_gym.real_links.trial.probing import Prober, Sender, mean_penalties
from aoi_gym.real_links.wording import in_ms

LOG_HEADER = ("seq", "send_time_ms", "rtt_ms", "turn")
_MIN_CONCLUSIVE_ROUNDS = 4
_MIN_SUGGESTED_SECONDS = 120  # This is the default length of a trial.
_MIN_GAIN = 0.03  # Saving a smaller share of the penalty does not count as being better.


@dataclass(frozen=True)
class SenderResult:
    """How one sender did in a trial. Its figures are NaN if it completed no block.

    Attributes:
        name: "zero-wait", "wait", "timeout" or "pace".
        advice: What the sender does, as an instruction with its fitted parameters.
        mean_age: The time-average age, in ms.
        confidence_interval: A 95% interval for the mean age.
        mean_penalty: The time-average penalty.
        rate: The number of updates that it sent per second.
        loss: The share of its probes that got no reply.
        block_ages: The mean age in each of its blocks.
    """

    name: str
    advice: str
    mean_age: float
    confidence_interval: tuple[float, float]
    mean_penalty: float
    rate: float
    loss: float
    block_ages: list[float] = field(repr=False)


@dataclass(frozen=True)
class Trial:
    """The result of `trial`, which compares four senders on a live connection.

    Attributes:
        senders: A result for each sender, with its `name`, its `advice` in words, its `mean_age`
            in ms with a 95% `confidence_interval`, its `mean_penalty`, its `rate` per second,
            its share of `loss`, and the `block_ages` of its turns.
        best: The name of the sender with the lowest mean penalty, or None if some had no turn.
        conclusive: Whether the best sender beats zero-wait by more than 3%, and by a
            statistically significant amount. If zero-wait is best, it must beat every other
            sender in that way.
        verdict: One sentence that says what to do.
        seconds: How long the trial ran.
        interrupted: Whether Ctrl-C ended it.
        notes: Sentences about anything that affects the result.
        probes: For each probe, its send time in ms, its delay in ms or NaN, and its sender.

    Example:
        >>> import queue, threading
        >>> addresses = queue.Queue()
        >>> options = {"port": 0, "on_ready": addresses.put}
        >>> threading.Thread(target=aoi_gym.echo, kwargs=options, daemon=True).start()
        >>> result = aoi_gym.trial(addresses.get(), seconds=1)
        >>> result.log().decode("utf-8-sig").splitlines()[0]
        'seq,send_time_ms,rtt_ms,turn'
    """

    senders: list[SenderResult]
    best: str | None
    conclusive: bool
    verdict: str
    seconds: float
    interrupted: bool
    notes: list[str]
    probes: list[tuple[float, float, str]] = field(repr=False)

    def log(self) -> bytes:
        """Format every probe as a table that `read_trace` can read.

        Returns:
            The contents of a CSV file.
        """
        rows = (
            (n, round(sent, 3), "NA" if math.isnan(delay) else round(delay, 3), name)
            for n, (sent, delay, name) in enumerate(self.probes)
        )
        return csv_table(LOG_HEADER, rows)


def summarise_sender(
    sender: Sender, prober: Prober, spans: Array, penalties: Array
) -> SenderResult:
    """Compute a sender's figures from the measured `spans` of its blocks and their `penalties`."""
    if not len(spans):
        nan = math.nan
        return SenderResult(sender.name, sender.advice, nan, (nan, nan), nan, nan, nan, [])
    ages = mean_penalties(*prober.probes(), spans, Linear())
    delays = np.concatenate([prober.probes(*span)[1] for span in spans])
    # Spikes skew the blocks' means, so the interval is symmetric on a logarithmic scale.
    # The cap of 700 keeps exp from overflowing.
    mean = float(ages.mean())
    spread = math.exp(min(_margin(ages, 0.975) / mean, 700)) if len(ages) > 1 else math.inf
    return SenderResult(
        name=sender.name,
        advice=sender.advice,
        mean_age=mean,
        confidence_interval=(mean / spread, mean * spread),
        mean_penalty=float(penalties.mean()),
        rate=1000 * len(delays) / float(np.diff(spans).sum()),
        loss=float(np.isnan(delays).mean()) if len(delays) else math.nan,
        block_ages=ages.tolist(),
    )


def judge(
    results: list[SenderResult], penalties: list[Array], seconds: float, penalty: Penalty
) -> tuple[str | None, bool, str]:
    """Compare the senders, given each one's penalty in every block. Zero-wait must come first.

    Returns:
        The best sender's name, whether the comparison is conclusive, and a sentence that says so.
    """
    rounds = min(map(len, penalties), default=0)
    if not rounds:
        fix = f"run it for {_MIN_SUGGESTED_SECONDS} s"
        return None, False, f"The trial ended before every sender had a turn; {fix}."
    best_index = int(np.argmin([result.mean_penalty for result in results]))
    best = results[best_index]
    # Another sender must beat zero-wait, and zero-wait must beat all the others.
    rivals = [0] if best_index else range(1, len(results))
    is_conclusive = rounds >= _MIN_CONCLUSIVE_ROUNDS
    margin_ratio = 0.0  # The largest ratio of a margin of error to the gain that it must resolve.
    for rival in rivals:
        with np.errstate(invalid="ignore"):
            gains = penalties[rival][:rounds] - penalties[best_index][:rounds]
        min_gain = _MIN_GAIN * results[rival].mean_penalty
        # This is a two-sided 95% margin. Its Bonferroni correction allows for the best sender
        # having been picked from several.
        margin = _margin(gains, 1 - 0.025 / (len(results) - 1))
        is_conclusive = is_conclusive and bool(gains.mean() > max(margin, min_gain))
        margin_ratio = max(margin_ratio, margin / (max(gains.mean(), min_gain) or math.inf))
    if is_conclusive:
        other = min((results[rival] for rival in rivals), key=lambda result: result.mean_penalty)
        return best.name, True, _describe_winner(best, other, penalty)
    return best.name, False, _describe_tie(seconds, rounds, margin_ratio)


def _describe_winner(best: SenderResult, other: SenderResult, penalty: Penalty) -> str:
    """Tell the user to send as the best sender does, and how it compares with another."""
    figures = f"mean age was {in_ms(best.mean_age)}, against {in_ms(other.mean_age)}"
    if not isinstance(penalty, Linear):
        figures = f"mean penalty was {best.mean_penalty:.3g}, against {other.mean_penalty:.3g}"
    return f'{best.advice.capitalize()}: the {figures} for the sender "{other.name}".'


def _describe_tie(seconds: float, rounds: int, margin_ratio: float) -> str:
    """Say that no sender is clearly best, and suggest how long another trial should run.

    `margin_ratio` is the margin of error divided by the gain that the trial had to resolve.
    """
    # The margin shrinks with the square root of the time, so margin_ratio**2 times as long would
    # just be enough. The suggestion is twice that, rounded to one digit.
    multiple = float(np.clip(np.nan_to_num(2 * margin_ratio**2, nan=2), 2, 100))
    suggested = max(float(f"{seconds * multiple:.1g}"), _MIN_SUGGESTED_SECONDS)
    suggestion = f"run it for about {suggested:,.0f} s"
    if margin_ratio < 1 and rounds >= _MIN_CONCLUSIVE_ROUNDS:
        # Any gain and its margin are then both below _MIN_GAIN, so their sum is below twice that.
        return (
            "The trial cannot tell the senders apart, and none of them is as much as "
            f"{2 * _MIN_GAIN:.0%} better than zero-wait; to see whether that lasts, {suggestion}."
        )
    return f"The trial cannot tell the senders apart; {suggestion}."


def _margin(samples: Array, level: float) -> float:
    """Return the margin of error of the samples' mean, at a quantile `level` of Student's t."""
    if len(samples) < 2 or not np.isfinite(samples).all():
        return math.inf
    spread = samples.std(ddof=1) / math.sqrt(len(samples))
    return float(special.stdtrit(len(samples) - 1, level) * spread)
