"""Running a planned study, and saving its table and its figure."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from aoi_gym import InputError
from aoi_gym.experiment_api import Metric, PathLike, files
from aoi_training.ownership import require_ours
from aoi_training.results.merging import load_results
from aoi_training.studies.curves import BOUND, COLUMNS, OPTIMUM
from aoi_training.studies.planning import Plan
from aoi_training.studies.study import Study, collect, ill_posed_notes, points_of
from aoi_training.studies.variation import is_number, show
from aoi_training.sweeps.sweep import TABLE, run_sweeps
from aoi_training.sweeps.sweep_folder import locked_or_temporary, with_stored_presets
from aoi_training.sweeps.workers import Workers

if TYPE_CHECKING:
    from aoi_training.pictures.journal import Layout

CSV, PNG, PDF = "study.csv", "study.png", "study.pdf"


def run_study(plan: Plan, metric: Metric, layout: "Layout", out: PathLike | None) -> Study:
    """Run a study and draw it. If there is a folder, save the table and the figure there."""
    from aoi_training.pictures import style  # Matplotlib is slow to import.
    from aoi_training.studies import figure

    assert plan.key is not None
    layout.check([*plan.agents, OPTIMUM, BOUND, plan.key, metric.name])
    if out is not None:
        require_ours(Path(out) / name for name in (CSV, PNG, PDF, TABLE))
    study = run_plan(plan, metric, out, layout.ordered(plan.agents))
    study.figure = figure.draw(plan, metric, points_of(study), layout)
    if out is not None:
        rows = [
            [value if is_number(value) else show(value), *others]
            for value, *others in (row.values() for row in study.curves)
        ]
        files.write_atomically(Path(out) / CSV, files.csv_table(COLUMNS, rows))
        files.write_atomically(Path(out) / PNG, style.render(study.figure, "png", dpi=figure.DPI))
        files.write_atomically(Path(out) / PDF, style.render(study.figure, "pdf"))
    return study


def run_plan(
    plan: Plan, metric: Metric, out: PathLike | None, agents: list[str] | None = None
) -> Study:
    """Do the runs that `out` still lacks, and measure the agents, in this order if it is given."""
    if taken := {OPTIMUM, BOUND} & set(plan.agents):
        raise InputError(f"{min(taken)!r} names a curve of its own; give your agent another name")
    _require_meaning_somewhere(metric, plan)
    for note in ill_posed_notes(plan):
        warnings.warn(note, stacklevel=4)

    request = plan.request
    workers = Workers(request.jobs, request.cluster, request.timeout)
    with workers, locked_or_temporary(out) as root:
        sweeps = {
            root / folder: with_stored_presets(jobs, root) for folder, jobs in plan.sweeps.items()
        }
        runs = run_sweeps(sweeps, workers, request.progress)
        if sweeps.keys() != {root}:
            load_results(root).save_csv(root / TABLE)  # This has the runs of the subfolders too.
        return collect(plan, runs, metric, agents or plan.agents)


def _require_meaning_somewhere(metric: Metric, plan: Plan) -> None:
    """Refuse a metric that no value's problem has. If only some lack it, its curves have gaps."""
    errors = []
    for problem in filter(None, (point.problem for point in plan.points)):
        try:
            return metric.require_meaning(problem)
        except InputError as error:
            errors.append(error)
    raise errors[0]
