"""The trace command."""

from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from aoi_gym import Advice, InputError, Trace, advise
from aoi_gym.arrays import Array, Json
from aoi_gym.real_links.advice.verdict import LIMITS
from aoi_training.cli import options as o
from aoi_training.cli import output, saving
from aoi_training.ownership import require_ours
from aoi_training.results.summary import percent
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
    saving.keeping_earlier(picture, style.render(drawing.picture(name, log, advice), "png"))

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
        return output.document(read | verdict | {"policy": table, "limits": limits} | paths)
    _print_log(log, read)
    _print_penalties(advice)
    _print_advice(advice, log.delays, f" ({log.unit})" if log.unit else "")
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


def _print_penalties(advice: Advice) -> None:
    achieved, at_once = advice.achieved_penalty, advice.zero_wait_penalty
    if np.isnan(at_once):
        return
    way = "on the log's clock" if advice.replay == "clock" else "in sequence"
    waiting = at_once * (1 - advice.gain) if advice.recommendation == "wait" else at_once
    beats = "the log's own pace beats awaiting each reply, with or without a wait"
    own = f"average penalty {achieved:.6g}, by the log's own sender"
    output.facts([
        ("achieved", None if np.isnan(achieved) else own),
        ("zero-wait", f"average penalty {at_once:.6g}, replayed {way}"),
        ("timeout", None if advice.timeout is None else f"{advice.timeout:.4g} a lost update"),
        ("note", beats if advice.replay == "clock" and achieved < 0.99 * waiting else None),
    ])  # fmt: skip
    output.say()


def _print_advice(advice: Advice, delays: Array, unit: str) -> None:
    if advice.too_short:
        output.say(f"No advice: {advice.reason}.")
        output.facts([("log next", advice.next_log)])
        return output.say()
    model = "one age to send at" if advice.bins == 1 else f"a Markov chain on {advice.bins} bins"
    verdict = "Advice:" if advice.conclusive else "Inconclusive; for now,"
    output.say(f"{verdict} {advice.recommendation}. {advice.reason[0].upper()}{advice.reason[1:]}.")
    output.facts([
        ("log next", advice.next_log),
        ("gain", f"{percent(advice.gain)} over {advice.baseline}, out of sample"),
        ("by fold", ", ".join(map(percent, advice.fold_gains))),
        ("model", model),
        *(("warning", warning) for warning in advice.warnings),
    ])  # fmt: skip
    output.say()
    if advice.recommendation == "wait":
        seen = np.unique(np.quantile(delays, [0, 0.25, 0.5, 0.75, 0.9, 0.99, 1], method="nearest"))
        rows = [(f"{delay:.4g}", f"{advice.policy.wait(delay):.4g}") for delay in seen]
        output.table([f"last delay{unit}", f"wait{unit}"], rows, 0)
        output.say()
