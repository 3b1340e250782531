"""A network with two ways from `b` to `c`, and SUMO itself as the judge of what a scenario on it means.

`ab` and `sb` lead to `b`. From there `bc` is quick, and `bu` with `uc` is slow. `cd` and `cx` lead out of `c`.
"""

import subprocess
from collections import Counter
from xml.etree import ElementTree

from sim_core.formats.sumo.netconvert import netconvert, sumo_home

NODES = {"a": (0, 0), "s": (200, -200), "b": (200, 0), "u": (300, 200), "c": (400, 0), "d": (600, 0), "x": (400, -200)}
EDGES = ("ab", "sb", "bc", "bu", "uc", "cd", "cx")


def build(folder):
    nodes = "".join(f'<node id="{name}" x="{x}" y="{y}" type="unregulated"/>' for name, (x, y) in NODES.items())
    edges = "".join(f'<edge id="{e}" from="{e[0]}" to="{e[1]}" numLanes="2" speed="25"/>' for e in EDGES)
    (folder / "n.xml").write_text(f"<nodes>{nodes}</nodes>")
    (folder / "e.xml").write_text(f"<edges>{edges}</edges>")
    return netconvert(folder, "-n", "n.xml", "-e", "e.xml", purpose="A test").read_text()


def ask_sumo(config, seed=0):
    """How many vehicles depart on each edge, and how many drive on it."""
    routes = config.with_name("driven.xml")
    options = ["--vehroute-output", routes, "--vehroute-output.write-unfinished", "--vehroute-output.last-route"]
    command = [
        sumo_home("A test") / "bin/sumo",
        "-c",
        config,
        "--seed",
        str(seed),
        "-X",
        "never",
        "--no-step-log",
        *options,
    ]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    departed, driven = Counter(), Counter()
    for vehicle in ElementTree.parse(routes).iter("vehicle"):
        edges = vehicle.find("route").get("edges").split()
        edges = edges[int(vehicle.get("departEdge", 0)) : int(vehicle.get("arrivalEdge", len(edges))) + 1]
        if vehicle.get("type") != "bike":
            departed[edges[0]] += 1
            driven.update(edges)
    return departed, driven
