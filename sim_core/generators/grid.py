"""A square grid of signalised streets, on which all traffic goes straight through."""

from itertools import pairwise

from sim_core.network import Entry, Link, Network, Node, Signal, Turn

_SPACING_M = 300.0
_SPEED_KMH = 50.0

# East and west, then north and south; a yellow after each.
_SIGNAL = Signal(phases_s=(27.0, 3.0, 27.0, 3.0))
_ROW_LIGHTS, _COLUMN_LIGHTS = "Gyrr", "rrGy"


def grid(size: int = 24, flow_vph: float = 400.0) -> Network:
    """`size` rows and columns of two-way streets with one lane each way, and an entry at both ends of each.

    Node `<column>.<row>` is a crossing if both numbers are from 1 to `size`. Row r has the links `eb<r>.0`
    (entry) to `eb<r>.<size>` (exit), and likewise `wb`. Column c has `nb<c>.<k>` and `sb<c>.<k>`.
    """
    inner, whole = range(1, size + 1), range(size + 2)
    nodes = {
        (x, y): Node(
            id=f"{x}.{y}",
            x_m=x * _SPACING_M,
            y_m=y * _SPACING_M,
            signal=_SIGNAL if x in inner and y in inner else None,
        )
        for x in whole
        for y in whole
        if x in inner or y in inner
    }
    links: list[Link] = []
    turns: list[Turn] = []
    entries: list[Entry] = []
    for k in inner:
        row, column = [nodes[x, k].id for x in whole], [nodes[k, y].id for y in whole]
        for heading, path, lights in (
            ("eb", row, _ROW_LIGHTS),
            ("wb", row[::-1], _ROW_LIGHTS),
            ("nb", column, _COLUMN_LIGHTS),
            ("sb", column[::-1], _COLUMN_LIGHTS),
        ):
            street = [
                Link(id=f"{heading}{k}.{i}", source=a, target=b, length_m=_SPACING_M, speed_kmh=_SPEED_KMH)
                for i, (a, b) in enumerate(pairwise(path))
            ]
            links += street
            turns += [Turn(source=a.id, target=b.id, share=1, lights=lights) for a, b in pairwise(street)]
            entries.append(Entry(link=street[0].id, flow_vph=((0, flow_vph),)))
    return Network(nodes=tuple(nodes.values()), links=tuple(links), turns=tuple(turns), entries=tuple(entries))
