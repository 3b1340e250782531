"""The artificial city of Jungblut-Hessel and others: a district of 88 road sections, tiled."""

from collections.abc import Iterator
from itertools import product
from typing import Literal

from sim_core.errors import InputError
from sim_core.network import VEHICLE_SPACE_M, Entry, Link, Network, Node, Signal, Turn

_Point = tuple[int, int]

# Twenty crossings have 18 streets to the outside and 31 between them. Without five, there are 88 sections.
_COLUMNS, _ROWS = 5, 4
_MISSING = ({(0, 0), (1, 0)}, {(3, 0), (3, 1)}, {(0, 2), (1, 2)}, {(2, 2), (2, 3)}, {(3, 3), (4, 3)})
_LIT = ((1, 1), (3, 2))
_SIGNAL = Signal(phases_s=(27.0, 3.0, 27.0, 3.0))

# The paper gives 25 cars to a section, but no lanes. Three bring the clock close to the paper's.
_LANES = 3
_LENGTH_M = 25 * VEHICLE_SPACE_M / _LANES

_HEADINGS = ((1, 0), (0, 1), (-1, 0), (0, -1))  # Anticlockwise.
_DIRECTIONS: dict[int, Literal["straight", "left", "right"]] = {0: "straight", 1: "left", 3: "right"}


def city(side: int = 1, flow_vph: float = 300.0) -> Network:
    """`side` × `side` districts, each one's outputs joined to its neighbours' inputs: 88 × side² links.

    A district has two traffic lights, and priority to the right elsewhere. Every turn at a crossing is
    equally likely. Each link that comes in from outside the city gets `flow_vph`.
    """
    if side < 1:
        raise InputError(f"a city needs at least one district to a side, not {side}")
    arms: dict[_Point, dict[int, _Point]] = {}
    lit: set[_Point] = set()
    for column, row in product(range(side), repeat=2):
        # Neighbours share the points on their border.
        x0, y0 = column * (_COLUMNS + 1) + 1, row * (_ROWS + 1) + 1
        lit.update((x0 + x, y0 + y) for x, y in _LIT)
        for (x, y), (heading, (dx, dy)) in product(product(range(_COLUMNS), range(_ROWS)), enumerate(_HEADINGS)):
            if {(x, y), (x + dx, y + dy)} not in _MISSING:
                here, there = (x0 + x, y0 + y), (x0 + x + dx, y0 + y + dy)
                arms.setdefault(here, {})[heading] = there
                arms.setdefault(there, {})[(heading + 2) % 4] = here
    return Network(
        nodes=tuple(
            Node(
                id=_name(at),
                x_m=at[0] * _LENGTH_M,
                y_m=at[1] * _LENGTH_M,
                signal=_SIGNAL if at in lit else None,
            )
            for at in arms
        ),
        links=tuple(
            Link(id=_name(at, to), source=_name(at), target=_name(to), length_m=_LENGTH_M, lanes=_LANES)
            for at, ends in arms.items()
            for to in ends.values()
        ),
        turns=tuple(turn for at, ends in arms.items() for turn in _turns(at, ends, at in lit)),
        entries=tuple(
            Entry(link=_name(at, *ends.values()), flow_vph=((0, flow_vph),))
            for at, ends in arms.items()
            if len(ends) == 1
        ),
    )


def _turns(at: _Point, ends: dict[int, _Point], lit: bool) -> Iterator[Turn]:
    def movement(arm: int, onward: int) -> tuple[str, str]:
        return _name(ends[arm], at), _name(at, ends[onward])

    for arm, onward in product(ends, repeat=2):
        if arm == onward:
            continue
        direction = _DIRECTIONS[(onward - arm + 2) % 4]
        # At lights a left turn waits for the opposite arm. Elsewhere all but right turns wait for the right.
        rival, yields = ((arm + 2) % 4, direction == "left") if lit else ((arm + 1) % 4, direction != "right")
        source, target = movement(arm, onward)
        yield Turn(
            source=source,
            target=target,
            share=1 / (len(ends) - 1),
            direction=direction,
            lights=("rrgy" if arm % 2 else "gyrr") if lit else "",
            yields_to=tuple(movement(rival, to) for to in ends if yields and rival in ends and to != rival),
        )


def _name(*points: _Point) -> str:
    return ">".join(f"{x}.{y}" for x, y in points)
