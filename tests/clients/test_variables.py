import numpy as np
import pytest

from clients.traffic.variables import Estimator
from sim_core.area import Area
from sim_core.engines.base import Tally
from tests.sim_core.bypass import bypass


def test_a_speed_is_the_mean_of_the_replications_that_had_traffic():
    area = Area(bypass())
    tally = Tally(*np.zeros((len(Tally._fields), 4, len(area.links))))
    tally.vehicle_seconds[:, 0], tally.vehicle_metres[:, 0] = (100, 100, 10_000, 0), (1000, 1000, 0, 0)
    speed_kmh = Estimator(area).estimate(tally, 300, np.zeros(len(area.links))).speed[0]
    assert speed_kmh[:2] == pytest.approx([(36 + 36 + 0) / 3, area.links[1].speed_kmh])
