"""Engines that can tell where their vehicles are."""

from importlib.util import find_spec

import numpy as np
import pytest

from sim_core.area import Area
from sim_core.engines import find_engine
from sim_core.engines.base import Inputs
from sim_core.generators.corridor import corridor

needs_sumo = pytest.mark.skipif(not find_spec("libsumo"), reason="needs the extra sumo")


@pytest.mark.parametrize("name", ["ca", "micro", pytest.param("sumo", marks=needs_sumo)])
def test_a_vehicle_keeps_its_number_through_lanes_bays_and_junctions(name):
    area = Area(corridor(2, flow_vph=700))
    engine, inputs = find_engine(name)(area, seed=1, replications=2), Inputs.usual(area, 0)
    before, gone, crossings = {}, set(), 0
    for second in range(1, 300):
        engine.advance(second, inputs)
        vehicles, links, along_m = engine.positions()
        now = {v: (area.links[i], m) for v, i, m in zip(vehicles.tolist(), links, along_m, strict=True)}
        assert len(now) == len(vehicles)
        assert not gone & now.keys()
        for vehicle, (link, m) in now.items():
            assert 0 <= m <= link.length_m + 1e-6
            was_on, was_m = before.get(vehicle, (None, 0))
            if was_on is None:
                assert area.index[link.id] in area.entries
            elif was_on is link:
                assert -7.5 < m - was_m < 25  # The automaton swaps neighbours, who are within a cell of each other.
            else:
                crossings += 1
                assert was_on.target == link.source
                assert was_on.length_m - was_m + m < 25
        gone |= before.keys() - now.keys()
        before = now
    assert crossings > 100
    assert np.bincount(links, minlength=len(area.links)) == pytest.approx(engine.observe().vehicles[0], abs=2)
    engine.close()


@pytest.mark.parametrize("name", ["queue", "san"])
def test_an_engine_that_only_counts_its_vehicles_has_no_positions(name):
    assert find_engine(name)(Area(corridor(1))).positions() is None
