"""The trace command."""

import shlex
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from aoi_gym import Advice, InputError, Trace, advise
from aoi_gym.agent_api import Json
from aoi_gym.experiment_api import (
    LIMITS,
    SECONDS,
    TRIAL,
    Linear,
    in_ms,
    least_interval,
    make_penalty,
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
        Option(metavar="TIME", help="Between probes, such as 0.2s, if the log lacks a clock."),
    ] = None,
    timeout: Annotated[
        str | None,
        Option(
            metavar="TIME", help="What a lost update costs. [default: twice the 99th percentile]"
        ),
    ] = None,
    replay: Annotated[
        str | None, Option(help="clock or sequence. [default: clock, where the log has one]")
    ] = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="Save the policy as JSON.")] = None,
    picture: Annotated[
        Path | None, Option(metavar="FILE", help="The PNG. [default: beside --out, or under runs/]")
    ] = None,
    as_json: o.AsJson = False,
) -> None:
    """Ask whether a measured link should wait, and how long."""
    log = o.log_of(file, locals())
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

    from aoi_training.pictures import advice as drawing
    from aoi_training.pictures import style

    if out:
        saving.policy(advice.policy, out)
    is_age = isinstance(make_penalty(penalty), Linear)
    saving.keeping_earlier(picture, style.render(drawing.picture(name, log, advice, is_age), "png"))
    command = _trial_command(advice, log, out, penalty, max_rate)

    limits = LIMITS[advice.replay]
    read = {key: v for key, v in vars(log).items() if key not in ("delays", "probes", "send_times")}
    read |= log.summary() | {
        "pace": log.pace,
        "lines": vars(log.lines),
        "skipped": log.lines.skipped,
    }
    if as_json:
        verdict = {key: v for key, v in vars(advice).items() if key not in ("policy", "fitted")}
        table = {"delays": advice.policy.delays.tolist(), "waits": advice.policy.waits.tolist()}
        paths = {"picture": str(picture), "out": str(out) if out else None}
        return output.document(
            read | verdict | {"policy": table, "limits": limits, "trial": command} | paths
        )
    for line in advice.headline.splitlines():
        output.say(line)
    output.say()
    _print_advice(advice, log, is_age, command)
    _print_log(log, read)
    output.facts([*(("limit", limit) for limit in limits), ("picture", picture), ("policy", out)])


def _print_log(log: Trace, read: Json) -> None:
    lines, share = log.lines, log.lost / (log.lost + read["samples"])
    tail = f"median {read['median']:.4g}, 99th percentile {read['p99']:.4g}, max {read['max']:.4g}"
    tally = f"{lines.used:,} used, {lines.lost:,} lost, {lines.skipped:,} skipped"
    clock = f"from {log.clock}: a probe every {log.pace:.4g} {log.unit or ''}"
    output.facts([
        ("format", log.format),
        ("column", log.column),
        ("unit", log.unit or "not stated; name it with --unit"),
        ("lines", f"{tally}, {lines.framing:,} of headings and summaries"),
        ("skipped", lines.example),
        ("clock", clock if log.clock else "none; if probes left at a fixed pace, give --interval"),
        ("samples", f"{read['samples']:,}"),
        ("lost", f"{log.lost:,} ({share:.1%})"),
        ("mean", f"{read['mean']:.6g}"),
        ("tail", tail),
        ("correlation", None if np.isnan(read["correlation"]) else f"{read['correlation']:z.2f}"),
        *(("note", note) for note in log.notes),
    ])  # fmt: skip
    output.say()


def _trial_command(
    advice: Advice, log: Trace, out: Path | None, penalty: str, max_rate: float | None
) -> str:
    """A trial's penalty sees ms, so one in another unit is not passed on."""
    words = []
    if out and advice.recommendation == "wait":
        words += ["--policy", str(out), *(["--unit", "UNIT"] if log.unit is None else [])]
    if penalty != "linear" and log.unit == "ms":
        words += ["--penalty", penalty]
    if max_rate and log.unit:
        words += ["--per-second", f"{max_rate / SECONDS[log.unit]:g}"]
    return f"{TRIAL} {shlex.join(words)}".strip()


def _print_advice(advice: Advice, log: Trace, is_age: bool, command: str) -> None:
    way = "replayed on the log's clock" if advice.replay == "clock" else "replayed in sequence"
    sources = {"zero-wait": f", {way}", "fitted waits": ", out of sample"}
    figures = [
        (name, f"mean age {in_ms(value, log.unit)}" if is_age else f"mean penalty {value:.4g}")
        for name, value in penalties_of(advice).items()
    ]
    lost = advice.timeout and f"a lost update costs {in_ms(advice.timeout, log.unit)}"
    output.facts([
        *((name, text + sources.get(name, "")) for name, text in figures),
        ("timeout", lost),
        *(("warning", warning) for warning in advice.warnings),
        ("log next", advice.next_log),
        ("try it live", f"{command}    (it also tries resending on a timeout)"),
    ])  # fmt: skip
    output.say()
    if np.ptp(advice.policy.waits) and least_interval(advice.policy) is None:
        seen = np.quantile(log.delays, [0, 0.25, 0.5, 0.75, 0.9, 0.99, 1], method="nearest")
        rows = [[in_ms(v, log.unit) for v in (y, advice.policy.wait(y))] for y in np.unique(seen)]
        output.table(["last delay", "wait"], rows, 0)
        output.say()
