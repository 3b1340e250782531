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
_INNER_M = 30.0
"""A signal with less road than this since the last belongs to the same junction."""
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
    network = _without_inner_lights(network)
    side = () if tagged_left or left_hand is not None else (_KEEPS_RIGHT,)
    return network.replace(notes=(*_NOTES, *side, *network.notes))


def _without_inner_lights(network: Network) -> Network:
    """A map draws a wide junction as several, and netconvert gives each a plan that knows nothing of the others.

    Drivers who got green at the first would stand at the next, where there is no room, so they pass it.
    """
    inner: dict[str, float] = {}
    ahead = [(turn.target, 0.0) for turn in network.turns if turn.lights]
    while ahead:
        link, behind_m = ahead.pop()
        if (reach_m := behind_m + network.link[link].length_m) < inner.get(link, _INNER_M):
            inner[link] = reach_m
            ahead += [(turn.target, reach_m) for turn in network.turns_from[link]]
    turns = [turn.model_copy(update={"lights": ""}) if turn.source in inner else turn for turn in network.turns]
    return network.replace(turns=turns)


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
