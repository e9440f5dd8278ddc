"""The `compare` command, which with `--vary` makes a study."""

from pathlib import Path
from typing import Annotated

from typer import Option

import aoi_training
from aoi_gym import InputError
from aoi_gym.agent_api import BaseProblem, Json, short_repr
from aoi_gym.experiment_api import TASKS, is_problem_file
from aoi_training import Results, Study
from aoi_training.cli import options as o
from aoi_training.cli import output, study_table, tables
from aoi_training.cli.sweeps import exit_if_failed, sweep_progress
from aoi_training.results import summary
from aoi_training.results.task_record import digest_of
from aoi_training.run.describing import describe
from aoi_training.run.job import COMPARE_AGENTS, STEPS
from aoi_training.run.naming import file_name, name_after
from aoi_training.studies import running
from aoi_training.studies.comparing import picture_path
from aoi_training.studies.template import ProblemTemplate
from aoi_training.studies.variation import STEPS_KEY
from aoi_training.sweeps.sweep import TABLE
from aoi_training.sweeps.sweep_folder import stored_tasks

_DEFAULT_AGENTS = ",".join(COMPARE_AGENTS)

Vary = Annotated[
    list[str] | None,
    Option(
        metavar="KEY=VALUES",
        help="Run at each value, and draw the metric against them. The values are A,B,C or "
        "LOW:HIGH:COUNT[:log], and the key is such as loss, delay.sigma, sources.0.weight, "
        "agent.gamma or steps.",
    ),
]
MetricName = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="penalty, gap, age, peak-age, rate, violation:limit=D, or a component of a Markov "
        "source's state. [default: penalty]",
    ),
]


def compare(
    task: o.Task = None,
    delay: o.Delay = None,
    trace: o.TraceFile = None,
    problem: o.ProblemFile = None,
    penalty: o.Penalty = None,
    max_wait: o.MaxWait = None,
    max_rate: o.MaxRate = None,
    battery: o.Battery = None,
    harvest_rate: o.HarvestRate = None,
    loss: o.Loss = None,
    feedback: o.Feedback = None,
    column: o.Column = None,
    unit: o.Unit = None,
    where: o.Where = None,
    ok: o.Ok = None,
    lost: o.Lost = None,
    agents: o.Agents = _DEFAULT_AGENTS,
    vary: Vary = None,
    metric: MetricName = None,
    seeds: o.Seeds = 3,
    first_seed: o.FirstSeed = 0,
    steps: o.Steps = STEPS,
    track: o.Track = None,
    settings: o.Settings = None,
    out: o.Out = None,
    jobs: o.Jobs = None,
    cluster: o.Cluster = None,
    timeout: o.Timeout = None,
    columns: o.Columns = 1,
    order: o.Order = None,
    labels: o.Labels = None,
    math: o.Math = False,
    as_json: o.AsJson = False,
) -> None:
    """Train several agents on one problem, and show how far each is from optimal.

    The problem is a task or a problem file, or is given by --delay or --trace. The default is
    LogNormal. Each problem gets those of the default agents that are made for its model.

    With --vary, draw a metric against a parameter, with a curve for each agent. Repeat the command
    to resume such a study, to add values, seeds or agents, or to draw another metric.
    """
    flags, overrides = locals().copy(), o.settings_of(settings)
    varied = _read_vary(vary)
    chosen: BaseProblem | ProblemTemplate
    if varied:
        (key,) = varied
        name, chosen = o.template_of(flags, o.DEFAULT_TASK)
        out = out or _study_folder(name, chosen, key, flags, overrides)
    else:
        description, chosen = o.problem_of(flags, o.DEFAULT_TASK)
        name, out = _name_and_folder(description, chosen, flags, overrides)
    listed = o.names_of(agents)
    with sweep_progress(name) as progress:
        results = aoi_training.compare(
            {name: chosen},
            COMPARE_AGENTS if agents == _DEFAULT_AGENTS else listed,
            vary=varied,
            metric=metric,
            seeds=o.seeds_of(first_seed, seeds),
            steps=steps,
            track=track,
            settings=overrides,
            out=out,
            jobs=jobs,
            cluster=cluster,
            timeout=timeout,
            progress=progress,
            columns=columns,
            order=o.order_of(order),
            labels=o.labels_of(labels, listed),
            math=math,
        )
    if isinstance(results, Study) and varied:
        _print_study(results, out, as_json)
    else:
        _print_comparison(name, results, out, as_json)
    exit_if_failed(results, out)


def _read_vary(given: list[str] | None) -> Json | None:
    """Turn `--vary KEY=VALUES` into the argument `vary`."""
    if not given:
        return None
    if len(given) > 1:
        raise InputError("a study varies one key, so give --vary once")
    key, _, values = (part.strip() for part in given[0].partition("="))
    if not key or not values:
        raise InputError(
            f"cannot read --vary {short_repr(given[0])}; write KEY=VALUES, as in loss=0:0.8:9"
        )
    return {key: values}


def _study_folder(
    name: str, template: ProblemTemplate, key: str, flags: Json, overrides: Json
) -> Path:
    """Name a study's folder. It does not depend on the values, seeds, agents or metric."""
    # A changed problem file or log needs another folder, but a task's name says everything.
    is_plain_task = name in TASKS and template == ProblemTemplate.of(name)
    arguments = {k: getattr(value, "spec", value) for k, value in template.arguments.items()}
    problem = None if is_plain_task else describe(arguments)
    steps = 0 if key == STEPS_KEY else flags["steps"]
    title = f"study-{name}-{key.replace('.', '-')}"
    return o.default_folder(title, steps, flags["track"], overrides, problem)


def _name_and_folder(
    description: str, problem: BaseProblem, flags: Json, overrides: Json
) -> tuple[str, Path]:
    """Choose the task's name and the folder of a comparison. A problem file lends both its name."""

    def folder(name: str, detail: object = None) -> Path:
        return o.default_folder(
            f"compare-{name}", flags["steps"], flags["track"], overrides, detail
        )

    source, out = flags["problem"] or flags["task"], flags["out"]
    if not is_problem_file(source) or description in TASKS:
        trace_spec = problem.spec if flags["trace"] else None  # Two logs may have one name.
        return description, out or folder(description, trace_spec)
    file = o.with_changes(file_name(source), o.changes_of(flags, None))
    if out is None:
        digest = digest_of(problem)
        out = folder(description)  # This is where earlier releases stored the runs.
        if digest not in stored_tasks(out).values():
            # A file that was edited, or another of the same name, gets a folder of its own.
            is_taken = set(stored_tasks(folder(file)).values()) - {digest}
            out = (
                folder(file, digest) if is_taken or folder(file, digest).exists() else folder(file)
            )
    return name_after(file, problem, stored_tasks(out)), out


def _print_comparison(name: str, results: Results, out: Path, as_json: bool) -> None:
    record, picture = results.tasks[name], picture_path(out, name)
    if as_json:
        return output.document({
            "task": name,
            "optimum": record.optimum,
            "against": record.against,
            "out": str(out),
            "picture": str(picture),
            "results": results.rows(),
            "summary": summary.task_rows(results.runs),
            **(_curves_of(results) if isinstance(results, Study) else {}),
        })  # fmt: skip
    output.facts([("problem", record.problem), (record.against, f"{record.optimum:.7g}")])
    tables.by_agent(results)
    if isinstance(results, Study):
        study_table.show_table(results)
    output.facts([("picture", picture), ("results", out / TABLE)])


def _print_study(study: Study, out: Path, as_json: bool) -> None:
    written = {
        "picture": str(out / running.PNG),
        "pdf": str(out / running.PDF),
        "csv": str(out / running.CSV),
    }
    if as_json:
        body = {"key": study.key, **_curves_of(study), "out": str(out), **written}
        return output.document(body | {"results": study.rows()})
    study_table.show_table(study)
    output.facts([*written.items(), ("results", out / TABLE)])


def _curves_of(study: Study) -> Json:
    return {"metric": study.metric, "curves": study.curves, "notes": study.notes}
