"""SUMO, microscopic or mesoscopic, through libsumo."""

import shutil
from collections.abc import Iterable
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time
from xml.etree import ElementTree

import libsumo

from benchmarks.contenders import Outcome, peak_mb
from benchmarks.contenders.streets import route
from sim_core.formats.sumo.netconvert import netconvert
from sim_core.generators.grid import grid
from sim_core.network import Network

_Element = tuple[str, dict[str, object]]


def on_grid(size: int, duration_s: int, seed: int, *options: str) -> Outcome:
    network = grid(size)
    with TemporaryDirectory() as name:
        folder = Path(name)
        net, routes = _write_net(folder, network), _write_routes(folder, network, duration_s)
        return _run(folder, duration_s, seed, "-n", str(net), "-r", str(routes), *options)


def on_scenario(config: Path, duration_s: int, seed: int, *options: str) -> Outcome:
    """A scenario writes its outputs beside its inputs, so this runs a copy."""
    with TemporaryDirectory() as name:
        for file in config.parent.iterdir():
            shutil.copyfile(file, Path(name, file.name))
        return _run(Path(name), duration_s, seed, "-c", str(Path(name, config.name)), *options)


def _run(folder: Path, duration_s: int, seed: int, *options: str) -> Outcome:
    counts = folder / "counts.xml"
    quiet = ["--no-step-log", "--no-warnings", "--xml-validation=never"]
    libsumo.start(["sumo", *options, *quiet, f"--seed={seed}", f"--edgedata-output={counts}"])
    end_s = libsumo.simulation.getTime() + duration_s
    began = process_time()
    libsumo.simulationStep(end_s)
    cpu_s = process_time() - began
    libsumo.close()
    entered = {
        edge.attrib["id"]: float(edge.attrib["entered"]) + float(edge.attrib["departed"])
        for edge in ElementTree.parse(counts).iter("edge")
    }
    return Outcome(cpu_s, entered, peak_mb())


def _write_net(folder: Path, network: Network) -> Path:
    """With only the straight connections, netconvert makes the grid's own two-phase program."""
    nodes: list[_Element] = [
        ("node", {"id": n.id, "x": n.x_m, "y": n.y_m, "type": "traffic_light" if n.signal else "dead_end"})
        for n in network.nodes
    ]
    edges: list[_Element] = [
        ("edge", {"id": link.id, "from": link.source, "to": link.target, "speed": link.speed_kmh / 3.6})
        for link in network.links
    ]
    turns: list[_Element] = [("connection", {"from": turn.source, "to": turn.target}) for turn in network.turns]
    files = [
        f"--{kind}-files={_write(folder, f'{kind}s', elements)}"
        for kind, elements in (("node", nodes), ("edge", edges), ("connection", turns))
    ]
    signal = next(node.signal for node in network.nodes if node.signal)
    timing = [f"--tls.cycle.time={signal.cycle_s:.0f}", f"--tls.yellow.time={signal.phases_s[1]:.0f}"]
    return netconvert(folder, *files, *timing, "--no-turnarounds", purpose="the grid benchmark")


def _write_routes(folder: Path, network: Network, duration_s: int) -> Path:
    elements: list[_Element] = []
    for entry in network.entries:
        edges = " ".join(link.id for link in route(network, entry))
        poisson = {"period": f"exp({entry.rate_vph(0) / 3600})", "begin": 0, "end": duration_s}
        elements += [
            ("route", {"id": entry.link, "edges": edges}),
            ("flow", {"id": entry.link, "route": entry.link, "departSpeed": "max", **poisson}),
        ]
    return _write(folder, "routes", elements)


def _write(folder: Path, name: str, elements: Iterable[_Element]) -> Path:
    root, path = ElementTree.Element(name), folder / f"{name}.xml"
    for tag, attributes in elements:
        ElementTree.SubElement(root, tag, {key: str(value) for key, value in attributes.items()})
    ElementTree.ElementTree(root).write(path)
    return path
