"""What the pictures of one task show."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from pytest import approx

from aoi_gym import MarkovSource, Scheduling
from aoi_training import load_results, plot_policies, report, train
from aoi_training.pictures import agent_looks, comparison, style


@pytest.fixture(scope="module")
def published():
    return load_results(baselines=True)


def picture_of(published, task, agents, **changes):
    runs = [run for run in published.runs if run.task == task and run.agent in agents]
    runs = [replace(run, **changes) if run.seed > 3 else run for run in runs]
    return comparison.picture(task, published.tasks[task], runs, agent_looks.choose(agents))


def test_a_step_is_drawn_upright_and_in_its_place_and_a_slope_stays_a_slope():
    policies = {
        "step": lambda delays: np.where(delays[:, -1] < 1.03, 3.0, 0.0),
        "slope": lambda delays: np.maximum(3 - 2 * delays[:, -1], 0),
    }
    _, step, slope = plot_policies("Exponential", policies).axes[0].lines
    assert np.interp([1.028, 1.032], *step.get_data()) == approx([3, 0], abs=0.01)
    assert len(slope.get_xdata()) == len(step.get_xdata()) - 2


def test_references_alone_get_no_axis_of_steps_and_a_gap_of_zero_is_labelled(published):
    axes = picture_of(published, "Trio", ["whittle", "oracle"]).axes[-1]
    assert axes.get_xlabel() == "gap"
    assert {text.get_text() for text in axes.texts} == {"oracle", "0.000%", "whittle", "1.08%"}
    assert "\u22640.001%" in [text.get_text() for text in axes.get_xticklabels()]


def test_a_crowd_of_sources_is_drawn_as_a_few_groups(published):
    bars = picture_of(published, "City", ["whittle"]).axes[0].patches
    expected = np.sort(published.tasks["City"].ages).reshape(8, 8).mean(axis=1)
    assert [bar.get_height() for bar in bars] == approx(expected)


def test_failed_runs_count_against_a_learning_curve(published):
    failure = {"error": "crashed", "gap": np.nan, "curve_steps": [], "curve_gaps": [], "waits": []}
    (curve,) = picture_of(published, "Stair", ["ppo"], **failure).axes[1].lines
    assert curve.get_ydata() == approx(style.MAX_GAP)  # Six of its ten runs failed.


def test_a_short_run_stays_visible_beside_long_ones(published):
    short = {"agent": "mine", "steps": 500, "curve_steps": [0, 50, 500], "curve_gaps": [1, 1, 0.1]}
    runs = [run for run in published.runs if (run.task, run.agent) == ("Stair", "ppo")]
    runs.append(replace(runs[0], **short))
    looks = agent_looks.choose(["ppo", "mine"])
    axes = comparison.picture("Stair", published.tasks["Stair"], runs, looks).axes[1]
    start, end = axes.transData.transform([(50, 1), (500, 1)])[:, 0]
    assert start > axes.bbox.x0 and end - start > axes.bbox.width / 4
    assert picture_of(published, "Stair", ["ppo"]).axes[1].get_xscale() == "linear"


def test_users_agents_differ_in_marker_and_colour_from_each_other_and_from_structured():
    looks = agent_looks.choose(f"mine {n}" for n in range(7)).values()
    assert len({look["marker"] for look in looks}) == len({look["color"] for look in looks}) == 7
    colours = np.array([to_rgb(look["color"]) for look in looks])
    assert np.linalg.norm(colours - to_rgb(style.GREEN), axis=1).min() > 0.4
    assert (colours @ [0.3, 0.59, 0.11]).max() < 0.55  # None is pale when it is printed in grey.


def test_a_lone_markov_source_is_mapped_over_the_names_of_its_components():
    def step(state, action):
        """A queue that fills by one in a slot. Action 2 empties it, but only in mode 1."""
        queue, mode = state
        new_queue = 0 if action == 2 and mode == 1 else min(queue + 1, 3)
        yield 1.0, (new_queue, 1 - mode), new_queue + action

    problem = Scheduling([MarkovSource(step, (0, 0), actions=3, names=("queue", "mode"))])
    # The environment's actions 0 and 1 are the source's 1 and 2, and its action 2 waits.
    figure = plot_policies(problem, lambda states: np.where(states[:, 0] >= 2, 0, 2))
    optimal, ours = figure.axes
    assert (ours.get_xlabel(), ours.get_ylabel()) == ("queue", "mode")
    # The mode is the queue's parity until the queue is full, so three cells are never reached.
    assert ours.images[0].get_array().tolist() == [[0, None, 1, 1], [None, 0, None, 1]]
    assert optimal.images[0].get_array()[1, 1] == 2
    assert np.count_nonzero(optimal.collections[0].get_sizes()) == 2  # It alternates two states.
    assert "takes action 2" in [text.get_text() for text in figure.legends[0].get_texts()]


def test_a_map_says_which_value_a_component_without_an_axis_has():
    problem = Scheduling([{"model": "harvesting", "battery": 1, "harvest": 0.3}, {}], max_age=4)
    with pytest.warns(UserWarning, match="starves"):
        axes = plot_policies(problem, lambda state: 1).axes[0]
    assert axes.get_xlabel() == "age of source 0\n(commonest charge at each age)"
    assert axes.get_ylabel() == "age of source 1"


def test_a_mix_of_sources_is_drawn_by_each_ones_own_component():
    walk, buffer = {"model": "random-walk", "move": 0.5}, {"model": "buffered", "arrival": 0.5}
    problem = Scheduling([buffer, {"loss": 0.0}, walk], max_age=4)
    with pytest.warns(UserWarning, match="starves"):
        ages, shares = plot_policies(problem, lambda state: 1).axes
    assert [text.get_text() for text in ages.get_xticklabels()][1:] == ["1 (age)", "2 (error)"]
    # Only source 1 is ever served, so source 0 stays at the largest age.
    assert ages.lines[0].get_ydata()[:2] == approx([4, 1])
    assert shares.lines[0].get_ydata() == approx([0, 1, 0])


def test_a_report_maps_the_decisions_of_a_stored_run_on_a_markov_source(here):
    problem = Scheduling([{"model": "harvesting", "battery": 1, "harvest": 0.3}], max_age=6)
    train({"sensor": problem}, "myopic", out="run")
    assert "The decision in each state of sensor" in report(load_results("run")).read_text()
    assert len(list(here.glob("report/*/*-decisions-sensor.pdf"))) == 1
