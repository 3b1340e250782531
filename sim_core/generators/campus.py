"""A campus with one bottleneck, after the evacuation in Fujimoto's slides. The layout is invented."""

from itertools import pairwise, product

from sim_core.junctions import complete
from sim_core.network import Detector, Entry, Link, Network, Node, Signal

_BLOCK_M = 250.0
_SPEED_KMH = 45.0

Place = tuple[int, int]
"""Blocks east and north of the south-west crossing."""

_CROSSINGS = list(product(range(3), range(3)))
# Where each car park lies, and the crossing that it opens onto.
_CAR_PARKS: dict[str, tuple[Place, Place]] = {
    "A": ((-1, 1), (0, 1)),
    "B": ((-1, 2), (0, 2)),
    "C": ((0, 3), (0, 2)),
    "D": ((1, 3), (1, 2)),
    "E": ((2, 3), (2, 2)),
    "F": ((3, 2), (2, 2)),
    "G": ((3, 0), (2, 0)),
    "H": ((2, -1), (2, 0)),
    "I": ((1, -1), (1, 0)),
    "J": ((0, -1), (0, 0)),
}
_AVENUE: list[Place] = [(-1, 1), (0, 1), (1, 1), (2, 1)]
_RAMP, _TOWN = (4, 1), (5, 1)
_AVENUE_SIGNAL = Signal(phases_s=(54, 4, 28, 4))
"""The avenue and the overpass have the first green, which lets about 1,100 veh/h through a lane."""

# At each crossing, drivers choose among the ways on in proportion to these.
_APPEAL_OF_AVENUE = 30.0
_APPEAL_OF_EXIT = 1.5
_APPEAL_OF_STREET = 1.0


def campus(flow_vph: float = 100.0) -> Network:
    """Nine signalised crossings, which ten car parks feed through the measured links `A` to `J`.

    From `A`, a two-lane avenue runs east to the one-lane `overpass`, which ends at a signal and leads to
    `town`. Most of A's traffic goes that way. The other ways out, `exit-B` to `exit-J`, pass the car parks.
    """
    avenue = [_link(a, b, "A" if a == _AVENUE[0] else "", lanes=2) for a, b in pairwise(_AVENUE)]
    avenue += [_link(_AVENUE[-1], _RAMP, "overpass"), _link(_RAMP, _TOWN, "town")]
    entries = [_link(park, crossing, name) for name, (park, crossing) in _CAR_PARKS.items() if name != "A"]
    exits = [_link(crossing, park, f"exit-{name}") for name, (park, crossing) in _CAR_PARKS.items() if name != "A"]
    streets = [
        _link(a, b)
        for a, b in product(_CROSSINGS, _CROSSINGS)
        if _blocks(a, b) == 1 and (a, b) not in pairwise(_AVENUE)
    ]
    places = [*_CROSSINGS, _RAMP, _TOWN, *(park for park, _ in _CAR_PARKS.values())]
    bare = Network(
        nodes=tuple(Node(id=_name(place), x_m=place[0] * _BLOCK_M, y_m=place[1] * _BLOCK_M) for place in places),
        links=(*avenue, *entries, *streets, *exits),
        entries=tuple(Entry(link=name, flow_vph=((0, flow_vph),)) for name in _CAR_PARKS),
        detectors=tuple(Detector(id=name, link=name) for name in _CAR_PARKS),
    )
    network = complete(bare, signalised=map(_name, [*_CROSSINGS, _RAMP]))
    groups = (avenue, _APPEAL_OF_AVENUE), (exits, _APPEAL_OF_EXIT), (streets, _APPEAL_OF_STREET)
    appeal = {link.id: weight for links, weight in groups for link in links}
    turns = [
        turn.model_copy(update={"share": appeal[turn.target] / sum(appeal[other.target] for other in choice)})
        for choice in network.turns_from.values()
        for turn in choice
    ]
    timed = {_name(place) for place in (*_AVENUE[1:], _RAMP)}
    nodes = [n.model_copy(update={"signal": _AVENUE_SIGNAL}) if n.id in timed else n for n in network.nodes]
    return network.replace(nodes=tuple(nodes), turns=tuple(turns), notes=())


def _link(source: Place, target: Place, name: str = "", lanes: int = 1) -> Link:
    return Link(
        id=name or f"{_name(source)}-{_name(target)}",
        source=_name(source),
        target=_name(target),
        length_m=_blocks(source, target) * _BLOCK_M,
        lanes=lanes,
        speed_kmh=_SPEED_KMH,
    )


def _blocks(a: Place, b: Place) -> int:
    return abs(a[0] - b[0]) + abs(a[1] - b[1])


def _name(place: Place) -> str:
    """A square as on a street map, from `a1` in the south-west."""
    return f"{'abcdefg'[place[0] + 1]}{place[1] + 2}"
