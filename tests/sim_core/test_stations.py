import pytest

from sim_core.generators.corridor import corridor
from sim_core.network import Detector
from sim_core.stations import stations_of


def test_a_station_sees_the_share_that_goes_straight_on_and_areas_share_the_answer():
    network = corridor().replace(detectors=[Detector(id=link, link=link) for link in ("eb0", "eb2", "eb5")])
    stations = stations_of(network)
    assert stations.reach(["eb2", "eb0"]).ravel() == pytest.approx([1, 0.95**2, 0, 1])
    assert stations.reach(["eb2", "eb5"]).ravel() == pytest.approx([1, 0, 0.95**3, 1])
    assert stations_of(network) is stations
