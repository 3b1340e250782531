"""Networks whose links are named by their two ends, such as a road with a way round its middle."""

import math

from sim_core.network import Entry, Link, Network, Node, Turn


def roads(places, shares, flow_vph=600, lanes=1, **fields):
    """`shares` are by turn, such as "ab bc". Traffic enters at the first link."""
    turns = [Turn(source=pair[:2], target=pair[3:], share=share) for pair, share in shares.items()]
    names = dict.fromkeys(name for pair in shares for name in pair.split())
    return Network(
        nodes=[Node(id=name, x_m=x, y_m=y) for name, (x, y) in places.items()],
        links=[
            Link(id=a + b, source=a, target=b, length_m=math.dist(places[a], places[b]), lanes=lanes) for a, b in names
        ],
        turns=turns,
        entries=[Entry(link=next(iter(names)), flow_vph=[(0, flow_vph)])],
        **fields,
    )


def bypass(**fields):
    """All traffic takes `ab`, `bc` and `cd`. Nobody takes the longer way by `bu` and `uc`."""
    places = {"a": (0, 0), "b": (400, 0), "c": (800, 0), "d": (1200, 0), "u": (600, 300)}
    return roads(places, {"ab bc": 1, "bc cd": 1, "ab bu": 0, "bu uc": 1, "uc cd": 1}, **fields)
