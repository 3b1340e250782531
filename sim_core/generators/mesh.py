"""The square mesh of two-way streets and traffic lights in Galluscio, Douglass, Malloy and Turner."""

from itertools import product

from sim_core.errors import InputError
from sim_core.network import Entry, Link, Network, Node, Signal, Turn

_Point = tuple[int, ...]

# Anticlockwise from east, so that the next heading is a left turn.
_HEADINGS = (("e", 1, 0), ("n", 0, 1), ("w", -1, 0), ("s", 0, -1))


def mesh(
    side: int = 4,
    flow_vph: float = 400.0,
    *,
    turn_share: float = 0.1,
    lanes: int = 1,
    spacing_m: float = 300.0,
    green_s: float = 27.0,
    yellow_s: float = 3.0,
) -> Network:
    """`side` × `side` lights, with a source of `flow_vph` and a sink at both ends of every street.

    Node `3_5` is the light in column 3 and row 5, counted from 1 in the south-west, and link `3_5e`
    leaves it eastwards. At each light `turn_share` of the cars turn, half of them to each side. All lights
    switch together, and left turns give way to oncoming cars.
    """
    if side < 1:
        raise InputError(f"a mesh needs a side of at least one light, not {side}")
    if not 0 <= turn_share <= 1:
        raise InputError(f"the turn share of a mesh must be from 0 to 1, not {turn_share:g}")
    signal = Signal(phases_s=(green_s, yellow_s) * 2)
    lights = list(product(range(1, side + 1), repeat=2))
    lit = set(lights)
    streets = [
        (start, heading)
        for start, heading in product(product(range(side + 2), repeat=2), range(4))
        if start in lit or _step(start, heading) in lit
    ]
    return Network(
        nodes=tuple(
            Node(
                id=_node(at),
                x_m=at[0] * spacing_m,
                y_m=at[1] * spacing_m,
                signal=signal if at in lit else None,
            )
            for at in dict.fromkeys(start for start, _ in streets)
        ),
        links=tuple(
            Link(
                id=_link(start, heading),
                source=_node(start),
                target=_node(_step(start, heading)),
                length_m=spacing_m,
                lanes=lanes,
            )
            for start, heading in streets
        ),
        turns=tuple(
            turn for at, heading in product(lights, range(4)) for turn in _turns(at, heading, turn_share, lanes)
        ),
        entries=tuple(
            Entry(link=_link(start, heading), flow_vph=((0, flow_vph),))
            for start, heading in streets
            if start not in lit
        ),
    )


def _turns(at: _Point, heading: int, turn_share: float, lanes: int) -> list[Turn]:
    """The ways on for cars that reach a light with this heading."""
    left, back, right = ((heading + quarters) % 4 for quarters in (1, 2, 3))
    source, oncoming = _link(_step(at, back), heading), _link(_step(at, heading), back)
    lights = "rrGy" if heading % 2 else "Gyrr"
    turns = [
        Turn(source=source, target=_link(at, heading), share=1 - turn_share, lights=lights),
        Turn(
            source=source,
            target=_link(at, right),
            share=turn_share / 2,
            direction="right",
            lanes=(0,),
            lights=lights,
        ),
        Turn(
            source=source,
            target=_link(at, left),
            share=turn_share / 2,
            direction="left",
            lanes=(lanes - 1,),
            lights=lights.lower(),
            yields_to=((oncoming, _link(at, back)), (oncoming, _link(at, left))),
        ),
    ]
    return [turn for turn in turns if turn.share > 0]


def _step(at: _Point, heading: int) -> _Point:
    _, east, north = _HEADINGS[heading]
    return at[0] + east, at[1] + north


def _node(at: _Point) -> str:
    return f"{at[0]}_{at[1]}"


def _link(start: _Point, heading: int) -> str:
    return _node(start) + _HEADINGS[heading][0]
