"""Counts may be off by four standard deviations: sqrt(n) if Poisson, sqrt(n p (1 - p)) for a share."""

import math
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import numpy as np
import pytest

from sim_core.area import Area
from sim_core.engines.base import Inputs
from sim_core.engines.sumo import SumoEngine, SumoScenario
from sim_core.errors import InputError
from sim_core.generators.campus import campus
from sim_core.generators.corridor import corridor
from sim_core.junctions import complete
from sim_core.network import Link, Network, Node, Signal, Turn
from tests.sim_core.roadworks import assert_identical, junction, per_link, road, run
from tests.sim_core.sumo.town import needs_sumo, write_town

pytestmark = needs_sumo


@pytest.fixture
def start():
    with ExitStack() as stack:

        def start(source, nodes=None, **options):
            is_network = isinstance(source, Network)
            engine = SumoEngine(Area(source, nodes), **options) if is_network else SumoScenario(source, **options)
            return stack.enter_context(closing(engine))

        yield start


def about(mean, share=0):
    return pytest.approx(mean, abs=4 * math.sqrt(mean * (1 - share)))


def rush(engine, seconds=60):
    return run(engine, seconds, inflow={"eb0": 2500, "eb1": 200, "wb0": 600}, divert={"wb1": 0.3}, limit={"eb2": 500})


def test_vehicles_are_conserved_and_replications_differ(start):
    engine, before = start(corridor(2), replications=2), 0
    for seconds in (1, 7, 300, 13):
        tally = rush(engine, seconds)
        np.testing.assert_array_equal(tally.vehicles, before + tally.entered - tally.left)
        assert (tally.queued_seconds <= tally.vehicle_seconds).all()
        before = tally.vehicles
    assert not np.array_equal(*tally.vehicles)


def test_every_replay_of_a_snapshot_is_identical(start):
    engine = start(corridor(2), start_s=-300)
    empty = engine.snapshot()
    rush(engine, 277)
    full = engine.snapshot()
    original = rush(engine, 5)
    replays = []
    for _ in range(2):
        engine.restore(empty)
        assert not run(engine, 10).vehicle_seconds.any()
        engine.restore(full)
        assert engine.time_s == -23
        replays.append([rush(engine, 5), rush(engine, 120)])
    for first, second in zip(*replays, strict=True):
        assert_identical(first, second)
    # SUMO rounds what it saves, so a replay can drift from the original, but it starts out the same.
    for field in ("entered", "left", "vehicles", "waiting"):
        np.testing.assert_array_equal(getattr(replays[0][0], field), getattr(original, field))
    np.testing.assert_allclose(replays[0][0].vehicle_metres, original.vehicle_metres, atol=0.01)


def test_engines_in_threads_depend_on_their_seed_alone(start):
    with ThreadPoolExecutor(3) as pool:
        first, again, other = pool.map(lambda seed: rush(start(corridor(2), seed=seed), 120), (5, 5, 6))
    assert_identical(first, again)
    assert not np.array_equal(first.entered, other.entered)


def test_signals_keep_time_from_a_negative_start_and_across_restores(start):
    engine = start(road(300, 300, signal=Signal(phases_s=(60, 40), offset_s=20), lights="rG"), start_s=-280)
    for _ in range(4):
        assert not run(engine, 25, inflow={"l0": 900}).entered[0, 1]
        snapshot = engine.snapshot()
        run(engine, 50)
        engine.restore(snapshot)
        red = run(engine, 35, inflow={"l0": 900})
        assert not red.entered[0, 1] and red.queued_seconds[0, 0]
        assert run(engine, 40, inflow={"l0": 900}).entered[0, 1]


def test_shares_diverts_and_the_boundary(start):
    turns = [Turn(source="in", target="a", share=0.6), Turn(source="in", target="b", share=0.3)]
    engine = start(junction(["in"], "ab", turns, lanes=2), ["x"])
    tally = run(engine, 1800, inflow={"in": 1500}, divert={"b": 0.5})
    assert tally.entered[0, 0] == about(750)
    assert tally.entered[0, 1] == about(0.6 * tally.left[0, 0], 0.6)
    assert tally.entered[0, 2] == about(0.15 * tally.left[0, 0], 0.15)
    assert not any(array[0, 1:].any() for array in tally[1:])
    # Those already on their way obey a new share, and inflow is never diverted.
    tally = run(engine, 1800, inflow={"b": 400}, divert={"a": 1, "b": 1})
    assert tally.left[0, 0] and not tally.entered[0, 1]
    assert tally.entered[0, 2] == about(200)


@pytest.mark.parametrize("nodes", [None, ["n1", "n2"]], ids=["inside", "leaving"])
def test_a_limit_sets_the_flow_and_a_closure_spills_back(start, nodes):
    engine = start(road(200, 0.2, 200, lanes=2), nodes)
    demand = {"inflow": {"l0": 1500, "l2": 100}, "limit": {"l2": 720}}
    run(engine, 120, **demand)
    # The bucket holds three vehicles, so that is the most by which a count can be off.
    assert sum(run(engine, 60, **demand).entered[0, 2] for _ in range(10)) == pytest.approx(120, abs=3)
    run(engine, 60, inflow={"l0": 1500}, limit={"l2": 0})
    jam = run(engine, 400, inflow={"l0": 1500}, limit={"l2": 0})
    assert not jam.entered[0, 2]
    assert jam.vehicles[0, 0] == pytest.approx(engine.area.links[0].storage, abs=2)
    assert jam.waiting[0, 0] > 100
    drained = run(engine, 900)
    assert drained.left[0, 0] == jam.vehicles[0, 0] + jam.waiting[0, 0]


def test_a_stated_capacity_binds(start):
    engine = start(road(300, 300, capacity_vph=900))
    run(engine, 120, inflow={"l0": 2000})
    assert run(engine, 600, inflow={"l0": 2000}).left[0, 1] == pytest.approx(150, abs=3)


def test_the_minor_road_is_the_one_that_waits(start):
    for major, minor in ("ab", "ba"):
        turns = [
            Turn(source=major, target="out", share=1),
            Turn(source=minor, target="out", share=1, yields_to=[(major, "out")]),
        ]
        network = junction("ab", ["out"], turns)
        places = {"x": (0, 0), "a": (-300, 0), "b": (0, -300), "out": (300, 0)}
        engine = start(network.replace(nodes=[Node(id=n, x_m=x, y_m=y) for n, (x, y) in places.items()]))
        queued = run(engine, 600, inflow={"a": 900, "b": 900}).queued_seconds[0]
        assert queued[engine.area.index[minor]] > 10 * queued[engine.area.index[major]]


def test_populate(start):
    engine = start(corridor(1), replications=2)
    area = engine.area
    before = run(engine, 50, inflow={"eb0": 9000, "wb0": 9000})
    engine.populate(per_link(area, {"eb0": 30, "sb1-in": 1000, "eb1": 0}, np.nan), per_link(area, {}, 40))
    snapshot = engine.snapshot()
    for _ in range(2):
        after = run(engine, 1)
        eb0, wb0, side = (area.index[name] for name in ("eb0", "wb0", "sb1-in"))
        np.testing.assert_array_equal(after.vehicles[:, eb0] + after.left[:, eb0], 30)
        assert not after.entered[:, eb0].any() and not after.waiting[:, eb0].any()
        assert after.vehicle_metres[:, eb0] / 30 == pytest.approx(40 / 3.6, abs=2.6)  # One step's acceleration.
        assert after.vehicles[:, side] == pytest.approx(area.links[side].storage, abs=2)
        np.testing.assert_array_equal(after.waiting[:, wb0] + after.entered[:, wb0], before.waiting[:, wb0])
        engine.restore(snapshot)


def test_odd_ids_loops_parallel_links_and_no_geometry(start):
    ends = {"<in> & é": "ab", "twin 1": "bc", "twin;2": "bc", ":loop": "cc", "back": "cb", "out": "cd"}
    nodes = [Node(id=name, x_m=0, y_m=0) for name in ("a", "b", "c", "d", "alone")]
    links = [Link(id=name, source=a, target=b, length_m=100, bay_m=200) for name, (a, b) in ends.items()]
    engine = start(complete(Network(nodes=nodes, links=links), signalised="c"))
    busy, calm = run(engine, 600, inflow={"<in> & é": 300}), run(engine, 1200)
    assert busy.entered[0, [0, 1, 2, 3, 5]].all()
    # Trips end on `out`, and on `back`, from which the only ways on are U-turns.
    assert (busy.left + calm.left)[0, 4:].sum() == busy.entered[0, 0] + busy.waiting[0, 0]


def test_the_overpass_is_busy_but_flows(start):
    engine = start(campus())
    surge = dict.fromkeys("BCDEFGHIJ", 100) | {"A": 600}
    run(engine, 600, inflow=surge)
    tally, overpass = run(engine, 1800, inflow=surge), engine.area.index["overpass"]
    assert tally.entered[0, overpass] == about(874 / 2)  # What the turn shares send there.
    assert tally.queued_seconds[0, overpass] > 0.1 * tally.vehicle_seconds[0, overpass]
    assert not tally.waiting.any()


def test_a_closed_engine_leaves_nothing_behind(start):
    engine = start(road(300))
    with pytest.raises(InputError, match="whole seconds"):
        run(engine, 0.5)
    engine.close()
    assert engine._worker._process.returncode == 0
    assert not engine._worker.folder.exists()
    with pytest.raises(RuntimeError, match="closed"):
        run(engine, 1)


def test_a_worker_that_dies_is_reported(start):
    engine = start(road(300))
    engine._worker._process.kill()
    with pytest.raises(RuntimeError, match="SUMO's process ended"):
        run(engine, 1)


def test_a_busy_worker_ends_with_a_parent_that_has_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "from sim_core.area import Area\n"
        "from sim_core.engines.sumo.engine import Inputs, SumoEngine\n"
        "from sim_core.generators.corridor import corridor\n"
        "engine = SumoEngine(Area(corridor()))\n"
        "print(engine._worker.folder.name, flush=True)\n"
        "engine.advance(100_000, Inputs.usual(engine.area, 0))\n"
    )
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen([sys.executable, script], stdout=subprocess.PIPE, text=True, env=environment) as parent:
        folder = tmp_path / parent.stdout.readline().strip()
        time.sleep(1)
        assert (folder / "net.xml").exists()
        parent.kill()
    deadline = time.monotonic() + 20
    while folder.exists() and time.monotonic() < deadline:  # Removing it is the worker's last act.
        time.sleep(0.05)
    assert not folder.exists()


SLOW_VANS = """<vType id="van" maxSpeed="5" sigma="0"/>
    <flow id="f" type="van" from="in" to="out" begin="1000" end="1600" period="20"/>"""


def test_a_scenario_runs_its_own_vehicles_and_writes_nothing(start, tmp_path):
    additional = """<inductionLoop id="l" lane="mid_0" pos="5" period="60" file="loops.xml"/>
        <timedEvent type="SaveTLSStates" source="x" dest="out/lights.xml"/>"""
    options = f"""<begin value="1000"/><end value="1100"/><step-length value="0.5"/><log value="log.txt"/>
        <tripinfo-output value="{tmp_path}/trips.xml"/>"""
    path = write_town(tmp_path, SLOW_VANS, additional, options)
    files = set(tmp_path.iterdir())
    world = start(path, start_s=-60)
    assert not run(world, 30).entered.any()
    tally = run(world, 930)
    world.close()
    assert dict(zip(world.area.index, tally.entered[0], strict=True)) == {
        "in": 30, "mid": 30, "out": 30, "north": 0, "buses": 0, "side": 0,
    }  # fmt: skip
    assert 3.6 * tally.vehicle_metres[0, 2] / tally.vehicle_seconds[0, 2] == pytest.approx(18, rel=0.01)
    assert set(tmp_path.iterdir()) == files


def test_a_scenario_takes_a_surge_and_an_incident(start, tmp_path):
    world = start(write_town(tmp_path, '<flow id="f" from="in" to="out" end="9000" period="20"/>'))
    world.advance(600, Inputs.usual(world.area, 0))
    assert world.observe().entered[0, 0] == 30
    assert run(world, 1200, inflow={"in": 180 + 450}).entered[0, 0] - 60 == about(150)
    assert run(world, 600, limit={"out": 60}).entered[0, 2] == pytest.approx(10, abs=3)
    with pytest.raises(InputError, match="closed to them"):
        run(world, 60, inflow={"buses": 100})


def test_what_sumo_refuses_is_an_input_error(start, tmp_path):
    with pytest.raises(InputError, match="no-such-option"):
        start(write_town(tmp_path, options='<no-such-option value="1"/>'))
