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
