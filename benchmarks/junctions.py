"""Single junctions beside SUMO, one cause of delay at a time: `python -m benchmarks.junctions`.

Each case is a crossing with the arms w, e, n and s. It gives the flow that gets through from the arm under test, and
the delay there. A demand of 3,000 veh/h is more than a lane takes, so the flow is then a capacity.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.judge import Links, in_engine, in_sumo
from sim_core.formats.sumo import read_sumo
from sim_core.formats.sumo.netconvert import netconvert
from sim_core.network import Network

_ARMS = {"w": (-1, 0), "e": (1, 0), "n": (0, 1), "s": (0, -1)}
_ARM_M = 300


@dataclass(frozen=True)
class Case:
    kind: str
    """SUMO's type of junction. The main road runs from west to east."""
    flows_vph: dict[str, float]
    """By the arms from and to. The first is from the arm under test."""
    lanes: int = 1
    vehicle: str = ""
    """Attributes of SUMO's vehicle type."""
    speed_kmh: float = 50


CASES = {
    "open road": Case("priority", {"we": 600}),
    "entry, saturated": Case("priority", {"we": 3000}),
    "signal": Case("traffic_light", {"we": 600}),
    "signal, saturated": Case("traffic_light", {"we": 3000}),
    "signal, 30 km/h": Case("traffic_light", {"we": 3000}, speed_kmh=30),
    "signal, right turn": Case("traffic_light", {"ws": 3000}),
    "signal, left turn": Case("traffic_light", {"wn": 3000}),
    "signal, lorries": Case("traffic_light", {"we": 3000}, vehicle='vClass="truck"'),
    "signal, no dawdling": Case("traffic_light", {"we": 3000}, vehicle='sigma="0" speedDev="0"'),
    "opposed left, light": Case("traffic_light", {"wn": 3000, "ew": 200}),
    "opposed left, heavy": Case("traffic_light", {"wn": 3000, "ew": 600}),
    "turner blocks a lane": Case("traffic_light", {"we": 1500, "wn": 500, "ew": 400}),
    "two lanes": Case("traffic_light", {"we": 1200}, lanes=2),
    "two lanes, one turner": Case("traffic_light", {"we": 900, "wn": 150, "ew": 900}, lanes=2),
    "three lanes, many turn": Case("traffic_light", {"we": 1100, "ws": 600}, lanes=3),
    "give way, no traffic": Case("priority", {"sn": 3000}),
    "give way, light": Case("priority", {"sn": 300, "we": 300}),
    "cross 300": Case("priority", {"sn": 3000, "we": 300}),
    "cross 900": Case("priority", {"sn": 3000, "we": 900}),
    "join 300": Case("priority", {"se": 3000, "we": 300}),
    "join 900": Case("priority", {"se": 3000, "we": 900}),
    "left off the main road": Case("priority", {"wn": 3000, "ew": 600}),
    "left onto the main road": Case("priority", {"sw": 3000, "we": 400, "ew": 400}),
    "left onto four lanes": Case("priority", {"sw": 3000, "we": 500, "ew": 500}, lanes=2),
    "stop sign": Case("priority_stop", {"sn": 3000, "we": 300}),
    "all-way stop": Case("allway_stop", {"sn": 3000, "we": 3000, "ew": 3000, "ns": 3000}),
    "all-way stop, light": Case("allway_stop", {"sn": 200, "we": 200, "ew": 200, "ns": 200}),
    "right before left": Case("right_before_left", {"sn": 250, "we": 250, "ew": 250, "ns": 250}),
    "zip": Case("zipper", {"se": 3000, "we": 3000}),
    "zip, light": Case("zipper", {"se": 500, "we": 500}),
}


def write_case(case: Case, folder: Path) -> Path:
    nodes = "".join(f'<node id="{arm}" x="{x * _ARM_M}" y="{y * _ARM_M}"/>' for arm, (x, y) in _ARMS.items())
    used = {f"{pair[0]}x" for pair in case.flows_vph} | {f"x{pair[1]}" for pair in case.flows_vph}
    edges = "".join(
        f'<edge id="{a}{b}" from="{a}" to="{b}" numLanes="{case.lanes}" speed="{case.speed_kmh / 3.6}"'
        f' priority="{1 + (arm in "we")}"/>'
        for arm in _ARMS
        for a, b in ((arm, "x"), ("x", arm))
        if case.kind != "zipper" or a + b in used
    )
    flows = "".join(
        f'<flow id="{pair}" type="car" from="{pair[0]}x" to="x{pair[1]}" end="7200" period="exp({vph / 3600})"/>'
        for pair, vph in case.flows_vph.items()
    )
    files = {
        "nodes.xml": f'<nodes><node id="x" x="0" y="0" type="{case.kind}"/>{nodes}</nodes>',
        "edges.xml": f"<edges>{edges}</edges>",
        "routes.xml": f'<routes><vType id="car" {case.vehicle}/>{flows}</routes>',
        "case.sumocfg": '<configuration><net-file value="net.xml"/><route-files value="routes.xml"/></configuration>',
    }
    for name, text in files.items():
        (folder / name).write_text(text)
    netconvert(folder, "-n", "nodes.xml", "-e", "edges.xml", "--no-turnarounds", purpose="The benchmark")
    return folder / "case.sumocfg"


def measure(case: Case, network: Network, links: Links, duration_s: int) -> tuple[float, float]:
    """The flow in veh/h from the arm under test, and the delay of a vehicle on it."""
    arm = list(network.link).index(f"{next(iter(case.flows_vph))[0]}x")
    vehicles = links.vehicles[:, arm].mean()
    return vehicles * 3600 / duration_s, links.delay_s[:, arm].mean() / vehicles


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.junctions", description=__doc__)
    parser.add_argument("--engines", nargs="+", default=["micro", "ca", "queue", "san"])
    parser.add_argument("--duration", type=int, default=3600)
    parser.add_argument("--runs", type=int, default=2, help="of SUMO. Each engine makes four times as many")
    options = parser.parse_args()
    print(f"{'veh/h, and seconds of delay':28}" + "".join(f"{name:>14}" for name in ("sumo", *options.engines)))
    for name, case in CASES.items():
        with TemporaryDirectory() as folder:
            config = write_case(case, Path(folder))
            network = read_sumo(config)
            results = [in_sumo(config, network, options.duration, options.runs)]
        results += [in_engine(network, engine, options.duration, 4 * options.runs) for engine in options.engines]
        figures = (measure(case, network, links, options.duration) for links in results)
        print(f"{name:28}" + "".join(f"{vph:8.0f}{delay_s:6.1f}" for vph, delay_s in figures), flush=True)


if __name__ == "__main__":
    main()
