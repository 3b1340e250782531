"""DATEX II measured data, with and without its site table. Elements are named and ordered as in the schemas."""

import gzip

import numpy as np
import pytest

from sim_core.errors import InputError
from sim_core.formats.detectors import ReadOptions, read_measurements, read_sites
from sim_core.network.places import to_degrees
from tests.sim_core.formats.test_sites import TEE


def tag(name, *content, **attributes):
    """`tag("a/b", 1)` is <a><b>1</b></a>."""
    outer, _, inner = name.partition("/")
    given = "".join(f' {key}="{value}"' for key, value in attributes.items())
    return f"<{outer}{given}>{tag(inner, *content) if inner else ''.join(map(str, content))}</{outer}>"


SHORT = tag("lengthCharacteristic", tag("comparisonOperator", "lessThan"), tag("vehicleLength", 5.6))
ANY = tag("vehicleType", "anyVehicle")
MEANINGS = [("Flow", 1, SHORT), ("Flow", 1, ANY), ("Flow", 2, ANY), ("Speed", 1, ANY), ("Speed", 2, ANY)]
TIME = "2025-08-15T21:48:00Z"
VALUES = [120, 180, 60, 100, 60]


def wrapped(version, body):
    namespace = "http://datex2.eu/schema/" + ("2/2_0" if version == 2 else "3/roadTrafficData")
    return tag("d2LogicalModel/payloadPublication" if version == 2 else "payload", body, xmlns=namespace).encode()


def table(version, meanings=MEANINGS, sides=("westBound",) * 2):
    parts = []
    for index, (kind, lane, vehicles) in enumerate(meanings, 1):
        what = tag("specificMeasurementValueType", f"traffic{kind}"), tag("specificVehicleCharacteristics", vehicles)
        if version == 2:
            fields = tag("period", 60), tag("specificLane", f"lane{lane}"), *what
        else:
            side = tag("measurementSide", sides[lane - 1])
            fields = side, tag("period", 60), *what, tag("specificLane/laneNumber", lane)
        parts.append(tag("/".join(["measurementSpecificCharacteristics"] * 2), *fields, index=index))
    longitude, latitude = to_degrees(TEE.projection, -250, 0)
    place = tag("latitude", latitude), tag("longitude", longitude)
    parts.append(tag("measurementSiteLocation/pointByCoordinates/pointCoordinates", *place))
    name, side = (
        ("measurementSiteRecord", tag("measurementSide", sides[0])) if version == 2 else ("measurementSite", "")
    )
    return wrapped(version, tag("measurementSiteTable", tag(name, side, *parts, id="A", version=1)))


def basic(kind, value, before="", after=""):
    path, name = ("vehicleFlow", "vehicleFlowRate") if kind == "Flow" else ("averageVehicleSpeed", "speed")
    error = tag("dataError", "true" if value is None else "false")
    return tag("basicData", before, tag(path, error, tag(name, value or 0)), after)


def measured(version, values, site_version=1, time=None, outer="", before="", after=""):
    """`outer` goes into each value, and `before` and `after` into its basic data."""
    name = "measuredValue/measuredValue" if version == 2 else "physicalQuantity/physicalQuantity"
    parts = [
        tag(name, outer, basic(kind, value, before, after), index=index)
        for index, ((kind, _, _), value) in enumerate(zip(MEANINGS, values, strict=True), 1)
    ]
    time = tag("measurementTimeDefault", time or (TIME if version == 2 else tag("timeValue", TIME)))
    reference = tag("measurementSiteReference", id="A", version=site_version)
    return wrapped(version, tag("siteMeasurements", reference, *([time, *parts] if version == 2 else [*parts, time])))


@pytest.fixture
def read(tmp_path):
    def read(data, sites):
        (tmp_path / "sites.xml").write_bytes(sites)
        return read_measurements(data, site_table=tmp_path / "sites.xml")

    return read


def span(found):
    return found.time_at(found.start_s[0]).strftime("%H:%M:%S"), found.interval_s


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    ("values", "expected"),
    [(VALUES, [4, 90]), ([120, 180, 0, 100, -1], [3, 100]), ([0, 0, None, -1, -1], [np.nan] * 2)],
)
def test_lanes_are_summed_and_classes_counted_once(tmp_path, read, version, values, expected):
    found = read(measured(version, values), table(version))
    assert (found.detectors, found.interval_s) == (("A",), 60)
    assert found.time_at(found.start_s[0]).isoformat() == "2025-08-15T21:48:00+00:00"
    np.testing.assert_array_equal([found.count[0, 0], found.speed_kmh[0, 0]], expected)
    assert [site.link for site in read_sites(tmp_path / "sites.xml", TEE)] == ["cw"]


@pytest.mark.parametrize("vehicles", [tag("vehicleUsage", "commercial"), tag("loadType", "livestock")])
def test_any_characteristic_makes_a_class(read, vehicles):
    assert read(measured(3, VALUES), table(3, [("Flow", 1, vehicles), *MEANINGS[1:]])).count.tolist() == [[4]]


def test_the_two_directions_of_a_site_are_not_summed(read):
    found = read(measured(3, VALUES), table(3, sides=("westBound", "eastBound")))
    assert dict(zip(found.detectors, found.count[0], strict=True)) == {"A/eastBound": 1, "A/westBound": 3}


BOTH_ENDS = tag("period", tag("startOfPeriod", "2025-08-15T21:40:00Z"), tag("endOfPeriod", "2025-08-15T21:45:00Z"))
OWN = tag("measurementOrCalculationPeriod", 300) + tag("measurementOrCalculationTime", "2025-08-15T21:40:00Z")


@pytest.mark.parametrize(
    ("version", "given", "expected"),
    [
        (3, {"time": tag("timeMeaning", "endTime") + tag("timeValue", TIME)}, ("21:47:00", 60)),
        (3, {"time": tag("timeMeaning", "middleTime") + tag("timeValue", TIME)}, ("21:47:30", 60)),
        (3, {"time": BOTH_ENDS}, ("21:40:00", 300)),
        (3, {"before": tag("measurementOrCalculationTime", BOTH_ENDS)}, ("21:40:00", 300)),
        (2, {"before": OWN}, ("21:40:00", 300)),
    ],
)
def test_a_value_says_which_time_it_covers(read, version, given, expected):
    found = read(measured(version, VALUES, **given), table(version))
    assert (span(found), found.count[0, 0]) == (expected, 240 * expected[1] / 3600)


def test_a_value_may_hold_several_periods(read):
    minutes = [tag("measurementOrCalculationTime/timeValue", f"2025-08-15T21:4{minute}:00Z") for minute in (6, 7)]
    data = measured(3, [0] * 5, outer="@", before=minutes[1])
    for kind, value in zip(("Flow",) * 3 + ("Speed",) * 2, VALUES, strict=True):
        data = data.replace(b"@", basic(kind, value, minutes[0]).encode(), 1)
    found = read(data, table(3))
    assert (span(found), found.count.tolist()) == (("21:46:00", 60), [[4], [0]])


@pytest.mark.parametrize(
    ("version", "outer"),
    [
        (2, tag("measurementEquipmentFault/measurementEquipmentFault", "noDataValuesAvailable")),
        (2, tag("locationCharacteristicsOverride/reversedFlow", "true")),
        (3, tag("physicalQuantityFault/physicalQuantityFaultType", "other")),
        (3, tag("forecast", "true")),
    ],
)
def test_what_is_faulty_or_forecast_is_missing(read, version, outer):
    found = read(measured(version, VALUES, outer=outer), table(version))
    assert np.isnan([found.count, found.speed_kmh]).all()


def test_a_percentile_is_not_the_mean_speed(read):
    percentile = tag("speedPercentile/speedPercentile/speed", 130)
    assert read(measured(2, VALUES, after=percentile), table(2)).speed_kmh.tolist() == [[90]]


def test_values_that_nothing_describes_are_not_summed(read):
    data = measured(2, VALUES, site_version=2)
    with pytest.raises(InputError, match="--interval-s"):
        read_measurements(data)
    assert read_measurements(data, ReadOptions(interval_s=60)).count.tolist() == [[2, 3, 1]]
    found = read(data, table(2))
    assert found.detectors == ("A/1", "A/2", "A/3") and "have changed" in found.notes[0]


def test_a_file_of_many_chunks_loses_no_site():
    head, site, tail = measured(2, VALUES).decode().replace("siteM", "|siteM", 1).replace("</pay", "|</pay").split("|")
    sites = "".join("<" + site.replace('id="A"', f'id="{number}"') for number in range(300))
    found = read_measurements(gzip.compress((head[:-1] + sites + tail).encode()), ReadOptions(interval_s=60))
    assert (found.count.size, found.count.sum()) == (900, 1800)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (measured(3, ["many", 1, 1, 1, 1]), "the site 'A' has a value that is no number"),
        (measured(3, VALUES)[:-20], "cut short"),
        (gzip.compress(measured(3, VALUES))[:-20], "cut short"),
        (b'<!DOCTYPE a [<!ENTITY b "c">]>' + measured(2, VALUES), "entity"),
        (table(2), "holds no measured flows"),
    ],
    ids=["number", "cut", "gzip", "entity", "table"],
)
def test_a_damaged_file_is_refused(data, cause):
    with pytest.raises(InputError, match=cause):
        read_measurements(data)
