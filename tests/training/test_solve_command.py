"""What `aoi-gym solve` prints."""


def test_solve_says_when_max_wait_limits_the_optimum(cli):
    command = "solve --delay two-state:rho=0 --max-wait 0.3"
    (note,) = cli(f"{command} --json").json["notes"]
    assert note.startswith("max_wait=0.3") and note in cli(command).stdout


def test_solve_takes_a_scheduling_file_and_introduces_its_table(cli, here):
    (here / "mine.toml").write_text("sources = [{loss = 0.1}, {weight = 4}]\nmax_age = 20")
    printed = cli("solve mine.toml").stdout
    assert "The sources under the optimal policy:" in printed and "below" not in printed
    assert printed == cli("solve --problem mine.toml").stdout


def test_solve_gives_the_mean_state_of_each_markov_source(cli, here):
    # Two loss-free sources with a channel each always have the age 1, and always send.
    (here / "mine.toml").write_text(
        'sources = [{model = "harvesting", battery = 1, harvest = 1}, {weight = 2}]\n'
        "channels = 2\nmax_age = 5"
    )
    assert cli("solve mine.toml --json").json["sources"] == [
        {"source": 0, "model": "harvesting", "component": "age", "mean": 1, "share": 1},
        {"source": 1, "model": "plain", "component": "age", "mean": 1, "share": 1},
    ]
    assert "harvesting" in cli("solve mine.toml").stdout.splitlines()[-2]
