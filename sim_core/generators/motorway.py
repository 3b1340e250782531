"""One carriageway of a motorway, without ramps or signals."""

from itertools import pairwise

from sim_core.network import Detector, Entry, Link, Network, Node, Turn

_SECTION_M = 600.0


def motorway(junctions: int = 10, flow_vph: float = 2400.0) -> Network:
    """Two lanes at 100 km/h, named like the corridor: nodes `x1` to `xN`, and links `eb0` to `ebN`.

    Every second link has a detector.
    """
    names = ["west", *(f"x{k}" for k in range(1, junctions + 1)), "east"]
    links = [
        Link(id=f"eb{k}", source=source, target=target, length_m=_SECTION_M, lanes=2, speed_kmh=100)
        for k, (source, target) in enumerate(pairwise(names))
    ]
    return Network(
        nodes=tuple(Node(id=name, x_m=k * _SECTION_M, y_m=0) for k, name in enumerate(names)),
        links=tuple(links),
        turns=tuple(Turn(source=a.id, target=b.id, share=1) for a, b in pairwise(links)),
        entries=(Entry(link="eb0", flow_vph=((0, flow_vph),)),),
        detectors=tuple(Detector(id=link.id, link=link.id) for link in links[::2]),
    )
