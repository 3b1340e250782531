"""Small networks, and ways to drive an engine over them, for the engine tests."""

from itertools import pairwise

import numpy as np

from sim_core.engines.base import Controls, Inputs, Tally
from sim_core.network import Link, Network, Node, Turn

ENGINES = ["ca", "san", "queue", "micro"]
"""Those that are held to the whole contract."""


def road(*lengths_m, signal=None, lights="", **link_fields):
    """Links `l0`, `l1`, ... in a row, between nodes `n0`, `n1`, ... A signal stands at the end of `l0`."""
    nodes = [
        Node(id=f"n{i}", x_m=sum(lengths_m[:i]), y_m=0, signal=signal if i == 1 else None)
        for i in range(len(lengths_m) + 1)
    ]
    links = [
        Link(id=f"l{i}", source=f"n{i}", target=f"n{i + 1}", length_m=length_m, **link_fields)
        for i, length_m in enumerate(lengths_m)
    ]
    turns = [Turn(source=a.id, target=b.id, share=1, lights=lights if a.id == "l0" else "") for a, b in pairwise(links)]
    return Network(nodes=nodes, links=links, turns=turns)


def junction(ins, outs, turns, signal=None, **link_fields):
    """Links of 300 m with the given ids, into and out of the node `x`."""
    ends = [(name, name, "x") for name in ins] + [(name, "x", name) for name in outs]
    return Network(
        nodes=[Node(id="x", x_m=0, y_m=0, signal=signal), *(Node(id=n, x_m=0, y_m=0) for n, _, _ in ends)],
        links=[Link(id=name, source=a, target=b, length_m=300, **link_fields) for name, a, b in ends],
        turns=turns,
    )


def per_link(area, values, default=0.0):
    return np.array([values.get(link.id, default) for link in area.links], float)


def inputs(area, inflow=None, divert=None, limit=None, **controls):
    """Inputs from dictionaries by link id, and the fields of `Controls`."""
    flows = per_link(area, inflow or {}), per_link(area, divert or {}), per_link(area, limit or {}, np.inf)
    return Inputs(*flows).under(Controls(**controls))


def run(engine, seconds, **changes):
    """Advance by so many seconds, and return the tally."""
    engine.advance(engine.time_s + seconds, inputs(engine.area, **changes))
    return engine.observe()


def speed_kmh(tally):
    """Each link's space-mean speed over all replications."""
    return 3.6 * tally.vehicle_metres.sum(0) / tally.vehicle_seconds.sum(0)


def assert_identical(first, second):
    for field, a, b in zip(Tally._fields, first, second, strict=True):
        np.testing.assert_array_equal(a, b, err_msg=field)
