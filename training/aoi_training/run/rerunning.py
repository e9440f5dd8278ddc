"""Training a stored run again, to check that its result can be reproduced.

A stored file never chooses code to import. It may name a built-in agent, which is looked up in our
own table, but any other agent must be passed by the user.
"""

import inspect
import re
import shlex
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from aoi_agents import registry
from aoi_agents.registry import AGENTS, REFERENCE, AgentSpec
from aoi_gym import InputError
from aoi_gym.agent_api import (
    BaseProblem,
    Json,
    cached_solution,
    check_integer,
    resolve_problem,
    short_repr,
)
from aoi_gym.experiment_api import PathLike, ProblemLike, files
from aoi_training.results.merging import gaps_agree
from aoi_training.results.records import Result
from aoi_training.results.task_record import record_of
from aoi_training.run import provenance
from aoi_training.run.agent_code import record_code
from aoi_training.run.describing import restore
from aoi_training.run.execution import Measurements, execute
from aoi_training.run.folder import RUN, RunFolder
from aoi_training.run.job import MAX_SEED, MAX_STEPS, Job, code_of
from aoi_training.run.learning import Pause

_IMPORT_NAME = re.compile(r"(?!__main__)[\w./]+:\w+")


@dataclass(frozen=True)
class Rerun:
    """A stored run and its repetition.

    Attributes:
        stored: The result that the folder holds.
        repeated: The result of training again.
        differences: A sentence for each difference between the two that could change the gap,
            such as a library's version or the agent's source.
    """

    stored: Result
    repeated: Result
    differences: list[str]

    @property
    def agrees(self) -> bool:
        """Whether both runs succeeded with the same gap, up to rounding."""
        return not self.stored.error and gaps_agree(self.stored, self.repeated)


@dataclass(frozen=True)
class _Record:
    """What run.json says, with defaults for the keys that older releases did not write."""

    agent: str
    track: str
    steps: int
    seed: int
    digest: str
    overridden: list[str]
    settings: Json
    versions: dict[str, str]
    built_in: str | None
    import_name: str
    sources: dict[str, str] | None


def rerun(
    folder: PathLike,
    agent: str | Callable[..., Any] | None = None,
    *,
    problem: ProblemLike | None = None,
    progress: Callable[[int, float | None], None] | None = None,
) -> Rerun:
    """Train a stored run again, in this process, and compare the two results.

    The new run has the stored problem, seed, budget, track and settings, even where the agent's
    defaults have changed since. Nothing in the folder is changed, and nothing is unpickled.

    Args:
        folder: The folder of one run, from `train` or from inside a sweep.
        agent: The agent, as a function or a "module:function". It is needed unless the run's
            agent is built in, because a stored file never chooses code to import.
        problem: The problem. It is needed only if it includes your own Python code, such as a
            penalty function, which a file cannot hold.
        progress: A function to call at each pause in training, as for `train`. It is also called
            with 0 steps and no gap, once the problem has been solved.

    Returns:
        An object with the `stored` and the `repeated` result, a list of the `differences` in
        library versions, source and settings, and `agrees`, which says whether the gaps match.

    Raises:
        InputError: If the folder holds no finished run, or the agent or the problem is needed and
            was not given.

    Example:
        >>> _ = aoi_training.train("TwoState", "structured", steps=500, out="runs/first")
        >>> check = aoi_training.rerun("runs/first")
        >>> check.agrees, check.differences
        (True, [])
    """
    run_folder = RunFolder(Path(folder))
    stored = run_folder.result()
    record = _read_record(run_folder.path / RUN, stored)
    if agent is None and record.built_in is None:
        named = record.import_name if _IMPORT_NAME.fullmatch(record.import_name) else None
        command = ["aoi-gym", "rerun", str(folder), "--agent", named or "module:function"]
        raise InputError(
            f"the agent {short_repr(record.agent)} is not built in, and a stored file never "
            f"chooses code to import. If you trust that code, run: {shlex.join(command)}"
        )
    chosen = run_folder.problem() if problem is None else resolve_problem(problem)
    if problem is not None and record_of(chosen).digest != record.digest:
        raise InputError(f"the run in {folder} was trained on a different problem from this one")
    spec = registry.find(record.built_in if agent is None else agent, record.agent)
    job = _job(stored.task, record, spec, chosen)

    if progress:
        cached_solution(chosen)
        progress(0, None)

    def on_pause(pause: Pause, measured: Measurements) -> None:
        if progress:
            progress(pause.steps_used, measured.curve.get(pause.steps_used))

    output = execute(job, with_curve=len(stored.curve_steps) > 1, on_pause=on_pause)
    return Rerun(stored, output.results.runs[0], _differences(stored, record, job))


def _read_record(path: Path, stored: Result) -> _Record:
    """Read run.json."""
    with files.read_document(path, "run") as body:
        settings, code = dict(body["settings"]), body.get("code") or {}
        agent, track, built_in = str(body["agent"]), str(body["track"]), body.get("built_in")
        overridden = [key for key in body.get("overrides", stored.overrides) if key in settings]
        if "built_in" not in body and (known := AGENTS.get(agent)):
            # An older release stored only the agent's name, which a user's function may share with
            # a built-in agent. But a user's function stored no settings besides its overrides, and
            # was never on the reference track.
            has_preset = len(settings) > len(overridden)
            if has_preset or track == REFERENCE or settings.keys() >= known.preset.keys():
                built_in = agent
        return _Record(
            agent=agent,
            track=track,
            steps=check_integer("steps", body["steps"], at_least=0, at_most=MAX_STEPS),
            seed=check_integer("seed", body["seed"], at_least=0, at_most=MAX_SEED),
            digest=body["digest"],
            overridden=overridden,
            settings=settings,
            versions=dict(body["versions"]),
            built_in=built_in if built_in in AGENTS else None,
            import_name=str(code.get("import_name", agent)),
            sources=dict(code["sources"]) if code else None,
        )


def _job(task: str, record: _Record, spec: AgentSpec, problem: BaseProblem) -> Job:
    """Return the job that repeats a stored run with this agent."""
    if reason := spec.why_unfit(problem):
        raise InputError(f"{spec.name} cannot run on {task}: {reason}")
    if (spec.track == REFERENCE) != (record.track == REFERENCE):
        raise InputError(f"the run was on the {record.track} track, which this agent cannot be on")
    spec = spec.on(problem)
    code = code_of(spec, None)
    if code is None:
        if record.built_in not in (None, spec.built_in_name):
            raise InputError(
                f"the run is of {record.built_in}, not {spec.built_in_name}; drop --agent"
            )
        overrides = {name: record.settings[name] for name in record.overridden}
        if unknown := sorted(overrides.keys() - spec.accepts()):
            raise InputError(f"{spec.name} has no setting {short_repr(unknown[0])} any more")
        spec = replace(spec, preset=record.settings, overrides=overrides)
    else:
        assert callable(spec.source)
        values = _restorable_settings(spec.source, record.settings, code.settings)
        function = partial(spec.source, **values)
        overrides = {name: values[name] for name in record.overridden if name in values}
        spec = replace(spec, source=function, overrides=overrides)
        code = record_code(function)
    return Job(task, problem, spec, record.track, record.steps, record.seed, code=code)


def _restorable_settings(function: Callable[..., Any], stored: Json, current: Json) -> Json:
    """Return the stored settings that differ from a function's own, and can be passed to it."""
    signature = inspect.signature(function)
    values = {}
    for name, description in stored.items():
        if name in current and current[name] == description:
            continue
        # A setting that is a Python object, or is no longer a parameter, cannot be passed. It is
        # skipped here, and `_differences` reports it.
        with suppress(ValueError, TypeError):
            signature.bind("env", "steps", "seed", **{name: None})
            value = restore(description)
            parameter = signature.parameters.get(name)
            expects_tuple = parameter is not None and isinstance(parameter.default, tuple)
            values[name] = tuple(value) if expects_tuple and isinstance(value, list) else value
    return values


def _differences(stored: Result, record: _Record, job: Job) -> list[str]:
    """List what differs between a stored run and the job that repeats it."""
    lines = [
        f"{library} was {record.versions[library]}, and is now {version}"
        for library, version in provenance.versions().items()
        if record.versions.get(library, version) != version
    ]
    if stored.error:
        lines.append(f"the stored run failed: {stored.error}")
    if stored.resumed:
        lines.append(
            "the stored run was resumed from a checkpoint, so it drew other random numbers"
        )
    if job.code is None:
        return lines
    if record.sources is None:
        return [*lines, "the stored run has no record of this agent's source or defaults"]

    old, new = record.sources, job.code.sources
    changed = {name for name in old if old[name] not in new.values()}
    changed |= {name for name in new if new[name] not in old.values()}
    if changed:
        lines.append(f"the agent's source has changed: {', '.join(sorted(changed))}")
    for name in record.settings | job.settings:
        was, now = (
            short_repr(settings[name]) if name in settings else "absent"
            for settings in (record.settings, job.settings)
        )
        # Two long values may differ even though their shortened forms are the same.
        if was != now or record.settings[name] != job.settings[name]:
            lines.append(f"the setting {name} was {was}, and is now {now}")
    return lines
