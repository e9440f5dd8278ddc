"""The public function `compare`, which runs agents on one problem, or makes a study of it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from aoi_gym import InputError
from aoi_gym.agent_api import resolve_problem
from aoi_gym.experiment_api import PathLike, is_problem_file, parse_metric, write_atomically
from aoi_training.ownership import require_ours
from aoi_training.results.merging import load_results
from aoi_training.results.records import Results
from aoi_training.run.folder import folder_names
from aoi_training.run.job import COMPARE_AGENTS
from aoi_training.run.naming import Agents, Tasks, file_name, name_after, name_of, names_and_items
from aoi_training.studies.planning import Request, plan_one_point, plan_study
from aoi_training.studies.running import run_plan, run_study
from aoi_training.studies.template import ProblemTemplate
from aoi_training.studies.variation import Variation
from aoi_training.sweeps.sweep import bench
from aoi_training.sweeps.sweep_folder import stored_tasks


def compare(
    problem: Tasks | ProblemTemplate = "LogNormal",
    agents: Agents = COMPARE_AGENTS,
    *,
    vary: Mapping[str, Any] | None = None,
    metric: str | None = None,
    seeds: int | Iterable[int] = 3,
    out: PathLike | None = None,
    columns: int = 1,
    order: Sequence[str] = (),
    labels: Mapping[str, str] | None = None,
    math: bool = False,
    **options: Any,
) -> Results:
    """Run some agents on one problem and draw them, or with `vary`, at each value of a parameter.

    Without `vary`, this is `bench` on one problem, with a picture of the agents' policies and
    learning curves. With it, it is a study, whose figure shows a metric against the parameter. Runs
    that `out` already holds are kept, so a study can be resumed, extended with more values, seeds
    or agents, or repeated for another metric without training again.

    Args:
        problem: A problem, a task's name or a problem file. Give `{name: problem}` to name it.
        agents: The agents, as for `bench`. In a study, a reference policy runs with one seed.
        vary: One key and its values, such as `{"loss": [0, 0.4]}` or `{"loss": "0:0.8:9"}`. The
            key is a keyword of the problem ("channels"), a parameter of a spec ("delay.sigma"), a
            keyword of every source that has it ("loss") or of one entry of the list as it was
            written ("sources.0.weight"), a setting of the agents ("agent.gamma"), or "steps". A
            `max_age` or `max_wait` that was given is kept, and a default is chosen at each value.
        metric: "penalty" (the default), "gap", or any metric of `aoi_gym.measure`.
        seeds: The seeds, or how many to use, counting from 0.
        out: A folder in which to store the runs. A study saves study.csv, study.png and study.pdf
            there, with the values and agents that were asked for. Otherwise the picture is saved
            as TASK.png, and shows all the folder's runs on this problem.
        columns: The width of a study's figure, as 1 or 2 columns of a journal's page.
        order: The agents that come first in a study.
        labels: Text for a study's figure to show in place of an agent's name, "optimum", "bound",
            the key or the metric's name.
        math: Whether to typeset text between dollar signs in `labels` as mathematics.
        **options: Any other keywords of `bench`.

    Returns:
        The results of the runs that were asked for. With `vary` or `metric` they are a `Study`,
        which also has the `curves`. A value at which the problem is ill-posed leaves a gap in them,
        with a warning that says why.

    Raises:
        InputError: As for `bench`, or if there is more than one problem, the key is unknown, the
            metric has no meaning for the problem, or the problem is ill-posed at every value.

    Example:
        >>> results = aoi_training.compare("TwoState", ["oracle"], seeds=1, jobs=1)
        >>> round(results.runs[0].average_penalty, 4)
        1.9466
    """
    from aoi_training.pictures.journal import Layout  # Matplotlib is slow to import.

    listed = names_and_items(problem if isinstance(problem, Mapping) else [problem])
    if len(listed) != 1:
        raise InputError("compare takes one problem; bench takes several")
    ((name, given),) = listed
    # A study plans its jobs for each value, but an iterator could be read only once.
    request = Request(_reusable(agents), _reusable(seeds), **options)
    layout = Layout(columns, order or (), labels or {}, math)
    if vary is not None:
        variation, chosen_metric = Variation.of(vary), parse_metric(metric or "penalty")
        plan = plan_study(name, ProblemTemplate.of(given), variation, request)
        return run_study(plan, chosen_metric, layout, out)
    if layout != Layout(columns=1):
        raise InputError("columns, order, labels and math are for the figure of a study; add vary")

    chosen = resolve_problem(given)
    if name is None and is_problem_file(given):
        name = name_after(file_name(given), chosen, stored_tasks(out))
    task = name or name_of(chosen)
    if out is not None:
        require_ours([picture_path(out, task)])
    results: Results
    if metric is None:
        results = bench({task: chosen}, out=out, **vars(request))
    else:
        results = run_plan(plan_one_point(task, chosen, request), parse_metric(metric), out)
    if out is not None:
        _save_picture(Path(out), task)
    return results


def picture_path(out: PathLike, task: str) -> Path:
    """Return where `compare` saves its picture, which is named like the task's folder."""
    return Path(out) / f"{folder_names(Path(out) / 'runs', [task])[task]}.png"


def _reusable(given: Any) -> Any:
    return list(given) if isinstance(given, Iterator) else given


def _save_picture(out: Path, task: str) -> None:
    """Draw all the runs that a folder has of one task."""
    from aoi_training.pictures import agent_looks, comparison, style

    stored = load_results(out / "runs")
    runs = [run for run in stored.runs if run.task == task]
    looks = agent_looks.choose(run.label for run in stored.runs)
    figure = comparison.picture(task, stored.tasks[task], runs, looks)
    write_atomically(picture_path(out, task), style.render(figure, "png"))
