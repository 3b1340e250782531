"""Signal advice: what it gains, what it keeps, and what it writes."""

import json
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import adhocsim
from adhocsim import advise
from clients.steering.programs import fixed_programs, influence
from sim_core.errors import InputError
from sim_core.formats.sumo import read_sumo
from sim_core.formats.sumo.plans import StatedPrograms
from sim_core.generators.corridor import corridor

SUMO = shutil.which("sumo", path=Path(sys.executable).parent)
NET = """<net>
<edge id="main" from="W" to="X"><lane index="0" speed="13.9" length="300"/></edge>
<edge id="side" from="N" to="X"><lane index="0" speed="13.9" length="300"/></edge>
<edge id="east" from="X" to="E"><lane index="0" speed="13.9" length="100"/></edge>
<edge id="south" from="X" to="S"><lane index="0" speed="13.9" length="100"/></edge>
<tlLogic id="lights &amp; co" type="{kind}" programID="adhocsim" offset="10">
  <phase duration="30" state="GrG"/><phase duration="6" state="Grr"/><phase duration="3" state="yrr"/>
  <phase duration="7" state="rrr"/>
  <phase duration="41" state="rGr" minDur="18" maxDur="60"/><phase duration="3.5" state="ryr"/>
</tlLogic>
<junction id="W" x="-300" y="0"/><junction id="N" x="0" y="300"/><junction id="X" x="0" y="0"/>
<junction id="E" x="100" y="0"/><junction id="S" x="0" y="-100"/>
<connection from="main" to="east" fromLane="0" toLane="0" tl="lights &amp; co" linkIndex="0"/>
<connection from="side" to="south" fromLane="0" toLane="0" tl="lights &amp; co" linkIndex="1"/>
</net>"""


@pytest.fixture(autouse=True)
def one_core(monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")


def crossing(folder, kind="static", additional=""):
    """A busy road with too little green. The third light is a footway's."""
    flows = (
        f'<flow id="{a}" from="{a}" to="{b}" begin="1000" end="2000" period="exp({vph / 3600})"/>'
        for a, b, vph in (("main", "east", 800), ("side", "south", 60))
    )
    (folder / "n.net.xml").write_text(NET.format(kind=kind))
    (folder / "r.rou.xml").write_text(f"<routes>{''.join(flows)}</routes>")
    options = {"net-file": "n.net.xml", "route-files": "r.rou.xml", "additional-files": additional, "begin": 1000}
    listed = "".join(f'<{name} value="{value}"/>' for name, value in options.items())
    (folder / "c.sumocfg").write_text(f"<configuration>{listed}</configuration>")
    return folder / "c.sumocfg"


def test_advice_gains_what_it_promises_and_keeps_what_it_must(tmp_path):
    settings = {"duration": 900, "engine": "queue"}
    advise(crossing(tmp_path), settings).write(tmp_path / "out")
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["promised_low"] < summary["promised_change"] < summary["promised_high"] < -0.4
    (plan,) = summary["plans"]
    main_s, *kept_s, side_s, amber_s = plan["phases_s"]
    assert (kept_s, amber_s) == ([6, 3, 7], 3.5)
    assert 18 <= side_s < main_s / 2

    (logic,) = ElementTree.parse(tmp_path / "out/plan.add.xml").getroot()
    assert (logic.get("id"), logic.get("programID")) == ("lights & co", "adhocsim-2")
    assert [phase.get("state") for phase in logic] == ["GrG", "Grr", "yrr", "rrr", "rGr", "ryr"]
    signal = read_sumo(crossing(tmp_path, additional="out/plan.add.xml")).node["X"].signal
    assert list(signal.phases_s) == plan["phases_s"]
    assert signal.offset_s % signal.cycle_s == pytest.approx(plan["offset_s"])

    crossing(tmp_path)
    delays = []
    for controls in ("", (tmp_path / "out/plan.toml").read_text()):
        (tmp_path / "s.toml").write_text(f'[network]\nfile = "c.sumocfg"\n{controls}')
        runs = (adhocsim.simulate(tmp_path / "s.toml", settings | {"seed": seed}) for seed in range(100, 108))
        delays.append(sum(run.summary["delay_veh_h"] for run in runs))
    assert delays[1] / delays[0] - 1 == pytest.approx(summary["promised_change"], abs=0.1)


def test_a_plan_that_cannot_be_bettered_comes_back_as_it_was(tmp_path):
    settings = {"duration": 900, "engine": "queue"}
    advise(crossing(tmp_path), settings).write(tmp_path / "out")
    config = crossing(tmp_path, additional="out/plan.add.xml")
    again = advise(config, settings | {"seed": 50}).summary
    assert again["promised_change"] == 0
    assert again["verdict"].startswith("Nothing was clearly better")
    assert again["plans"] == json.loads((tmp_path / "out/summary.json").read_text())["plans"]


def test_actuated_signals_are_left_alone(tmp_path):
    summary = advise(crossing(tmp_path, "actuated"), {"duration": 300, "engine": "queue"}).summary
    assert (summary["promised_change"], summary["plans"]) == (0, [])
    assert "no fixed-time signal" in summary["verdict"]
    assert "Actuated and NEMA signals, which keep their programs: 1." in summary["notes"]


def test_a_network_without_demand_is_refused(tmp_path):
    crossing(tmp_path)
    with pytest.raises(InputError, match="has no demand"):
        advise(tmp_path / "n.net.xml")


def test_any_timing_fills_its_cycle_and_keeps_the_minimum_greens():
    (program, *_), random = fixed_programs(corridor(2), {}), np.random.default_rng(0)
    assert program.timed(120, program.usual_shares, 0) == program.usual
    for cycle_s, runs_s in ((30, 60), (36, 36), (47, 47), (180, 180)):
        plan = program.timed(cycle_s, random.dirichlet(np.ones(4) / 2), random.uniform(-500, 500))
        assert sum(plan.phases_s) == runs_s > plan.offset_s >= 0
        assert plan.phases_s[1::2] == (4,) * 4
        assert all(green_s >= 5 and green_s % 1 == 0 for green_s in plan.phases_s[::2])


def test_a_signal_is_judged_by_the_streets_around_it():
    network = corridor(4)
    weight = dict(zip(network.link, influence(network, fixed_programs(network, {}))[0], strict=True))
    assert [weight[link] for link in ("eb0", "sb1-in", "eb1", "sb2-in", "eb2", "eb3")] == [1, 1, 1, 0.5, 0.5, 0]


def test_a_network_that_is_not_sumos_gets_a_light_for_each_turn():
    (program,) = fixed_programs(corridor(1), {})
    (logic,) = ElementTree.fromstring(StatedPrograms(None, []).write([("x1", program.usual, program.turns)]))
    assert logic.find("phase").get("state") == "GrGrrrGrGrrr"
    assert logic.find("param").attrib == {"key": "light 0", "value": "eb0 to eb1"}


@pytest.mark.skipif(not SUMO, reason="needs the extra 'sumo'")
def test_sumo_runs_the_written_programs_at_the_planned_times(tmp_path, shared_data):
    config = shared_data / "networks/cologne8/cologne8.sumocfg"
    network = read_sumo(config)
    stated = StatedPrograms(config, {node.signal.controller for node in network.nodes if node.signal})
    program = fixed_programs(network, stated.phases)[0]
    plan = program.timed(71, np.array([0.5, 0.1, 0.3, 0.1]), 23)
    (tmp_path / "plan.add.xml").write_text(stated.write([(program.name, plan, program.turns)]))
    watch = f'<additional><timedEvent type="SaveTLSSwitchStates" source="{program.name}" dest="seen.xml"/></additional>'
    (tmp_path / "watch.add.xml").write_text(watch)
    options = "-a plan.add.xml,watch.add.xml --end 25300 --xml-validation never"
    subprocess.run([SUMO, "-c", config, *options.split()], cwd=tmp_path, check=True, capture_output=True)
    seen = [
        (float(state.get("time")) - 25200, state.get("phase"))
        for state in ElementTree.parse(tmp_path / "seen.xml").getroot()
    ]
    assert [time_s for time_s, phase in seen if phase == "0"] == [23, 94]
    assert (23 + plan.phases_s[0], "1") in seen
