import pytest

from sim_core.area import Area
from sim_core.engines import find_engine
from sim_core.generators.campus import campus
from tests.sim_core.roadworks import run


def test_ten_measured_entries():
    network = campus()
    assert [entry.link for entry in network.entries] == list("ABCDEFGHIJ")
    assert [detector.link for detector in network.detectors] == list("ABCDEFGHIJ")


def test_most_of_a_surge_at_a_crosses_the_overpass_without_gridlock():
    area = Area(campus())
    carried = {}
    for flow_vph in (100, 600):
        engine = find_engine("ca")(area, seed=1, replications=8)
        inflow = dict.fromkeys("BCDEFGHIJ", 100) | {"A": flow_vph}
        run(engine, 600, inflow=inflow)
        tally = run(engine, 3600, inflow=inflow)
        assert not tally.waiting.any()
        carried[flow_vph] = tally.left[:, area.index["overpass"]].mean()
    # The shares send 84% of A there. Four standard deviations of the difference are 4 sqrt((452 + 874) / 8).
    assert carried[600] - carried[100] == pytest.approx(0.84 * 500, abs=52)
