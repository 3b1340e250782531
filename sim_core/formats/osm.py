"""Reads an OpenStreetMap extract, through SUMO's netconvert."""

from pathlib import Path
from tempfile import TemporaryDirectory

from sim_core.errors import InputError
from sim_core.formats.sumo import read_sumo
from sim_core.formats.sumo.elements import read_elements, read_xml
from sim_core.formats.sumo.netconvert import netconvert
from sim_core.network import Network

_OPTIONS = (
    "--keep-edges.by-vclass=passenger",
    "--geometry.remove",
    "--junctions.join",
    "--ramps.guess",
    "--osm.turn-lanes",
    "--tls.guess-signals",
    "--tls.discard-simple",
    "--tls.default-type=static",
    "--no-turnarounds",
)
_NOTES = (
    "Only the roads of the map that are open to cars were read, without U-turns.",
    "Where the map gives no lanes or speed limit, netconvert's default for the kind of road was taken.",
    "Maps hold no signal timings, so every signal has a fixed-time plan made up by netconvert.",
)


def read_osm(path: str | Path) -> Network:
    """Read an `.osm` file, which may be gzipped. It needs the extra `sumo`. A map has no demand."""
    path = Path(path)
    _check(path)
    with TemporaryDirectory(prefix="adhocsim-osm-") as name:
        folder = Path(name)
        (folder / "map.osm").write_text(read_xml(path), encoding="utf-8")
        network = read_sumo(netconvert(folder, "--osm-files=map.osm", *_OPTIONS, purpose=f"Reading {path}"))
    return network.replace(notes=(*_NOTES, *network.notes))


def _check(path: Path) -> None:
    """Go through the whole file first, because netconvert would expand entities and open what they name."""
    if path.suffix.lower() == ".pbf":
        raise InputError(f"{path} is in the binary PBF format; convert it with: osmium cat FILE.pbf -o FILE.osm")
    elements = read_elements(path)
    root = next(elements)
    if root.tag != "osm":
        root.fail("is not an OpenStreetMap extract, which starts with <osm>")
    if not sum(tag.text("k", "") == "highway" for way in elements if way.tag == "way" for tag in way.children):
        root.fail("has no roads: no <way> is tagged as a highway")
