"""The report's page, tables and files."""

import csv
import math
import re
from dataclasses import replace
from pathlib import Path

import pytest
from pytest import approx

from aoi_gym import InputError, solve, task
from aoi_training import Result, Results, bench, load_results, plot_policies, report
from aoi_training.cli import tables
from aoi_training.pictures import style
from aoi_training.reporting.boards import boards, sections
from aoi_training.results import summary
from aoi_training.results.task_record import record_of

NAMES = ["<b>x</b>", "[red]", "=1+1", "$\\oops$ \x1b[2J"]


def run(task="TwoState", agent="a", seed=0, track="blind", steps=10, **more):
    return Result(task, agent, seed, track, steps, **{"gap": 0.1, "mean_interval": 1.0} | more)


def constant(wait):
    return lambda env, steps, seed: lambda delays: wait


def seeds_of(published, agent, count):
    runs = [one for one in published.runs if (one.task, one.agent) == ("Stair", agent)]
    return [one for one in runs if one.seed < count]


def legend_of(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.fixture(scope="module")
def published():
    return load_results(baselines=True)


@pytest.fixture
def drawn(monkeypatch):
    """Collect a report's figures instead of rendering them, which is slow."""
    figures = []

    def render(figure, kind):
        if kind == "pdf":
            figures.append(figure)
        return b""

    monkeypatch.setattr(style, "render", render)
    return figures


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
    report(results)  # A report may replace its own files.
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


def test_renamed_seeds_stay_together_unless_they_are_of_yet_another_agent(here):
    record = {"TwoState": record_of(task("TwoState"))}
    for folder, seed, level in [("a", 0, 1), ("b/0", 0, 2), ("b/1", 1, 2), ("b/2", 2, 3)]:
        one = run(agent="mine", seed=seed, method="regret")
        Results([one], record, {"mine": {"level": level}}).save(here / folder / "result.json")
    expected = [("mine", 0), ("mine [b]", 0), ("mine [b]", 1), ("mine [b]'", 2)]
    for sources in (["a", "b"], ["a", "b", "b"]):
        merged = load_results(*sources)
        assert [(one.agent, one.seed) for one in merged.runs] == expected
        assert [merged.settings[one.agent]["level"] for one in merged.runs] == [1, 2, 2, 3]


def test_a_terminal_table_keeps_tracks_apart_and_counts_the_warnings_that_it_omits(capsys):
    runs = [run(gap=0.1, notes=list("abcdefghijkl")), run(track="priced", gap=0.3)]
    tables.by_task(Results(runs, {"TwoState": record_of(task("TwoState"))}))
    shown = capsys.readouterr().out
    assert re.search(r"TwoState +10\.0%\? +30\.0%", shown) and "and 2 more warnings" in shown


def test_the_command_counts_a_users_runs_apart_from_the_published(cli, published, monkeypatch):
    ours = [replace(one, agent="mine", published=False) for one in seeds_of(published, "td3", 3)]
    Results(ours, {"Stair": published.tasks["Stair"]}).save("mine.json")
    monkeypatch.setattr("aoi_training.report", lambda *_, **__: Path("report.html"))
    printed = cli("report mine.json --baselines").stdout
    assert f"3 of yours, and {len(published.runs):,} published" in printed


def test_a_users_runs_come_first_among_the_baselines_on_their_tasks(cli, here, published, drawn):
    ours = [replace(one, steps=500, published=False) for one in seeds_of(published, "td3", 3)]
    ours = [replace(one, agent="ppo") for one in ours]
    ours.append(Result("Stair", "ppo", 3, "blind", 500, error="RuntimeError: it broke"))
    Results(ours, {"Stair": published.tasks["Stair"]}).save("mine.json")
    done = cli("report mine.json --baselines --json")
    assert done.json["runs"] == len(published.runs) + 4 and "figure 1 of" in done.stderr
    opening, folded = (here / "report/report.html").read_text().split('id="baselines"')
    assert "Leaderboard: Stair" in opening and "TwoState" not in opening
    assert all(text in folded for text in ("it broke", "Leaderboard: core suite", "aoi-gym bench"))
    highlighted = re.findall(r'<tr class=" own">\s*<th><span[^>]*></span>([^<]*)', opening)
    assert highlighted == ["ppo"]
    assert "ppo [published]<small>blind track, 100,000 steps" in opening
    names = [text.get_text() for text in drawn[1].axes[0].get_yticklabels()]
    assert names[0] == "ppo" and "ppo [published]*" in names


@pytest.mark.parametrize(("seeds", "spread"), [(3, "range"), (5, "95% interval")])
def test_every_table_and_figure_says_whether_it_shows_a_range_or_an_interval(
    seeds, spread, here, published, drawn, capsys
):
    runs = [
        replace(one, gap=level * (1 + one.seed), agent=agent)
        for one in seeds_of(published, "ppo", seeds)
        for agent, level in (("good", 0.001), ("bad", 0.1))
    ]
    results = Results(runs, {"Stair": published.tasks["Stair"]})
    page, latex = report(results).read_text(), (here / "report/report.tex").read_text()
    ends = f"0.10% to 0.{seeds}0%"
    assert f"{spread} {ends}" in page and f"{spread} {ends}; {seeds} seeds" in latex.replace(
        "\\", ""
    )
    assert f"<small>{ends}</small><small>{seeds} seeds</small>" in page
    has_winner = '<td class="shade0">1.00' in page
    assert has_winner == (seeds == 5) and ("declares no winner.</p>" in page) == (seeds == 3)
    for figure in drawn[1:]:
        meanings = {"95% interval", "range over seeds"} & set(legend_of(figure))
        assert [meaning.startswith(spread) for meaning in meanings] == [True]
    tables.by_task(results)
    assert re.search(rf"range +{ends} .*\n +seeds +{seeds} ", capsys.readouterr().out)
    row = summary.task_rows(runs)[0]
    assert (row["seeds"], row["low"], row["spread"] in spread) == (seeds, approx(0.001), True)


def test_logged_values_and_versions_of_the_code_are_reported(here, drawn):
    one = run("RateCap", "mine")
    results = Results(tasks={"RateCap": record_of(task("RateCap"))})
    logged = {"gain": [(5, 3.0), (9, math.nan)], "price": [(5, 2.0)], "=x": [(1, 7.0)]}
    results.runs = [
        replace(
            one, seed=seed, logged=logged, code_version=version, curve_steps=[9], curve_gaps=[2]
        )
        for seed, version in enumerate(["aaa", "aaa", "bbb"])
    ]
    page = report(results).read_text()
    assert re.search("aaa.*RateCap: seeds 0, 1<.*\n.*bbb.*RateCap: seed 2<", page)
    assert (here / "report/learning.csv").read_text().splitlines()[:6] == [
        "task,agent,seed,steps,name,value",
        "RateCap,mine,0,9,gap,2",
        "RateCap,mine,0,5,gain,3.0",
        "RateCap,mine,0,9,gain,",
        "RateCap,mine,0,5,price,2.0",
        "RateCap,mine,0,1,'=x,7.0",
    ]
    lines = {one.axes[0].get_ylabel(): one.axes[0].lines for one in drawn}
    levels = {name: [line.get_ydata()[0] for line in lines[name]] for name in logged}
    best = solve("RateCap")
    assert best.price > 1.01 * best.average_penalty  # The rate cap binds.
    assert levels == {"gain": [best.average_penalty, 3], "price": [best.price, 2], "=x": [7]}


@pytest.mark.parametrize(("flags", "width"), [("--columns 1 --math", 3.5), ("", 7.16)])
def test_figures_fit_a_journal_with_the_users_order_and_labels(
    flags, width, cli, here, published, drawn
):
    runs = [replace(one, overrides={"a": 1, "b": 2}) for one in seeds_of(published, "sac", 1)]
    Results(runs + seeds_of(published, "ppo", 1), published.tasks).save("mine.json")
    sac, label = "sac (a=1, b=2)", r"SMART_1 ($\epsilon$=0.5)"
    cli(f"report mine.json {flags} --order", f"{sac},ppo", "--label", f"{sac}={label}")
    assert [figure.get_figwidth() for figure in drawn] == approx([width] * 5)
    assert legend_of(drawn[2]) == [label, "ppo"]
    assert drawn[2].legends[0].get_texts()[0].get_parse_math() == bool(flags)
    typeset = r"SMART\_1 ($\epsilon$=0.5)" in (here / "report/report.tex").read_text()
    assert typeset == bool(flags)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": 3}, "1 or 2"),
        ({"order": ["c"]}, "unknown agent 'c'"),
        ({"labels": {"a": "b"}}, "two agents would be labelled 'b'"),
        ({"labels": {"a": r"$\input{x}$"}, "math": True}, "cannot typeset"),
    ],
)
def test_a_bad_choice_of_layout_is_refused_before_anything_is_written(options, message, here):
    with pytest.raises(InputError, match=message):
        report(Results([run(), run(agent="b")]), **options)
    assert not list(here.iterdir())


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


def test_a_notebook_gets_a_short_view_and_a_picture_of_policies(published):
    assert len(repr(published)) < 2000
    figure = plot_policies(
        "Battery", {"best": solve("Battery").policy, "none": lambda observation: 0.0}
    )
    labels = [text.get_text() for text in figure.legends[0].get_texts()]
    assert labels[-2:] == ["best: gap 0.000%", "none: gap 38.5%"]
    assert figure.axes[1].get_xlabel() == "charge"
    assert figure._repr_png_().startswith(b"\x89PNG")
