"""Real exports, against the totals that their description in ../shared/README.md gives."""

import csv
import gzip
from datetime import datetime

import numpy as np
import pytest

from sim_core.formats.detectors import ReadOptions, read_measurements, read_sites

MPH = 1.609344
SAMPLES = [
    ("d04_text_station_5min_2022_10_04.txt", 6, 24_054, 300, "2022-10-04T00:00:00", "401833", 70 * MPH),
    ("Flow_0402.xlsx", 22, 1_573_827, 300, "2019-04-02T10:00:00", "1201735", np.nan),
    ("det_val_hr_2024_01.csv", 2, 536_338, 3600, "2024-01-01T00:00:00", "100101010000167", 73),
    ("webtris_m25_4915J.csv", 1, 122_751, 900, "2023-01-01T00:00:00", "M25/4915J", 90.02),
    ("freeway_loopdata_OneHour.csv", 10, 1_269, 20, "2011-09-15T00:00:00", "1345", 47 * MPH),
    ("loopdata1000.csv", 1, 1_514, 20, "2011-09-15T00:00:00-07:00", "1345", 47 * MPH),
]


@pytest.mark.parametrize(("file", "detectors", "vehicles", "interval_s", "start", "name", "speed_kmh"), SAMPLES)
def test_sample(shared_data, file, detectors, vehicles, interval_s, start, name, speed_kmh):
    packed = gzip.compress((shared_data / "detector-files" / file).read_bytes())
    found = read_measurements(packed, ReadOptions(keep_imputed=True))
    assert (len(found.detectors), np.nansum(found.count), found.interval_s) == (detectors, vehicles, interval_s)
    assert found.time_at(found.start_s[0]).isoformat() == start
    speeds = found.speed_kmh[:, found.detectors.index(name)]
    assert speeds[np.isfinite(speeds).argmax()] == pytest.approx(speed_kmh, nan_ok=True)
    assert not (found.speed_kmh < 0).any()

    again = read_measurements("".join(found.plain_csv()).encode())
    assert (again.origin, again.detectors) == (found.origin, found.detectors)
    np.testing.assert_array_equal(again.start_s, found.start_s)
    np.testing.assert_array_equal(again.count, found.count)
    np.testing.assert_allclose(again.speed_kmh, found.speed_kmh)


def test_imputed_station_rows_are_missing(shared_data):
    path = shared_data / "detector-files" / SAMPLES[0][0]
    observed = [int(row[9]) for row in csv.reader(path.read_text().splitlines()) if row[8] != "0"]
    found = read_measurements(path)
    assert (np.isfinite(found.count).sum(), np.nansum(found.count)) == (len(observed), sum(observed))
    assert np.isnan(found.speed_kmh[:, found.detectors.index("401834")]).all()
    assert "--keep-imputed" in " ".join(found.notes)


def test_imputed_workbook_rows_are_missing(shared_data):
    assert np.isnan(read_measurements(shared_data / "detector-files/Flow_0402.xlsx").count).sum() == 794


def test_empty_cells_are_not_zero(shared_data):
    found = read_measurements(shared_data / "detector-files/loopdata1000.csv")
    np.testing.assert_array_equal(found.count[:3, 0], [0, np.nan, 0])


def test_i15_by_link(shared_data):
    sites = read_sites(shared_data / "i15/detectors.csv")
    found = read_measurements(shared_data / "i15/measurements.csv").by_link({s.id: s.link for s in sites})
    assert (found.origin, found.count.shape, found.notes) == (datetime(2019, 8, 12), (576, 19), ())
    assert (found.detectors[0], found.count[0, 0], found.speed_kmh[0, 0]) == ("l0", 51, 75.8 * MPH)
