import tomllib
from datetime import UTC, datetime, timedelta

import httpx
import pytest
import typer
import yaml

from adhocsim.cli import app
from adhocsim.running.live import plan_for
from adhocsim.running.runner import run_plan
from adhocsim.scenario.loading import load_scenario, parse_overrides
from adhocsim.scenario.plan import make_plan
from adhocsim.scenario.regions import Regions
from adhocsim.scenario.template import scenario_text
from adhocsim.web.app import create_app
from sim_core.errors import InputError
from stm_server.protocol import calls
from tests.adhocsim.commands import ROOT
from tests.mesh.linked import flush, link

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


async def test_a_new_live_region_takes_the_origin_of_its_peers():
    west, east = await link("west", "east")
    origin = datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0) - timedelta(days=3)
    await west.send(calls.Configure(clock="wall", origin=origin))
    await flush(west, east)
    assert east.states == {"west": "refused"}
    scenario = load_scenario("steady", {"regions": HALVES, "real_world.source": "live", "timezone": "UTC"})
    await east.send(Regions(await plan_for(scenario, east)).plan("east").configure)
    for _ in range(2):
        await flush(west, east)
    assert east.states == {"west": "linked"}


async def test_a_centre_serves_jams_and_travel_times_across_regions_and_posts_incidents_to_them():
    regions, memories = regions_of(HALVES), await link("west", "east", "centre")
    west, east, centre = memories
    for memory in memories:
        await memory.send(regions.plan(memory.name).configure)
    await east.read("reader", "capacity:eb6")
    for memory, link_id in ((west, "eb4"), (east, "eb5")):
        await memory.write("writer", f"speed:{link_id}", 3.6, end=3600)
    await flush(*memories)
    transport = httpx.ASGITransport(create_app(centre))
    async with httpx.AsyncClient(transport=transport, base_url="http://localhost/v1/worlds/default") as world:
        [jam] = (await world.get("/jams")).json()["items"]
        trip = (await world.get("/travel-time", params={"link": ["eb4", "eb5"]})).json()
        await world.post("/incidents", json={"link": "eb6", "capacity_vph": 300})
        assert [peer["state"] for peer in (await world.get("/peers")).json()["items"]] == ["linked"] * 2
    await flush(*memories)
    assert sorted(jam["links"]) == ["eb4", "eb5"]
    network = regions.plan("centre").network
    assert trip["seconds"] == pytest.approx(network.link["eb4"].length_m + network.link["eb5"].length_m)
    assert [(await memory.value("capacity:eb6")).value for memory in (west, east)] == [None, 300]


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
