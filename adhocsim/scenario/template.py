"""Writes a commented scenario file for a network."""

import json
import math
import textwrap
from collections.abc import Iterable, Iterator, Mapping
from itertools import compress
from typing import Any

from adhocsim.scenario.assignments import default_areas
from adhocsim.scenario.regions import divided
from sim_core.estimation.demand import current_notes, guess
from sim_core.estimation.roads import Roads
from sim_core.network import Network

_EXAMPLE_LANE_VPH = 150


def scenario_text(
    network: Network,
    title: str,
    files: Mapping[str, str],
    options: Mapping[str, Any],
    areas: int | None,
    regions: int | None = None,
) -> str:
    """`files` may hold network, sites, history, measurements, counts and turns.

    `options` holds length_unit, left_hand and reading.
    """
    areas = areas or math.ceil(default_areas(network) / (regions or 1)) * (regions or 1)
    return "\n".join([*_lines(network, title, files, options, areas), *(_regions(network, regions) if regions else ())])


def _lines(
    network: Network, title: str, files: Mapping[str, str], options: Mapping[str, Any], areas: int
) -> Iterator[str]:
    ways_in = list(compress(network.links, Roads(network).ways_in)) or list(network.links[:1])
    longest = sorted(network.links, key=lambda link: -link.lanes * link.length_m)

    yield from _comment("Watch this with `adhocsim demo FILE`, or get files with `adhocsim run FILE --out DIR`.")
    yield from _comment("Times are seconds, and paths are relative to this file.")
    yield f"title = {_toml(title)}"
    yield "horizon = 1800  # how far ahead to forecast"
    yield '# engine = "queue"  # or "micro", "ca", "san", "sumo" or "mixed"'
    yield from _comment("Links to forecast, besides those with a detector.")
    yield f"watch = {_toml([link.id for link in longest[:3]])}"

    yield "\n[network]"
    notes = network.notes if network.entries else current_notes(network.notes)
    yield from _comment(f"{len(network.links)} links and {len(network.nodes)} nodes.", *notes)
    yield f"file = {_toml(files['network'])}"
    if options["length_unit"]:
        yield f"length_unit = {_toml(options['length_unit'])}"
    if options.get("left_hand"):
        yield "left_hand = true"
    yield from _estimate(network, files)

    yield "\n[demand]"
    yield from _comment("The usual veh/h entering at each link: a number, or [[time, rate], ...] steps.")
    yield from _comment("A line here replaces the demand that its link has otherwise.")
    yield f"# {_toml(ways_in[0].id)} = {_EXAMPLE_LANE_VPH * ways_in[0].lanes}"

    yield "\n[detectors]"
    yield from _comment("A table of detector and link, and past measurements to learn usual days from.")
    for key, example in (("sites", "detectors.csv"), ("history", "history.csv")):
        yield f"{key} = {_toml(files[key])}" if key in files else f'# {key} = "{example}"'
    if not network.detectors and "sites" not in files and "measurements" not in files:
        yield from _comment("The network has no detectors, so these stand at its entries.")
        yield f"links = {_toml([link.id for link in ways_in])}"
    if options["reading"]:
        yield "\n[detectors.reading]"
        yield from (f"{key} = {_toml(value)}" for key, value in options["reading"].items())

    yield "\n[real_world]"
    yield from _comment('"simulation" makes one up, "replay" reads `measurements`, and "live" awaits them over HTTP.')
    yield f"source = {_toml('replay' if 'measurements' in files else 'simulation')}"
    yield (
        f"measurements = {_toml(files['measurements'])}" if "measurements" in files else '# measurements = "counts.csv"'
    )

    yield "\n[[fleet]]"
    yield from _comment("The network is divided into overlapping areas, which these clients share out.")
    yield f"clients = {areas}\nareas = {areas}"

    yield "\n# Something for a simulated real world to surprise the clients with."
    yield f"# [[events]]\n# time = 900\n# link = {_toml(ways_in[0].id)}\n# factor = 3\n"


def _regions(network: Network, count: int) -> Iterator[str]:
    yield "[regions]"
    yield from _comment(
        "The nodes of each. One that is not listed goes with the nearest that is.",
        "Try them together with `adhocsim run FILE --transport mesh --out DIR`. To serve them, link a server for each:",
    )
    yield "#   adhocsim serve --port 8001 --name region-1 --listen tcp/127.0.0.1:7447"
    yield "#   adhocsim serve --port 8002 --name region-2 --peer tcp/127.0.0.1:7447"
    yield "#   adhocsim serve --port 8000 --name centre --centre --peer tcp/127.0.0.1:7447"
    yield from _comment("Then run `adhocsim real-world URL FILE --region NAME` for each, and `adhocsim fleet URL`.")
    for name, nodes in divided(network, count).items():
        yield f"{name} = ["
        yield from (f"    {_toml(nodes[first : first + 10])[1:-1]}," for first in range(0, len(nodes), 10))
        yield "]"
    yield ""


def _estimate(network: Network, files: Mapping[str, str]) -> Iterator[str]:
    """A network without a demand gets one from whatever was counted, and failing that a guess."""
    counted = {key: files[key] for key in ("counts", "turns") if key in files}
    if not network.entries and "counts" not in files and (file := files.get("history") or files.get("measurements")):
        counted["counts"] = file
    if counted:
        yield "\n[estimate]"
        yield from _comment("Entries, trip ends and turn shares are fitted to these counts, hour by hour.")
        yield from (f"{key} = {_toml(file)}" for key, file in counted.items())
        yield "# begin = 25200  # the time of day at which a simulation starts; by default, that of the first count"
    elif not network.entries:
        yield "\n[estimate]"
        yield from _comment("Nothing was counted, so the demand is a guess: light traffic, mostly on the main roads.")
        yield f"total_vph = {round(sum(entry.flow_vph[0][1] for entry in guess(network).entries))}"
        yield '# counts = "counts.csv"  # in place of total_vph'


def _comment(*sentences: str) -> Iterable[str]:
    printable = ("".join(c if c.isprintable() else " " for c in sentence) for sentence in sentences)
    return (f"# {line}" for sentence in printable for line in textwrap.wrap(sentence, 110))


def _toml(value: object) -> str:
    """JSON's strings, numbers and lists are TOML's too, but for one character."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
