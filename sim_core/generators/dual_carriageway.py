"""A straight motorway with traffic both ways, and no ramps."""

from itertools import pairwise

from sim_core.network import Entry, Link, Network, Node, Turn

MILE_M = 1609.344
_FROM_MEDIAN_M = 10.0


def dual_carriageway(miles: int = 6, flow_vph: float = 6000.0) -> Network:
    """Four lanes each way at 105 km/h, in links of a mile, with one more mile at either end.

    Eastbound they are `eb0` to `eb<miles + 1>`, so the stretch runs from the start of `eb1` to that of the last.
    Westbound they are named alike, from the east.
    """
    nodes = [Node(id=f"x{k}", x_m=k * MILE_M, y_m=0) for k in range(miles + 3)]
    links, turns = [], []
    for heading, path, y_m in (("eb", nodes, -_FROM_MEDIAN_M), ("wb", nodes[::-1], _FROM_MEDIAN_M)):
        carriageway = [
            Link(
                id=f"{heading}{k}",
                source=source.id,
                target=target.id,
                length_m=MILE_M,
                lanes=4,
                speed_kmh=105,
                shape_m=((source.x_m, y_m), (target.x_m, y_m)),
            )
            for k, (source, target) in enumerate(pairwise(path))
        ]
        links += carriageway
        turns += [Turn(source=a.id, target=b.id, share=1) for a, b in pairwise(carriageway)]
    return Network(
        nodes=tuple(nodes),
        links=tuple(links),
        turns=tuple(turns),
        entries=tuple(Entry(link=link, flow_vph=((0, flow_vph),)) for link in ("eb0", "wb0")),
    )
