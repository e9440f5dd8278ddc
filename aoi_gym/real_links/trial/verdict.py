"""What a trial found. Each block is one sample, and senders are compared within rounds."""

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
_LEAST_ROUNDS = 4
_WORTHWHILE = 0.03  # a smaller share of the penalty is no difference


@dataclass(frozen=True)
class Outcome:
    """How one sender did. Times are in ms; a figure is NaN if it had no whole block."""

    name: str
    advice: str
    mean_age: float
    confidence_interval: tuple[float, float]  # 95%, of the mean age
    mean_penalty: float
    rate: float  # updates a second
    loss: float  # the share of its probes that got no reply
    block_ages: list[float] = field(repr=False)


@dataclass(frozen=True)
class Trial:
    """`best` has the lowest mean penalty. The trial is `conclusive` if that sender surely beats
    zero-wait, by 3% or more; or if it is zero-wait, and surely beats all the others."""

    senders: list[Outcome]
    best: str | None
    conclusive: bool
    verdict: str
    seconds: float
    interrupted: bool
    notes: list[str]
    probes: list[tuple[float, float, str]] = field(repr=False)  # send time, delay or NaN, sender

    def log(self) -> bytes:
        """Every probe, as a CSV table that `read_trace` reads."""
        rows = (
            (n, round(sent, 3), "NA" if math.isnan(delay) else round(delay, 3), name)
            for n, (sent, delay, name) in enumerate(self.probes)
        )
        return csv_table(LOG_HEADER, rows)


def outcome_of(sender: Sender, prober: Prober, spans: Array, penalties: Array) -> Outcome:
    if not len(spans):
        nan = math.nan
        return Outcome(sender.name, sender.advice, nan, (nan, nan), nan, nan, nan, [])
    ages = mean_penalties(*prober.probes(), spans, Linear())
    delays = np.concatenate([prober.probes(*span)[1] for span in spans])
    # Spikes skew the blocks' means, so the interval is even on the scale of their logarithm.
    mean = float(ages.mean())
    spread = math.exp(min(_margin(ages, 0.975) / mean, 700)) if len(ages) > 1 else math.inf
    return Outcome(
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
    outcomes: list[Outcome], penalties: list[Array], seconds: float, penalty: Penalty
) -> tuple[str | None, bool, str]:
    """The best sender, whether that is sure, and one sentence. Zero-wait comes first."""
    rounds = min(map(len, penalties), default=0)
    if not rounds:
        return None, False, "The trial ended before every sender had a turn; run it for 120 s."
    first = int(np.argmin([one.mean_penalty for one in outcomes]))
    best, rivals = outcomes[first], [0] if first else range(1, len(outcomes))
    # How many times too wide the margin is, for the rival that is hardest to tell from the best.
    shortfall, is_sure = 0.0, rounds >= _LEAST_ROUNDS
    for rival in rivals:
        with np.errstate(invalid="ignore"):
            gains = penalties[rival][:rounds] - penalties[first][:rounds]
        least = _WORTHWHILE * outcomes[rival].mean_penalty
        margin = _margin(gains, 1 - 0.025 / (len(outcomes) - 1))  # the best was picked from several
        is_sure = is_sure and bool(gains.mean() > max(margin, least))
        shortfall = max(shortfall, margin / (max(gains.mean(), least) or math.inf))
    if is_sure:
        other = min((outcomes[rival] for rival in rivals), key=lambda one: one.mean_penalty)
        figures = f"mean age {in_ms(best.mean_age)}, against {in_ms(other.mean_age)}"
        if not isinstance(penalty, Linear):
            figures = f"mean penalty {best.mean_penalty:.3g}, against {other.mean_penalty:.3g}"
        return best.name, True, f"{best.advice.capitalize()}: {figures}."
    longer = seconds * float(np.clip(np.nan_to_num(2 * shortfall**2, nan=2), 2, 100))
    rest = f"run it for about {max(float(f'{longer:.1g}'), 120):,.0f} s"
    if shortfall < 1 and rounds >= _LEAST_ROUNDS:
        rest = (
            f"none gains {2 * _WORTHWHILE:.0%} on sending at once, but to see if that lasts, {rest}"
        )
    return best.name, False, f"The trial cannot tell the senders apart; {rest}."


def _margin(samples: Array, level: float) -> float:
    if len(samples) < 2 or not np.isfinite(samples).all():
        return math.inf
    spread = samples.std(ddof=1) / math.sqrt(len(samples))
    return float(special.stdtrit(len(samples) - 1, level) * spread)
