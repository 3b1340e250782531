"""Controls, diversion and gridlock, from a scenario file to the results."""

import asyncio
import json

import numpy as np
import pytest

import adhocsim
from adhocsim.running.fleet import Fleet
from adhocsim.running.runner import settle
from adhocsim.scenario.loading import load_scenario
from adhocsim.scenario.networks import build_network
from clients.feeds.real_world import RealWorld
from clients.feeds.realities import Script, Simulation
from clients.traffic.document import Assignment, TrafficDocument
from clients.traffic.posted_controls import as_report
from clients.transport import MemoryTransport
from sim_core.area import Area
from sim_core.controller import FIELDS
from sim_core.engines import find_engine
from sim_core.network import Drivers
from sim_core.network.controls import Closure, Meter
from stm_server.hub import Hub
from stm_server.protocol import calls
from stm_server.protocol.settings import Rule
from tests.adhocsim.commands import adhocsim as command
from tests.sim_core.bypass import bypass
from tests.sim_core.sumo.town import needs_sumo

ENGINES = ["micro", "ca", "queue", "san", pytest.param("sumo", marks=needs_sumo)]


def mean_flow(results, link, start=0, end=np.inf):
    rows = results["links"]
    return rows["flow"][(rows["link"] == link) & (rows["start"] >= start) & (rows["end"] <= end)].mean()


@pytest.mark.parametrize(
    ("control", "words"),
    [
        ({"kind": "meter", "link": "eb99", "rate_vph": 5}, "controls.0.link: the network has no link 'eb99'"),
        ({"kind": "meter", "link": "eb1"}, "controls.0.meter.rate_vph: Field required"),
        ({"kind": "closure", "link": "eb1", "lanes": 3}, "controls.0.lanes: link 'eb1' has only 2"),
        ({"kind": "plan", "node": "west", "phases_s": [5]}, "'west' has no signal"),
        ({"kind": "plan", "node": "x1", "phases_s": [5]}, "has 8 phases, of 56, 4, 10"),
        ({"kind": "split", "link": "eb1", "shares": {"eb5": 1}}, "does not lead into 'eb5'"),
        ({"kind": "closure", "link": "eb1", "start": 9, "end": 3}, "must be after start"),
        ({"kind": "toll"}, "'plan', 'meter'"),
    ],
)
def test_a_bad_control_is_refused_with_its_place(control, words):
    with pytest.raises(adhocsim.InputError, match=words):
        adhocsim.simulate("steady", {"controls": [control]})


def test_a_closure_reaches_a_released_engine_as_a_limit_between_its_exact_times_and_users_are_told(monkeypatch):
    monkeypatch.setattr(find_engine("queue"), "obeys", frozenset())
    controls = [Closure(link="eb1", start=310, end=890).model_dump(), Meter(link="eb3", rate_vph=9).model_dump()]
    results = adhocsim.simulate("incident", {"engine": "queue", "events": [], "duration": 1200, "controls": controls})
    assert mean_flow(results, "eb1", 360, 840) == 0 < min(mean_flow(results, "eb1", t, t + 60) for t in (300, 840))
    assert results.summary["notes"] == [
        "The engine 'queue' ignores every meter.",
        "The engine 'queue' takes a closure as a limit on what its link lets in.",
        "The engine 'queue' sends nobody round a closure.",
    ]
    assert results.summary["gridlocks"] == []


@pytest.mark.parametrize("engine", ENGINES)
def test_the_closure_of_a_sumo_rerouter_sends_everybody_round(engine, shared_data):
    results = adhocsim.simulate(shared_data.parent / "cases/networks/closure-rerouter/c.sumocfg", {"engine": engine})
    assert mean_flow(results, "bc") == 0
    assert [mean_flow(results, link) for link in ("bu", "uc", "cd")] == pytest.approx([600] * 3, abs=4 * 600**0.5)
    assert set(FIELDS.values()) <= find_engine(engine).obeys


@pytest.mark.parametrize("share", [0, 0.5])
def test_a_share_of_drivers_goes_round_a_long_jam_for_as_long_as_it_lasts(share):
    network = bypass(drivers=Drivers(jam_diverting_share=share), controls=[Meter(link="bc", rate_vph=200, end=2400)])
    script = Script(find_engine("queue")(Area(network), replications=8))
    bu = script.engine.area.index["bu"]
    early, _, jammed, _, late = (script.advance(time) for time in (60, 900, 2400, 4800, 5400))
    assert not early.entered[:, bu].any() and not late.entered[:, bu].any()
    passed = jammed.left[:, 0].sum()
    assert jammed.entered[:, bu].sum() == pytest.approx(share * passed, abs=4 * (passed * share * (1 - share)) ** 0.5)


def test_drivers_and_vehicles_can_be_set():
    network = build_network(load_scenario("steady", {"drivers.jam_diverting_share": 0.2, "vehicles.length_m": 12}))
    assert (network.drivers.jam_diverting_share, network.drivers.closure_diverting_share) == (0.2, 1)
    assert [(kind.length_m, kind.min_gap_m) for kind in network.fleet()] == [(12, 2.5)]


def test_a_closure_diverts_across_areas_and_the_real_world_obeys_what_is_posted():
    hub, network = Hub(), bypass()
    parts = {"west": ("a", "b"), "north": ("u",), "east": ("c", "d")}
    document = TrafficDocument(
        title="", network=network, clients={name: Assignment(nodes=n, engine="queue") for name, n in parts.items()}
    )
    reality = Simulation(Script(find_engine("queue")(Area(network))), ["bc", "uc"], 300, speeds=False)

    async def flows():
        transport = MemoryTransport(hub.call)
        rules = {"control:*": Rule(threshold=0, persists=False)}
        await transport.send(calls.Configure(rules=rules, horizon=900))
        async with Fleet(document, lambda _: transport, threaded=False) as fleet:
            await fleet.update(0)
            await transport.send(calls.Measure(items=[calls.Report(variable="flow:ab", value=600)]))
            await settle(transport)
            await transport.send(calls.Measure(items=[as_report(Closure(link="bc", start=0), 1, 60)]))
            await settle(transport)
            table = calls.GetTable(variables=["flow:bc", "flow:uc", "flow:cd"], start=300, step=600)
            forecast = [row[0] for row in (await transport.send(table)).values.values()]
            await RealWorld(reality, transport, threaded=False).tick()
        return forecast

    # Eight replications of 100 vehicles, and one of about 40.
    assert asyncio.run(flows()) == [0, *[pytest.approx(600, abs=4 * 6 * (100 / 8) ** 0.5)] * 2]
    entered = dict(zip(network.link, reality.latest.entered[0], strict=True))
    assert entered["bc"] == 0 and entered["uc"] > 15


def test_gridlock_is_told_in_the_terminal_and_the_summary(tmp_path):
    """Nobody can leave this ring, so it fills."""
    (tmp_path / "node.csv").write_text("node_id,x_coord,y_coord\na,0,0\nb,100,0\nc,50,80\n")
    rows = "".join(f"{a}{b},{a},{b},1,100,1,50\n" for a, b in ("ab", "bc", "ca"))
    (tmp_path / "link.csv").write_text(f"link_id,from_node_id,to_node_id,directed,length,lanes,free_speed\n{rows}")
    (tmp_path / "config.csv").write_text("long_length,speed,crs\nm,km/h,local\n")
    done = command(
        "simulate", tmp_path, "--engine", "ca", "--set", "demand.ab=900", "--duration", 1200, "--out", tmp_path / "out"
    )
    assert "warning: gridlock at a, b, c from t = " in done.stderr
    [gridlock] = json.loads((tmp_path / "out/summary.json").read_text())["gridlocks"]
    assert gridlock["end"] is None and 60 < gridlock["start"] < 900
