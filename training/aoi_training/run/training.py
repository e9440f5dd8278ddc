"""Training one agent in this process, with checkpoints, and scoring a stored run again."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from aoi_gym import InputError, load_policy
from aoi_gym.agent_api import Json
from aoi_gym.experiment_api import PathLike, ProblemLike
from aoi_training.results.records import Result
from aoi_training.run.comparing import warn_if_code_changed
from aoi_training.run.execution import Measurements, execute, score_fields
from aoi_training.run.folder import POLICY, RunFolder, locked, with_preset
from aoi_training.run.job import STEPS, plan
from aoi_training.run.learning import Pause
from aoi_training.run.scoring import final_score
from aoi_training.run.tensorboard import TensorBoardLog, summary_writer_class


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
    """Train one agent on one problem, in this process, and score its final policy.

    Args:
        problem: A problem, a task's name or a problem file. Give `{name: problem}` to name it.
        agent: The name of a built-in agent, a "module:function", or a function
            `(env, steps, seed)` that returns a policy.
        steps: The budget of environment steps.
        seed: The seed of all the run's randomness.
        track: "blind", where the price of time in the reward is learned, or "priced", where it is
            the optimal one. The default is "blind", or "priced" for an agent such as "ppo-stock".
        settings: Overrides for a built-in agent's settings, or for a function's parameters that
            have a default.
        out: A folder in which to store the run. If it holds the finished run, that is returned
            without training; use `rerun` to train it again. If it holds a checkpoint, the run is
            resumed, which unpickles that file.
        curve: Whether to score the policy as it learns, and not only at the end.
        tensorboard: Whether to write the gaps and the logged series to `out/tensorboard` too.
        progress: A function that is called at each pause in training, with the steps used and the
            current gap. The gap is None if `curve` is false.

    Returns:
        The final policy and its result. A policy that cannot be stored, such as one that is random
        or has a memory, is returned as the agent gave it, or as None from a finished folder.

    Raises:
        InputError: If an argument is wrong, or `out` is in use or holds a different run.

    Example:
        >>> policy, result = aoi_training.train("TwoState", "structured", steps=2000)
        >>> result.gap < 0.01, round(policy.wait(2.0), 2)
        (True, 0.0)
    """
    job, *others = plan(problem, agent, [seed], steps, track, settings)
    if others:
        raise InputError("train takes one problem and one agent; bench takes several")
    if tensorboard:
        if out is None:
            raise InputError("TensorBoard logs go in the run's folder, so give out= as well")
        summary_writer_class()  # If it is missing, fail before the folder is made.
    folder = None if out is None else RunFolder(Path(out))
    stored = checkpoint = log = policy = None

    def on_pause(pause: Pause, measured: Measurements) -> None:
        nonlocal policy
        policy = pause.policy
        if folder and pause.state:
            folder.save_checkpoint({"state": pause.state, **vars(measured)})
        if log:
            log.update({"gap": measured.curve.items(), **pause.logged})
        if progress:
            progress(pause.steps_used, measured.curve.get(pause.steps_used))

    with ExitStack() as stack:
        if folder:
            stack.enter_context(locked(folder.path))
            job = with_preset(job, folder.earlier_preset(job))
            stored = folder.finished(job)
            if stored is None and (checkpoint := folder.load_checkpoint()) is None:
                folder.write_job(job)
            if tensorboard:
                log = stack.enter_context(closing(TensorBoardLog(folder.path / "tensorboard")))
        if folder and stored:
            result = stored.runs[0]
            warn_if_code_changed(folder.path, [result.code_version], job)
            policy = load_policy(folder.path / POLICY) if _has_policy(folder, result) else None
        else:
            output = execute(job, with_curve=curve, checkpoint=checkpoint, on_pause=on_pause)
            if folder:
                folder.write_output(output)
            policy, result = output.policy or policy, output.results.runs[0]
        if log:
            gaps = zip(result.curve_steps, result.curve_gaps, strict=True)
            log.update({"gap": gaps, **result.logged})
    for note in result.notes:
        warnings.warn(note, stacklevel=2)
    return policy, result


def evaluate_run(folder: PathLike) -> Result:
    """Score the stored policy of a run again. This unpickles nothing, and does not import torch.

    Args:
        folder: The folder of one run, from `train` or from inside a sweep.

    Returns:
        The run's result, with the new score.

    Raises:
        InputError: If the run is missing, unfinished or failed, or its policy was not stored.

    Example:
        >>> _ = aoi_training.train("TwoState", "zero-wait", out="runs/first")
        >>> round(aoi_training.evaluate_run("runs/first").average_penalty, 4)
        2.4
    """
    run_folder = RunFolder(Path(folder))
    result = run_folder.result()
    problem = run_folder.problem()
    if result.error:
        raise InputError(f"the run in {folder} failed, and has no policy: {result.error}")
    if not _has_policy(run_folder, result):
        raise InputError(
            f"the policy of {folder} was not stored, because it is random, keeps state or is too "
            "large for a table; use rerun to train it again"
        )
    score = final_score(problem, load_policy(run_folder.path / POLICY)).score
    # The old notes are kept, since some warnings apply to the agent's policy and not to its copy.
    notes = list(dict.fromkeys([*result.notes, *score.notes]))
    rescored = replace(result, **score_fields(problem, score))
    return replace(rescored, notes=notes)


def _has_policy(folder: RunFolder, result: Result) -> bool:
    """Return whether a run stored its policy. A run with an exact score always stores it."""
    return folder.has(POLICY) or result.method != "regret"
