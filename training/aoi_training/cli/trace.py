"""The `trace` command, which reads a log of delays and advises whether to wait."""

import shlex
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from aoi_gym import Advice, InputError, Trace, advise
from aoi_gym.agent_api import Json
from aoi_gym.experiment_api import (
    REPLAY_LIMITS,
    SECONDS,
    TRIAL_COMMAND,
    Linear,
    in_ms,
    make_penalty,
    minimum_interval_of,
    penalties_of,
)
from aoi_training.cli import options as o
from aoi_training.cli import output, saving
from aoi_training.ownership import require_ours
from aoi_training.run.folder import slug


def trace(
    file: Annotated[
        str, Argument(help="Ping's output, one number a line, a table or JSON; - is stdin.")
    ],
    penalty: o.Penalty = None,
    max_wait: o.MaxWait = None,
    max_rate: o.MaxRate = None,
    column: o.Column = None,
    unit: o.Unit = None,
    where: o.Where = None,
    ok: o.Ok = None,
    lost: o.Lost = None,
    interval: Annotated[
        str | None,
        Option(
            metavar="TIME",
            help="The time between probes, such as 0.2s, if the log has no timestamps.",
        ),
    ] = None,
    timeout: Annotated[
        str | None,
        Option(
            metavar="TIME",
            help="When to resend a lost update. [default: twice the 99th percentile]",
        ),
    ] = None,
    replay: Annotated[
        str | None,
        Option(
            help="How to replay the log: clock looks up each delay by its time of sending, and "
            "sequence takes the delays in order. [default: clock, where the log has one]"
        ),
    ] = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="Save the policy as JSON.")] = None,
    picture: Annotated[
        Path | None, Option(metavar="FILE", help="The PNG. [default: beside --out, or under runs/]")
    ] = None,
    as_json: o.AsJson = False,
) -> None:
    """Ask whether a measured link should wait, and how long."""
    log = o.log_of(file, locals())  # This reads all the flags that describe the log.
    name = "stdin" if file == "-" else Path(file).name
    out = saving.policy_path(out) if out else None
    if picture is None and out:
        picture = out.with_name(out.name.removesuffix(".json") + ".png")
    picture = picture or Path("runs") / f"trace-{slug(Path(name).stem)}.png"
    if picture == out:
        raise InputError("--picture and --out name the same file")
    require_ours([picture], "--picture")
    penalty = "linear" if penalty is None else penalty
    advice = advise(log, penalty, max_wait, max_rate, timeout=timeout, replay=replay)

    # Matplotlib is slow to import, so other commands should not pay for it.
    from aoi_training.pictures import advice as drawing
    from aoi_training.pictures import style

    if out:
        saving.write_policy(advice.policy, out)
    is_age = isinstance(make_penalty(penalty), Linear)
    saving.write_keeping_earlier(
        picture, style.render(drawing.picture(name, log, advice, is_age), "png")
    )
    command = _trial_command(advice, log, out, penalty, max_rate)

    limits = REPLAY_LIMITS[advice.replay]
    description = {
        name: value
        for name, value in vars(log).items()
        if name not in ("delays", "probes", "send_times")
    }
    description |= log.summary() | {
        "pace": log.pace,
        "lines": vars(log.lines),
        "skipped": log.lines.skipped,
    }
    if as_json:
        verdict = {
            name: value for name, value in vars(advice).items() if name not in ("policy", "fitted")
        }
        table = {"delays": advice.policy.delays.tolist(), "waits": advice.policy.waits.tolist()}
        paths = {"picture": str(picture), "out": str(out) if out else None}
        return output.document(
            description | verdict | {"policy": table, "limits": limits, "trial": command} | paths
        )
    for line in advice.headline.splitlines():
        output.say(line)
    output.say()
    _print_advice(advice, log, is_age, command)
    _print_log(log, description)
    output.facts([*(("limit", limit) for limit in limits), ("picture", picture), ("policy", out)])


def _print_log(log: Trace, description: Json) -> None:
    """Print how the log was read, and the statistics of its delays."""
    lines, share = log.lines, log.lost / (log.lost + description["samples"])
    tail = "median {median:.4g}, 99th percentile {p99:.4g}, max {max:.4g}".format(**description)
    correlation = description["correlation"]
    line_counts = f"{lines.used:,} used, {lines.lost:,} lost, {lines.skipped:,} skipped"
    clock = f"from {log.clock}: a probe every {log.pace:.4g} {log.unit or ''}"
    output.facts([
        ("format", log.format),
        ("column", log.column),
        ("unit", log.unit or "not stated; name it with --unit"),
        ("lines", f"{line_counts}, {lines.framing:,} of headings and summaries"),
        ("skipped", lines.example),
        ("clock", clock if log.clock else "none; if probes left at a fixed pace, give --interval"),
        ("samples", f"{description['samples']:,}"),
        ("lost", f"{log.lost:,} ({share:.1%})"),
        ("mean", f"{description['mean']:.6g}"),
        ("tail", tail),
        ("correlation", None if np.isnan(correlation) else f"{correlation:z.2f}"),
        *(("note", note) for note in log.notes),
    ])  # fmt: skip
    output.say()


def _trial_command(
    advice: Advice, log: Trace, out: Path | None, penalty: str, max_rate: float | None
) -> str:
    """Build the `trial` command that tests this advice on the live connection.

    A trial measures ages in ms, so the penalty is passed on only if the log is in ms too.
    """
    flags = []
    if out and advice.recommendation == "wait":
        flags += ["--policy", str(out), *(["--unit", "UNIT"] if log.unit is None else [])]
    if penalty != "linear" and log.unit == "ms":
        flags += ["--penalty", penalty]
    if max_rate and log.unit:
        flags += ["--per-second", f"{max_rate / SECONDS[log.unit]:g}"]
    return f"{TRIAL_COMMAND} {shlex.join(flags)}".strip()


def _print_advice(advice: Advice, log: Trace, is_age: bool, command: str) -> None:
    """Print each sender's penalty, the next steps, and the waits if no simple rule gives them."""
    replay = "replayed on the log's clock" if advice.replay == "clock" else "replayed in sequence"
    how_measured = {"zero-wait": f", {replay}", "fitted waits": ", out of sample"}
    figures = [
        (name, f"mean age {in_ms(value, log.unit)}" if is_age else f"mean penalty {value:.4g}")
        for name, value in penalties_of(advice).items()
    ]
    lost = advice.timeout and f"a lost update costs {in_ms(advice.timeout, log.unit)}"
    output.facts([
        *((name, text + how_measured.get(name, "")) for name, text in figures),
        ("timeout", lost),
        *(("warning", warning) for warning in advice.warnings),
        ("log next", advice.next_log),
        ("try it live", f"{command}    (it also tries resending on a timeout)"),
    ])  # fmt: skip
    output.say()
    is_constant = np.ptp(advice.policy.waits) == 0
    if not is_constant and minimum_interval_of(advice.policy) is None:
        typical_delays = np.quantile(
            log.delays, [0, 0.25, 0.5, 0.75, 0.9, 0.99, 1], method="nearest"
        )
        rows = [
            [in_ms(value, log.unit) for value in (delay, advice.policy.wait(delay))]
            for delay in np.unique(typical_delays)
        ]
        output.table(["last delay", "wait"], rows, text_columns=0)
        output.say()
