"""What a study's keys and values mean, and which problem each value gives."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import stats

from aoi_gym import InputError, MarkovSource, Problem, Scheduling, Source, task
from aoi_gym.penalties import Deadline
from aoi_training.studies.template import ProblemTemplate
from aoi_training.studies.variation import Variation

ARM = MarkovSource.from_matrices([[[0, 1], [0, 1]], [[1, 0], [1, 0]]], [[1, 2], [0, 0]])
CHANNEL = {"model": "markov-channel", "transitions": [[0.9, 0.1], [0.2, 0.8]]}
HARVESTING = {"model": "harvesting", "battery": 2, "harvest": 0.3}


def at(problem, key, value):
    template = ProblemTemplate.of(problem)
    template.require_key(key)
    return template.build(key, value)


@pytest.mark.parametrize(
    ("key", "values", "expected"),
    [
        ("loss", "0.4, .1,0.4", [0.1, 0.4]),
        ("loss", "0:0.4:5", [0, 0.1, 0.2, 0.3, 0.4]),
        ("loss", np.linspace(0, 0.4, 5), [0, 0.1, 0.2, 0.3, 0.4]),
        ("delay.rho", "-.3:0.6:4", [-0.3, 0, 0.3, 0.6]),
        ("agent.rate", "1e-4:0.01:3:log", [0.0001, 0.001, 0.01]),
        ("agent.batch_size", "16:64:3:log", [16, 32, 64]),
        ("steps", "1000:10000:3:log", [1000, 3162, 10000]),
        ("count", range(3, 0, -1), [1, 2, 3]),
        ("agent.net_arch", "[64,64],32/32", [[64, 64], [32, 32]]),
        ("max_rate", "0.5,None", [0.5, None]),
        (
            "delay",
            "uniform:low=0,high=1,constant:value=2",
            ["uniform:low=0,high=1", "constant:value=2"],
        ),
    ],
)
def test_values_are_read_as_lists_and_ranges(key, values, expected):
    assert Variation.of({key: values}).values == expected


def test_a_range_of_whole_numbers_gives_integers():
    assert {type(value) for value in Variation.of({"agent.n": "16:64:3:log"}).values} == {int}


@pytest.mark.parametrize(
    ("vary", "cause"),
    [
        ({"loss": [0], "cost": [1]}, "one key"),
        ({"loss": 0.3}, "must be a list"),
        ({"loss": []}, "no values"),
        ({"loss": "0:1"}, "LOW:HIGH:COUNT"),
        ({"loss": "0:1:3:lin"}, "LOW:HIGH:COUNT"),
        ({"loss": "0:1:2.5"}, "COUNT"),
        ({"loss": "0:1:1e9"}, "COUNT"),
        ({"loss": range(10**12)}, "limit"),
        ({"loss": "0:1:3:log"}, "positive"),
        ({"loss": "0,O.5"}, "takes numbers"),
        ({"loss": "0,nan"}, "finite"),
        ({"penalty": [np.sqrt]}, "finite number, a spec or a list"),
    ],
)
def test_bad_values_are_refused_with_the_cause(vary, cause):
    with pytest.raises(InputError, match=cause):
        Variation.of(vary)


@pytest.mark.parametrize(
    ("problem", "key", "value", "expected"),
    [
        ("TwoState", "delay.rho", 0, Problem("two-state:rho=0", max_wait=10)),
        ("TwoState", "max_rate", 0.4, Problem("two-state:rho=0.4", max_wait=10, max_rate=0.4)),
        ("Steep", "penalty.alpha", 0.5, Problem("two-state:rho=0.4", "exp:alpha=0.5", 10)),
        ("Periodic", "delay.values.3", 5, Problem("periodic:values=0/0/2/5", max_wait=10)),
        ("Reservoir", "battery", 4, task("Battery")),
        (Problem("exponential:mean=1"), "delay.eta", 0.5, Problem("exponential:mean=1,eta=0.5")),
        (Problem(stats.expon()), "delay.scale", 2, Problem("scipy.expon:scale=2")),
    ],
)
def test_a_key_changes_a_keyword_or_a_parameter_of_a_waiting_problem(problem, key, value, expected):
    assert at(problem, key, value) == expected


@pytest.mark.parametrize(
    ("sources", "key", "value", "expected"),
    [
        (
            [{"weight": 2}, Source(loss=0.1)],
            "loss",
            0.5,
            [{"weight": 2, "loss": 0.5}, {"loss": 0.5}],
        ),
        ([{}, {}, {}], "sources.1.weight", 3, [{}, {"weight": 3}, {}]),
        ([{"count": 2}, {}], "sources.0.cost", 3, [{"cost": 3}, {"cost": 3}, {}]),
        ([{}, {"loss": 0.5}], "count", 2, [{}, {}, {"loss": 0.5}, {"loss": 0.5}]),
        (
            [{"penalty": "power:alpha=2"}, {}],
            "penalty.alpha",
            3,
            [{"penalty": "power:alpha=3"}, {}],
        ),
        ([HARVESTING, {}], "battery", 3, [HARVESTING | {"battery": 3}, {}]),
        ([HARVESTING, ARM, {}], "loss", 0.5, [HARVESTING | {"loss": 0.5}, ARM, {"loss": 0.5}]),
        ([CHANNEL | {"losses": [0, 0.5]}], "losses.1", 0.9, [CHANNEL | {"losses": [0, 0.9]}]),
        ([ARM, {}], "sources.0.count", 2, [ARM, ARM, {}]),
    ],
)
def test_a_key_changes_every_source_that_has_it_or_one_entry(sources, key, value, expected):
    assert at(Scheduling(sources, max_age=6), key, value) == Scheduling(expected, max_age=6)


def test_a_file_need_be_complete_only_once_the_key_has_its_value(here):
    (here / "link.toml").write_text('delay = "two-state"\n')
    assert at("link.toml", "delay.rho", 0.4) == task("TwoState")


def test_an_unknown_key_gets_the_keys_of_this_problem():
    with pytest.raises(InputError, match=r"'delay\.sigma'\? .*delay\.eta.*battery.*agent\.KEY"):
        at("LogNormal", "delay.sigam", 1)
    with pytest.raises(InputError, match=r"channels, .*harvest, .*I from 0 to 1") as refused:
        at(Scheduling([HARVESTING, {}], max_age=4), "sources.2.weight", 1)
    assert "delay" not in str(refused.value)


def test_a_users_subclass_is_never_rebuilt_as_its_parent():
    class Soft(Deadline):
        def rate(self, age):
            return 2 * super().rate(age)

    with pytest.raises(InputError, match="unknown key"):
        at(Scheduling([{"penalty": Soft(2)}], max_age=4), "penalty.limit", 3)


def test_a_given_limit_is_kept_and_a_default_is_chosen_again():
    assert at("Exponential", "delay.mean", 3).max_wait == 10
    assert at(Problem("exponential:mean=1"), "delay.mean", 3).max_wait == 30
    assert at("Trio", "loss", 0.9).max_age == 60
    chosen = [at(Scheduling([{"count": 2}]), "loss", loss) for loss in (0, 0.5)]
    assert chosen[0].max_age < chosen[1].max_age
    assert all(problem.max_age_is_default for problem in chosen)


@settings(max_examples=6)
@given(st.integers(12, 40), st.integers(1, 6), st.floats(0, 0.8), st.sampled_from([1, 2, 3]))
def test_the_default_max_age_keeps_the_mean_penalty_of_random_picks(count, channels, loss, alpha):
    source = {"count": count, "penalty": f"power:alpha={alpha}"}
    problem = ProblemTemplate({"sources": [source], "channels": channels}).build("loss", loss)
    ages = np.arange(1.0, 20_000)
    probabilities = stats.geom.pmf(ages, (1 - loss) * channels / count)
    cut_off = probabilities @ np.minimum(ages, problem.max_age) ** alpha
    assert cut_off == approx(probabilities @ ages**alpha, rel=0.0031)
