"""From a network and counts to a scenario whose demand is on the counts' clock."""

import csv
from datetime import datetime
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

from adhocsim.commands.init import init
from adhocsim.scenario.clock import Clock
from adhocsim.scenario.loading import load_scenario
from adhocsim.scenario.networks import build_network
from adhocsim.scenario.plan import make_plan
from tests.sim_core.sumo.town import write_town

app = typer.Typer()
app.command()(init)
FLOW = '<flow id="f" from="side" to="out" begin="{0}" end="{1}" vehsPerHour="300"/>'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_town(tmp_path)


def started(*arguments):
    result = CliRunner().invoke(app, list(arguments), catch_exceptions=False)
    return load_scenario("scenario.toml"), result.stderr


def write_counts(name, start, **counts):
    rows = [f"{start.format(minute)},{link},{n}" for link, n in counts.items() for minute in ("00", "15", "30", "45")]
    Path(name).write_text("\n".join(["time,detector,count", *rows]))


def entering(network, link, time_s):
    return sum(entry.rate_vph(time_s) for entry in network.entries if entry.link == link)


def test_without_counts_the_demand_is_called_a_guess():
    scenario, notes = started("town.net.xml")
    total_vph = sum(entry.rate_vph(0) for entry in build_network(scenario).entries)
    assert "is a guess" in notes and total_vph == pytest.approx(scenario.estimate.total_vph, rel=0.01)


def test_counts_at_positions_give_a_demand_and_a_page():
    Path("sites.csv").write_text("detector,x,y,bearing\n<b>,100,0,E\n=1,500,5,E\nodd,300,50,E")
    write_counts("counts.csv", "2024-03-05T07:{}", **{"<b>": 150, "=1": 100})
    scenario, notes = started("town.net.xml", "--counts", "counts.csv", "--sites", "sites.csv")
    assert entering(build_network(scenario), "in", 0) == pytest.approx(600, rel=0.02)
    assert "GEH is under 5 for 100.0%" in notes and "'odd'" in notes
    with Path("scenario.check/counts.csv").open() as file:
        assert [(row["link"], row["hour"], row["count_vph"]) for row in csv.DictReader(file)] == [
            ("in", "07:00", "600"),
            ("out", "07:00", "400"),
        ]
    page = Path("scenario.check/index.html").read_text()
    assert "&lt;b&gt;: in" in page and "<b>: in" not in page


@pytest.mark.parametrize(("day", "expected_vph"), [("04", 600), ("05", 0), ("06", 0)])
def test_a_forecast_is_fitted_only_to_earlier_counts(day, expected_vph):
    write_counts("counts.csv", f"2024-03-{day}T07:{{}}", **{"in": 150})
    scenario, _ = started("town.net.xml", "--counts", "counts.csv")
    network = build_network(scenario, Clock(datetime(2024, 3, 5), 25200, 28800))
    assert entering(network, "in", 25200) == pytest.approx(expected_vph, rel=0.02)


def test_hidden_detectors_stay_out_of_the_fit():
    write_counts("counts.csv", "2024-03-04T07:{}", **{"in": 150, "out": 5})
    started("town.net.xml", "--counts", "counts.csv")
    assert "fitted to 1 counts" in " ".join(
        build_network(load_scenario("scenario.toml", {"detectors.hidden": ["out"]})).notes
    )


@pytest.mark.parametrize(("begin", "time"), [(25200, "2024-03-05T07:{}"), (0, "2024-03-05T07:{}"), (25200, "7:{}:00")])
def test_demand_and_measurements_share_one_clock(tmp_path, begin, time):
    write_town(tmp_path, FLOW.format(begin, begin + 3600), options=f'<begin value="{begin}"/>')
    write_counts("now.csv", time, **{"in": 150})
    scenario, _ = started("town.sumocfg", "--measurements", "now.csv", *["--time-unit", "s"] * ("T" not in time))
    network = make_plan(scenario).network
    assert [entering(network, "side", time_s) for time_s in (25200, 28799, 28800)] == [300, 300, 0]
    assert network.departures[0][0] == 25200
