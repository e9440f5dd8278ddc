"""The `trial` and `echo` commands, which run at the two ends of a network connection."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

import aoi_gym
from aoi_gym import InputError, Trial
from aoi_gym.experiment_api import ECHO_PORT, in_ms
from aoi_training.cli import options as o
from aoi_training.cli import output, saving
from aoi_training.ownership import require_ours
from aoi_training.run.folder import slug

_REPORT_EVERY = 10  # Seconds between lines of progress, where no progress bar can be shown.


def trial(
    address: Annotated[str, Argument(metavar="HOST:PORT", help="A UDP echo server of your own.")],
    seconds: Annotated[float, Option(help="How long to run.")] = 120,
    penalty: o.Penalty = None,
    per_second: Annotated[float, Option(help="The limit on probes per second.")] = 100,
    policy: Annotated[
        Path | None,
        Option(metavar="FILE", help="The policy of the `wait` sender. [default: a fitted one]"),
    ] = None,
    unit: Annotated[
        str | None, Option(help="That policy's unit, if it has none: s, ms, us.")
    ] = None,
    log: Annotated[Path | None, Option(metavar="FILE", help="Keep every probe, as CSV.")] = None,
    picture: Annotated[
        Path | None, Option(metavar="FILE", help="The PNG. [default: under runs/]")
    ] = None,
    as_json: o.AsJson = False,
) -> None:
    """Compare four ways of sending on a live link."""
    picture = picture or Path("runs") / f"trial-{slug(address)}.png"
    if log == picture:
        raise InputError("--log and --picture name the same file")
    if unit and not policy:
        raise InputError("--unit gives the unit of a policy, so it needs --policy")
    require_ours([picture], "--picture")
    require_ours([log] if log else [], "--log")
    saving.require_writable([picture, *filter(None, [log])])
    next_report = 0
    with output.progress("seconds") as update:

        def progress(done: float) -> None:
            nonlocal next_report
            is_due = done >= next_report
            if is_due:
                next_report += _REPORT_EVERY
            update(int(done), int(seconds), f"{done:.0f} of {seconds:g} s" if is_due else "")

        result = aoi_gym.trial(
            address,
            seconds=seconds,
            penalty=penalty or "linear",
            per_second=per_second,
            policy=aoi_gym.load_policy(policy) if policy else None,
            unit=unit,
            progress=progress,
        )
    if log:
        saving.write_keeping_earlier(log, result.log())

    # Matplotlib is slow to import, so other commands should not pay for it.
    from aoi_training.pictures import style
    from aoi_training.pictures import trial as drawing

    saving.write_keeping_earlier(picture, style.render(drawing.picture(address, result), "png"))
    if as_json:
        body = {key: value for key, value in vars(result).items() if key != "probes"}
        paths = {"picture": str(picture), "log": str(log) if log else None}
        output.document(body | {"senders": list(map(asdict, result.senders))} | paths)
    else:
        _print_senders(result, with_penalty=penalty not in (None, "linear"))
        output.facts(
            [*(("note", note) for note in result.notes), ("picture", picture), ("log", log)]
        )
        output.say()
        output.say(result.verdict)
    if result.interrupted:
        raise Exit(130)  # This is the usual exit status after Ctrl-C.


def _print_senders(result: Trial, with_penalty: bool) -> None:
    """Print a row for each sender that completed a block, which is one turn at sending."""
    header = ["sender", "what it does", "mean age", "95% interval", "updates a second", "lost"]
    rows = [
        [
            sender.name,
            sender.advice,
            in_ms(sender.mean_age),
            " to ".join(map(in_ms, sender.confidence_interval)).replace(" ms to", " to"),
            f"{sender.rate:.1f}",
            f"{sender.loss:.1%}",
            *([f"{sender.mean_penalty:.4g}"] if with_penalty else []),
        ]
        for sender in result.senders
        if sender.block_ages
    ]
    if rows:
        output.table([*header, "mean penalty"] if with_penalty else header, rows, text_columns=2)
        output.say()


def echo(
    host: Annotated[
        str, Option(help="Where to listen; 0.0.0.0 lets other machines in.")
    ] = "127.0.0.1",
    port: Annotated[int, Option(help="The UDP port; 0 picks a free one.")] = ECHO_PORT,
    per_second: Annotated[float, Option(help="The limit on replies per second.")] = 1000,
) -> None:
    """Answer the probes of `aoi-gym trial`, until Ctrl-C."""
    aoi_gym.echo(
        host, port, per_second, lambda address: print(f"listening on {address}", flush=True)
    )
