"""The trace command."""

from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from aoi_gym import Advice, advise, read_trace
from aoi_gym.advice.verdict import LIMITS
from aoi_gym.arrays import Json
from aoi_training.cli import options as o
from aoi_training.cli import output, saving
from aoi_training.results.summary import percent
from aoi_training.run.folder import slug


def trace(
    file: Annotated[
        str, Argument(help="Ping's output, one number a line, or a table; - is stdin.")
    ],
    penalty: o.Penalty = None,
    max_wait: o.MaxWait = None,
    max_rate: o.MaxRate = None,
    column: o.Column = None,
    unit: o.Unit = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="Save the policy as JSON.")] = None,
    picture: Annotated[
        Path | None, Option(metavar="FILE", help="The PNG. [default: beside --out, or under runs/]")
    ] = None,
    as_json: o.AsJson = False,
) -> None:
    """Ask whether a measured link should wait, and how long."""
    log = read_trace(file, column=column, unit=unit)
    advice = advise(log, "linear" if penalty is None else penalty, max_wait, max_rate)

    from aoi_training.pictures import advice as drawing
    from aoi_training.pictures import style

    name = "stdin" if file == "-" else Path(file).name
    saved = out and saving.policy(advice.policy, out)
    beside = saved and saved.with_name(saved.name.removesuffix(".json") + ".png")
    picture = picture or beside or Path("runs") / f"trace-{slug(Path(name).stem)}.png"
    saving.keeping_earlier(picture, style.render(drawing.picture(name, log, advice), "png"))

    read = {key: value for key, value in vars(log).items() if key != "delays"} | log.summary()
    if as_json:
        verdict = {key: v for key, v in vars(advice).items() if key not in ("policy", "fitted")}
        table = {"delays": advice.policy.delays.tolist(), "waits": advice.policy.waits.tolist()}
        paths = {"picture": str(picture), "out": saved and str(saved)}
        return output.document(read | verdict | {"policy": table, "limits": LIMITS} | paths)
    _print_log(read, advice)
    _print_advice(advice, log.delays, f" ({log.unit})" if log.unit else "")
    output.facts([*(("limit", limit) for limit in LIMITS), ("picture", picture), ("policy", saved)])


def _print_log(read: Json, advice: Advice) -> None:
    replayed = f"average penalty {advice.zero_wait_penalty:.6g}"
    share = read["lost"] / (read["lost"] + read["samples"])
    tail = f"median {read['median']:.4g}, 99th percentile {read['p99']:.4g}, max {read['max']:.4g}"
    output.facts([
        ("format", read["format"]),
        ("column", read["column"]),
        ("unit", read["unit"] or "not stated; name it with --unit"),
        ("samples", f"{read['samples']:,}"),
        ("lost", f"{read['lost']:,} ({share:.1%})"),
        ("mean", f"{read['mean']:.6g}"),
        ("tail", tail),
        ("correlation", None if np.isnan(read["correlation"]) else f"{read['correlation']:z.2f}"),
        ("zero-wait", replayed if read["samples"] > 1 else None),
        *(("note", note) for note in read["notes"]),
    ])  # fmt: skip
    output.say()


def _print_advice(advice: Advice, delays: np.ndarray, unit: str) -> None:
    if advice.too_short:
        output.say(f"No advice: {advice.reason}.")
        return output.say()
    model = "i.i.d. delays" if advice.bins == 1 else f"a Markov chain on {advice.bins} bins"
    output.say(f"Advice: {advice.recommendation}. {advice.reason[0].upper()}{advice.reason[1:]}.")
    output.facts([
        ("gain", f"{percent(advice.gain)} over {advice.baseline}, out of sample"),
        ("by fold", ", ".join(map(percent, advice.fold_gains))),
        ("model", f"{model}, chosen on held-out samples"),
        *(("warning", warning) for warning in advice.warnings),
    ])  # fmt: skip
    output.say()
    if advice.recommendation == "wait":
        seen = np.unique(np.quantile(delays, [0, 0.25, 0.5, 0.75, 0.9, 0.99, 1], method="nearest"))
        rows = [(f"{delay:.4g}", f"{advice.policy.wait(delay):.4g}") for delay in seen]
        output.table([f"last delay{unit}", f"wait{unit}"], rows, 0)
        output.say()
