"""One run in this process, with checkpoints; and the score of a saved run."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from aoi_gym import InputError, load_policy
from aoi_gym.agent_api import Json
from aoi_gym.experiment_api import PathLike, ProblemLike
from aoi_training.results import records
from aoi_training.results.records import Result
from aoi_training.run.execution import Measurements, execute, score_fields
from aoi_training.run.folder import POLICY, RESULT, RUN, RunFolder, locked
from aoi_training.run.job import STEPS, plan
from aoi_training.run.learning import Pause
from aoi_training.run.scoring import final_score


def train(
    problem: ProblemLike | Mapping[str, ProblemLike],
    agent: str | Callable[..., Any] = "ppo",
    *,
    steps: int = STEPS,
    seed: int = 0,
    track: str | None = None,
    settings: Json | None = None,
    out: PathLike | None = None,
    curve: bool = True,
    tensorboard: bool = False,
    progress: Callable[[int, float | None], None] | None = None,
) -> tuple[Any, Result]:
    """Trains one agent, and returns its final policy and that policy's score.

    `problem` is a task's name or a problem, perhaps as `{name: problem}`; `agent` is a name, a
    `module:function` or a function.

    With `out` the run is saved as it goes, and the same call resumes it, by unpickling its
    checkpoint. `progress` is given the steps used and the gap so far. A policy that is random or
    keeps state is not saved: it comes back as the agent gave it, or from a finished `out` as None.
    """
    job, *others = plan(problem, agent, [seed], steps, track, settings)
    if others:
        raise InputError("train takes one problem and one agent; bench takes several")
    if tensorboard and out is None:
        raise InputError("TensorBoard logs go in the run's folder, so give out= as well")
    writer_class = _summary_writer() if tensorboard else None
    folder = None if out is None else RunFolder(Path(out))
    checkpoint = writer = live = None

    def on_pause(pause: Pause, so_far: Measurements) -> None:
        nonlocal live
        gap, live = so_far.curve.get(pause.steps_used), pause.policy
        if folder and pause.state:
            folder.save_checkpoint({"state": pause.state, **vars(so_far)})
        if writer and gap is not None:
            writer.add_scalar("gap", gap, pause.steps_used)
        if progress:
            progress(pause.steps_used, gap)

    with ExitStack() as stack:
        if folder:
            stack.enter_context(locked(folder.path))
            job = folder.as_stored(job)
            if earlier := folder.finished(job):
                has_policy = (folder.path / POLICY).exists() or earlier.runs[0].method != "regret"
                return load_policy(folder.path / POLICY) if has_policy else None, earlier.runs[0]
            checkpoint = folder.load_checkpoint()
            if checkpoint is None:
                folder.claim(job)
            if writer_class:
                writer = stack.enter_context(writer_class(folder.path / "tensorboard"))
        outcome = execute(job, with_curve=curve, checkpoint=checkpoint, on_pause=on_pause)
        if folder:
            folder.finish(outcome)
    (run,) = outcome.results.runs
    for note in run.notes:
        warnings.warn(note, stacklevel=2)
    return outcome.policy or live, run


def evaluate_run(folder: PathLike) -> Result:
    """Scores a saved run's policy afresh. It unpickles nothing, and needs no torch."""
    path = Path(folder)
    if not (path / RUN).exists():
        inner = next(path.rglob(RUN), None) if path.is_dir() else None
        hint = f"give one run's folder, such as {inner.parent}" if inner else "see aoi-gym train"
        raise InputError(f"{path} holds no {RUN}; {hint}")
    problem = RunFolder(path).problem()
    if not (path / RESULT).exists():
        raise InputError(f"the run in {path} is not finished; repeat its command to resume it")
    run = records.read(path / RESULT).runs[0]
    if run.error:
        raise InputError(f"the run in {path} failed, and has no policy: {run.error}")
    if run.method == "regret" and not (path / POLICY).exists():
        raise InputError(
            f"the policy of {path} is no fixed function, or too large for a table, so only its "
            "result is stored"
        )
    score = final_score(problem, load_policy(path / POLICY)).score
    notes = list(dict.fromkeys([*run.notes, *score.notes]))  # a copy hides what the original raised
    return replace(replace(run, **score_fields(problem, score)), notes=notes)


def _summary_writer() -> Any:
    try:
        from torch.utils.tensorboard import SummaryWriter
    except ImportError:
        raise InputError("TensorBoard is an extra; add it with pip install tensorboard") from None
    return SummaryWriter
