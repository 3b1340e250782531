"""Detectors placed by position, and counts of turns."""

import pytest

from sim_core.errors import InputError
from sim_core.formats.detectors import ReadOptions, read_sites
from sim_core.formats.detectors.sites import locate_sites, site_notes
from sim_core.formats.detectors.surveys import read_link_counts, read_turn_counts
from sim_core.junctions import complete
from sim_core.network import Link, Network, Node, Projection
from sim_core.network.places import to_degrees

PLACES = {"w": (-500, 0), "c": (0, 0), "e": (500, 0), "n": (0, 500)}
TEE = complete(
    Network(
        nodes=[Node(id=name, x_m=x, y_m=y) for name, (x, y) in PLACES.items()],
        links=[Link(id=n, source=n[0], target=n[1], length_m=500) for n in ("wc", "cw", "ce", "ec", "cn")],
        projection=Projection(crs="EPSG:32632", offset_m=(-560_000, -5_930_000)),
    )
)


@pytest.fixture
def file(tmp_path):
    def file(text):
        (tmp_path / "table.csv").write_text(text.replace(" / ", "\n"))
        return tmp_path / "table.csv"

    return file


@pytest.mark.parametrize(
    ("direction", "link"),
    [("90", "wc"), ("265°", "cw"), ("EB", "wc"), ("Westbound", "cw"), ("Nordost", "wc"), ("wsw", "cw")],
)
def test_the_direction_picks_the_carriageway(file, direction, link):
    longitude, latitude = to_degrees(TEE.projection, -250, 8)
    (site,) = locate_sites(file(f"ID,Lat,Lon,Direction / a,{latitude},{longitude},{direction}"), TEE)
    assert (site.match.link, site.match.doubt, round(site.match.distance_m)) == (link, "", 8)


@pytest.mark.parametrize(
    ("row", "links", "doubt"),
    [
        ("-250,3,", {"wc", "cw"}, "other carriageway"),
        ("-250,45,E", {"wc"}, "45 m from its link"),
        ("-250,300,E", {None}, "250 m away"),
        ("0,300,S", {None}, "run the other way"),
        ("-250,0,10", {"wc"}, "80° off"),
        ("0,0,90", {"wc", "ce"}, "another link"),
    ],
)
def test_doubtful_sites_are_listed(file, row, links, doubt):
    sites = locate_sites(file(f"detector,x,y,bearing / a,{row}"), TEE)
    assert sites[0].match.link in links and doubt in site_notes(sites)[1]


def test_lanes_add_up_but_two_sites_on_a_link_do_not(file):
    path = file("detector,link,x,y,bearing / 1,,-250,-2,E / 2,,-251,-5,E / far,,-100,0,E / given,cn,-250,0,E")
    assert {d.id: d.link for d in read_sites(path, TEE)} == {"1": "wc", "2": "wc", "given": "cn"}
    first, _, far, _ = locate_sites(path, TEE)
    assert "more than its lanes" in first.match.doubt and "left out, because '1'" in far.match.doubt


def test_the_lanes_of_a_named_site_stay_together(file):
    path = file("detector,site,x,y,bearing / 1,s,-30,0,E / 2,s,4,0,E / back,s,-30,0,W")
    assert [detector.link for detector in read_sites(path, TEE)] == ["wc", "wc", "cw"]


@pytest.mark.parametrize(
    ("text", "network", "cause"),
    [
        ("detector,lat,lon / a,53,9", TEE.replace(projection=None), "where on Earth"),
        ("detector,lat,lon / a,153,9", TEE, "line 2, column 'lat'"),
        ("detector,x,y,direction / a,0,0,inbound", TEE, "neither 0 to 360"),
        ("detector,street / a,High", TEE, "latitude, longitude and bearing"),
    ],
)
def test_refusals(file, text, network, cause):
    with pytest.raises(InputError, match=cause):
        read_sites(file(text), network)


@pytest.mark.parametrize(
    "text",
    [
        "from,to,count / wc,ce,30 / wc,cn,10",
        "time,From Link,To Link,count / 0,wc,ce,30 / 0,wc,cn,10 / 3600,wc,cn,1",
        "Date,Time,Node,EBL,EBT,EBR,NBT / 2024-02-13,07:00,c,10,30,0,0 / 2024-02-13,08:00,c,1,1,0,0",
        '<data><interval begin="0" end="3600"><edgeRelation from="wc" to="ce" count="30"/>'
        '<edgeRelation from="wc" to="cn" count="10"/></interval></data>',
    ],
    ids=["no times", "by links", "by approach", "SUMO"],
)
def test_turning_counts(file, text):
    found, turns = read_turn_counts(file(text), ReadOptions(), TEE)
    assert (found.interval_s, dict(zip(turns, found.count[0], strict=True))) == (
        3600,
        {("wc", "ce"): 30, ("wc", "cn"): 10},
    )


@pytest.mark.parametrize(
    ("text", "interval_s"),
    [
        ("link,vph / wc,480", 3600),
        ("Link ID;AADT / wc;480", 86400),
        ('<d><interval begin="0" end="900"><edge id="wc" entered="400" departed="80"/></interval></d>', 900),
    ],
)
def test_link_counts(file, text, interval_s):
    found = read_link_counts(file(text), ReadOptions())
    assert (found.detectors, found.interval_s, found.count.tolist()) == (("wc",), interval_s, [[480]])
