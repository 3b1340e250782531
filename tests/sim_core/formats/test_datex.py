"""DATEX II measured data, with and without its site table."""

import numpy as np
import pytest

from sim_core.errors import InputError
from sim_core.formats.detectors import ReadOptions, read_measurements, read_sites
from sim_core.network.places import to_degrees
from tests.sim_core.formats.test_sites import TEE

SHORT = "<comparisonOperator>lessThan</comparisonOperator><vehicleLength>5.6</vehicleLength>"
ANY = "<vehicleType>anyVehicle</vehicleType>"
MEANINGS = [("Flow", 1, SHORT), ("Flow", 1, ANY), ("Flow", 2, ANY), ("Speed", 1, ANY), ("Speed", 2, ANY)]
TIME = "2025-08-15T21:48:00Z"


def wrapped(version, body):
    return f'<r:payload xmlns:r="http://datex2.eu/schema/{version}">{body}</r:payload>'.encode()


def table(version):
    lane = "lane{}" if version == 2 else "<r:laneNumber>{}</r:laneNumber>"
    parts = "".join(
        f'<r:measurementSpecificCharacteristics index="{i}"><r:period>60</r:period>'
        f"<r:specificLane>{lane.format(number)}</r:specificLane>{vehicles}"
        f"<r:specificMeasurementValueType>traffic{kind}</r:specificMeasurementValueType>"
        "</r:measurementSpecificCharacteristics>"
        for i, (kind, number, vehicles) in enumerate(MEANINGS, 1)
    )
    place = "<longitude>{}</longitude><latitude>{}</latitude>".format(*to_degrees(TEE.projection, -250, 0))
    tag = "r:measurementSiteRecord" if version == 2 else "r:measurementSite"
    return wrapped(
        version, f'<{tag} id="A" version="1"><measurementSide>westBound</measurementSide>{parts}{place}</{tag}>'
    )


def measured(version, values, site_version=1):
    tag = "r:measuredValue" if version == 2 else "r:physicalQuantity"
    parts = ""
    for i, ((kind, _, _), value) in enumerate(zip(MEANINGS, values, strict=True), 1):
        name = "vehicleFlowRate" if kind == "Flow" else "speed"
        error = "<dataError>true</dataError>" * (value is None)
        parts += (
            f'<{tag} index="{i}"><{tag}><basicData>{error}<{name}>{value or 0}</{name}></basicData></{tag}></{tag}>'
        )
    time = TIME if version == 2 else f"<r:timeValue>{TIME}</r:timeValue>"
    reference = f'<r:measurementSiteReference id="A" version="{site_version}"/>'
    body = f"{reference}{parts}<r:measurementTimeDefault>{time}</r:measurementTimeDefault>"
    return wrapped(version, f"<r:siteMeasurements>{body}</r:siteMeasurements>")


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    ("values", "expected"),
    [([120, 180, 60, 100, 60], [4, 90]), ([120, 180, 0, 100, -1], [3, 100]), ([0, 0, None, -1, -1], [np.nan] * 2)],
)
def test_lanes_are_summed_and_classes_counted_once(tmp_path, version, values, expected):
    (tmp_path / "sites.xml").write_bytes(table(version))
    found = read_measurements(measured(version, values), site_table=tmp_path / "sites.xml")
    assert (found.detectors, found.interval_s) == (("A",), 60)
    assert found.time_at(found.start_s[0]).isoformat() == "2025-08-15T21:48:00+00:00"
    np.testing.assert_array_equal([found.count[0, 0], found.speed_kmh[0, 0]], expected)
    assert [site.link for site in read_sites(tmp_path / "sites.xml", TEE)] == ["cw"]


def test_values_that_nothing_describes_are_not_summed(tmp_path):
    data = measured(2, [120, 180, 60, 100, 60], site_version=2)
    with pytest.raises(InputError, match="--interval-s"):
        read_measurements(data)
    assert read_measurements(data, ReadOptions(interval_s=60)).count.tolist() == [[2, 3, 1]]
    (tmp_path / "sites.xml").write_bytes(table(2))
    found = read_measurements(data, site_table=tmp_path / "sites.xml")
    assert found.detectors == ("A/1", "A/2", "A/3") and "have changed" in found.notes[0]


def test_a_value_that_is_no_number_is_refused():
    with pytest.raises(InputError, match="the site 'A' has a value that is no number"):
        read_measurements(measured(3, ["many", 1, 1, 1, 1]))
