import csv
import re
from dataclasses import replace

import pytest
from pytest import approx

from aoi_gym import InputError, solve
from aoi_training import Result, Results, bench, load_results, plot_policies, report
from aoi_training.cli import tables
from aoi_training.pictures import style
from aoi_training.reporting.boards import boards, sections

NAMES = ["<b>x</b>", "[red]", "=1+1", "$\\oops$ \x1b[2J"]


def run(task="TwoState", agent="a", seed=0, track="blind", steps=10, **more):
    return Result(task, agent, seed, track, steps, **{"gap": 0.1, "mean_interval": 1.0} | more)


def constant(wait):
    return lambda env, steps, seed: lambda delays: wait


def test_names_stay_text_in_the_page_the_terminal_and_the_csv(here, capsys):
    results = bench({"<i>t</i>": "TwoState"}, dict.fromkeys(NAMES, constant(1.0)), seeds=2, jobs=1)
    page = report(results).read_text()
    assert "&lt;b&gt;x&lt;/b&gt;" in page
    assert not re.search("<b>x|<i>t|\x1b", page)
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    with (here / "report/report.csv").open() as file:
        assert {row["agent"] for row in csv.DictReader(file)} >= {"'=1+1", "[red]", "<b>x</b>"}
    assert "\x1b" not in (here / "report/report.csv").read_text()
    latex = (here / "report/report.tex").read_text()
    assert r"\$\textbackslash{}oops\$" in latex and "{[}red{]}" in latex
    assert all(path.read_bytes().startswith(b"%PDF") for path in here.glob("report/*/*.pdf"))
    assert len(list(here.glob("report/*/*.pdf"))) == 4
    report(results)  # its own files may be written again
    tables.by_agent(results), tables.by_task(results)
    shown = capsys.readouterr().out
    assert [shown.count(name) for name in [*NAMES[:3], "\x1b"]] == [2, 2, 2, 0]


def test_tracks_and_budgets_are_never_pooled():
    runs = [
        run(),
        run(track="priced"),
        run(steps=20),
        run(agent="oracle", track="reference", steps=0),
    ]
    assert {name: len(own) for name, own in sections(runs).items()} == {
        "blind track, 20 steps": 2,
        "blind track, 10 steps": 2,
        "priced track, 10 steps": 2,
    }


def test_agents_are_ranked_only_on_tasks_that_all_of_them_ran():
    runs = [run("TwoState"), run("Stair", gap=0.5), run("Stair", "b", gap=0.2)]
    ranked = [(b.title, [(e.label, e.median.value) for e in b.entries]) for b in boards(runs)]
    assert ranked == [
        ("TwoState, Stair", [("a", approx(0.3))]),
        ("Stair", [("b", approx(0.2)), ("a", approx(0.5))]),
    ]


def test_an_entry_counts_steps_violations_and_failures():
    curve = {"curve_steps": [2, 4, 6], "curve_gaps": [0.5, 0.009, 0.001], "seconds": 3.0}
    runs = [
        run(**curve),
        run(seed=1, cap_violation=0.02, **curve),
        Result("TwoState", "a", 2, "blind", 10, error="x"),
    ]
    ((entry,),) = (board.entries for board in boards(runs))
    assert (entry.steps_to_1_percent, entry.reached, entry.seconds) == (4, 2, 3)
    assert (entry.violations, entry.worst_violation, entry.runs, entry.failed) == (1, 0.02, 3, 1)


def test_merging_counts_a_run_once_and_keeps_namesakes_apart(here):
    first = bench("TwoState", {"mine": constant(1.0)}, seeds=1, out="v1", jobs=1)
    (one,) = first.runs
    replace(first, runs=[replace(one, gap=0.7)]).save("v2.json")
    other = replace(first.tasks["TwoState"], digest="abcdef0")
    replace(first, tasks={"TwoState": other}).save("v3.json")
    merged = load_results("v1", "v1", "v2.json", "v3.json")
    assert [(r.task, r.agent) for r in merged.runs] == [
        ("TwoState", "mine"),
        ("TwoState", "mine [v2.json]"),
        ("TwoState [abcdef]", "mine"),
    ]


def test_a_users_failed_run_shows_beside_the_published_baselines(cli, here, monkeypatch):
    draw = style.render  # the page draws every figure; to draw each again as a PDF is slow
    monkeypatch.setattr(style, "render", lambda it, kind: draw(it, kind) if kind == "svg" else b"")
    published = load_results(baselines=True)
    failed = Result("Stair", "mine", 0, "blind", 100_000, error="RuntimeError: no luck")
    Results([failed], {"Stair": published.tasks["Stair"]}).save("mine.json")
    assert cli("report mine.json --baselines --json").json["runs"] == len(published.runs) + 1
    page = (here / "report/report.html").read_text()
    assert all(text in page for text in ("no luck", "Leaderboard: core suite", "aoi-gym bench"))


@pytest.mark.parametrize(
    "change", [{"gap": "low"}, {"task": "Other"}, {"waits": []}, {"seed": None}]
)
def test_a_damaged_results_file_is_a_clear_error(change, root, here):
    results = load_results(root / "tests/data/version-1/finished")
    replace(results, runs=[replace(results.runs[0], **change)]).save("bad.json")
    with pytest.raises(InputError, match=r"bad\.json is damaged"):
        load_results("bad.json")


def test_an_unfair_agent_is_unranked_and_a_duplicate_reference_left_off():
    reference = {"track": "reference", "steps": 0, "gap": 0.3}
    runs = [run(agent="cheat", gap=0.0, unranked="saw too much"), run(agent="fair")]
    runs += [run(agent="constant-wait", **reference), run(agent="zero-wait", **reference)]
    (board,) = boards(runs)
    assert [entry.label for entry in board.entries] == ["fair", "zero-wait", "cheat"]
    assert board.duplicates == {"constant-wait": "zero-wait"}


def test_a_notebook_gets_a_short_view_and_a_picture_of_policies():
    assert len(repr(load_results(baselines=True))) < 2000
    figure = plot_policies("Battery", {"best": solve("Battery").policy, "none": lambda seen: 0.0})
    labels = [text.get_text() for text in figure.legends[0].get_texts()]
    assert labels[-2:] == ["best: gap 0.000%", "none: gap 38.5%"]
    assert figure.axes[1].get_xlabel() == "charge"
    assert figure._repr_png_().startswith(b"\x89PNG")
