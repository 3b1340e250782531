import tomllib

import pytest
import typer
import yaml

from adhocsim.cli import app
from adhocsim.running.runner import run_plan
from adhocsim.scenario.loading import load_scenario, parse_overrides
from adhocsim.scenario.plan import make_plan
from adhocsim.scenario.regions import Regions
from adhocsim.scenario.template import scenario_text
from sim_core.errors import InputError
from tests.adhocsim.commands import ROOT

HALVES = {"west": ["x5"], "east": ["x6"]}


def regions_of(regions):
    return Regions(make_plan(load_scenario("influx", {"regions": regions})))


def test_each_region_has_its_own_clients_and_detectors_and_the_centre_none():
    regions = regions_of(HALVES)
    west, east, centre = plans = [regions.plan(name) for name in ("west", "east", "centre")]
    assert [len(plan.document.clients) for plan in plans] == [10, 10, 0]
    posted = [{report.variable for report in plan.reality().observe_until(20)} for plan in (west, east)]
    assert "flow:eb0" in posted[0]
    assert not posted[0] & posted[1]
    assert sorted(west.configure.watch + east.configure.watch) == sorted(centre.configure.watch)
    assert "flow:eb5" in west.configure.priors.keys() & east.configure.priors.keys()
    assert "flow:eb8" not in west.configure.priors


@pytest.mark.parametrize(
    ("regions", "cause"),
    [
        (None, "has no regions"),
        (500, "too few junctions"),
        ({"west": ["x99"]}, "regions.west.*'x99'"),
        ({"west": ["x1"], "east": ["x1"]}, "'x1' is in 'west' too"),
        ({"centre": ["x1"]}, "a name other than 'centre'"),
        (HALVES, "no region 'wets'"),
    ],
)
def test_bad_regions_are_named(regions, cause):
    with pytest.raises(InputError, match=cause):
        regions_of(regions).plan("wets")


def test_a_new_scenario_lists_every_node_in_one_region():
    network = make_plan(load_scenario("influx")).network
    keys = tomllib.loads(scenario_text(network, "t", {"network": "n"}, {"length_unit": None, "reading": {}}, None, 2))
    assert sorted(node for nodes in keys["regions"].values() for node in nodes) == sorted(network.node)
    assert (len(keys["regions"]), keys["fleet"][0]["areas"] % 2) == (2, 0)


def test_the_compose_file_feeds_each_region_and_keeps_its_ports_on_loopback():
    services = yaml.safe_load((ROOT / "compose.regions.yaml").read_text())["services"]
    commands, given = typer.main.get_command(app).commands, {}
    for service, settings in services.items():
        name, *arguments = (
            word.rpartition(":-")[2].rstrip("}") if "$" in word else word for word in settings["command"]
        )
        given[service] = commands[name].make_context(name, arguments).params
        assert all(port.startswith("127.0.0.1:") for port in settings.get("ports", ()))
    feeds = [params for params in given.values() if params.get("region")]
    assert {params["url"] for params in feeds} == {f"http://{name}:8000" for name in (*HALVES, "centre")}
    for params in feeds:
        assert params["url"] == f"http://{params['region']}:8000"
        assert parse_overrides(params["assignments"]) == {"regions": HALVES}


async def test_a_cascade_crosses_regions_and_clients_as_it_goes_on_one_server():
    pytest.importorskip("zenoh", reason="linking memories needs the extra 'mesh'")
    fleet = [{"clients": 2, "nodes": [f"x{first + i}" for i in range(5)]} for first in (1, 6)]
    keys = {"fleet": fleet, "engine": "queue", "horizon": 900, "duration": 300, "replications": 16}
    keys["events"] = [{"time": 60, "link": "eb0", "flow_vph": 700}]
    levels = []
    for transport, more in (("memory", {}), ("mesh", {"regions": HALVES}), ("mesh", {})):
        record = await run_plan(make_plan(load_scenario("influx", keys | more)), transport)
        by_id = {rollback.id: rollback for rollback in record.rollbacks}
        chains = {(by_id[r.parent].variable, r.variable, r.process) for r in record.rollbacks if r.parent}
        assert chains >= {("flow:eb0", "flow:eb5", name) for name in ("client-03", "client-04")}
        levels.append(record.levels("flow:eb5")[300])
    assert levels[1:] == pytest.approx([levels[0]] * 2, rel=0.05)
