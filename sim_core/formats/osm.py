"""Reads an OpenStreetMap extract, through SUMO's netconvert."""

from collections import Counter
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
    "--output.street-names",
)
_NOTES = (
    "Only the roads of the map that are open to cars were read, without U-turns.",
    "Where the map gives no lanes or speed limit, netconvert's default for the kind of road was taken.",
    "Maps hold no signal timings, so every signal has a fixed-time plan made up by netconvert.",
)
_KEEPS_RIGHT = "Traffic was taken to keep right. If it keeps left, set network.left_hand = true."


def read_osm(path: str | Path, *, left_hand: bool | None = None) -> Network:
    """Read an `.osm` file, which may be gzipped. It needs the extra `sumo`. A map has no demand.

    Few maps say which side traffic keeps to, so `left_hand` can.
    """
    path = Path(path)
    tagged_left = _keeps_left(path)
    options = [*_OPTIONS, f"--lefthand={tagged_left if left_hand is None else left_hand}"]
    with TemporaryDirectory(prefix="adhocsim-osm-") as name:
        folder = Path(name)
        (folder / "map.osm").write_text(read_xml(path), encoding="utf-8")
        network = read_sumo(netconvert(folder, "--osm-files=map.osm", *options, purpose=f"Reading {path}"))
    side = () if tagged_left or left_hand is not None else (_KEEPS_RIGHT,)
    return network.replace(notes=(*_NOTES, *side, *network.notes))


def _keeps_left(path: Path) -> bool:
    """Whether most of what is tagged with a `driving_side` has it on the left.

    This checks the whole file too, because netconvert would expand entities and open what they name.
    """
    if path.suffix.lower() == ".pbf":
        raise InputError(f"{path} is in the binary PBF format; convert it with: osmium cat FILE.pbf -o FILE.osm")
    elements = read_elements(path)
    root = next(elements)
    if root.tag != "osm":
        root.fail("is not an OpenStreetMap extract, which starts with <osm>")
    roads, sides = 0, Counter[str]()
    for element in elements:
        tags = {tag.text("k", ""): tag.text("v", "") for tag in element.children}
        roads += element.tag == "way" and "highway" in tags
        sides[tags.get("driving_side", "")] += 1
    if not roads:
        root.fail("has no roads: no <way> is tagged as a highway")
    return sides["left"] > sides["right"]
