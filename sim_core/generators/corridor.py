"""The signalised two-way corridor of Fujimoto's slides."""

from sim_core.network import Detector, Entry, Link, Network, Node, Signal, Turn

_SPACING_M = 400.0
_SIDE_STREET_M = 200.0
_SPEED_KMH = 54.0
_BAY_M = 60.0

# Main street ahead, main street left, side street ahead, side street left; a yellow after each.
_PHASES_S = (56.0, 4.0, 10.0, 4.0, 28.0, 4.0, 10.0, 4.0)
_MAIN_LIGHTS = ("Gyrrrrrr", "rrGyrrrr")
_SIDE_LIGHTS = ("rrrrGyrr", "rrrrrrGy")


def corridor(crossings: int = 10, flow_vph: float = 100.0) -> Network:
    """Crossings `x1` (west) to `xN`, with links `eb0` to `ebN` eastbound and `wb0` to `wbN` westbound.

    At crossing k, `sb<k>-in` and `nb<k>-in` come from the side streets, and `sb<k>-out` and `nb<k>-out`
    lead into them. Detectors stand on both main entries and half way.
    """
    street = ["west", *(f"x{k}" for k in range(1, crossings + 1)), "east"]
    nodes = [Node(id="west", x_m=0, y_m=0), Node(id="east", x_m=(crossings + 1) * _SPACING_M, y_m=0)]
    links = [
        _link(f"{heading}{k}", path[k], path[k + 1], _SPACING_M, approach=k < crossings)
        for heading, path in (("eb", street), ("wb", street[::-1]))
        for k in range(crossings + 1)
    ]
    turns: list[Turn] = []
    entries = ["eb0", "wb0"]
    for k in range(1, crossings + 1):
        here, north, south, x_m = f"x{k}", f"north{k}", f"south{k}", k * _SPACING_M
        nodes += [
            Node(id=here, x_m=x_m, y_m=0, signal=Signal(phases_s=_PHASES_S)),
            Node(id=north, x_m=x_m, y_m=_SIDE_STREET_M),
            Node(id=south, x_m=x_m, y_m=-_SIDE_STREET_M),
        ]
        for heading, origin, destination in (("sb", north, south), ("nb", south, north)):
            links += [
                _link(f"{heading}{k}-in", origin, here, _SIDE_STREET_M, approach=True),
                _link(f"{heading}{k}-out", here, destination, _SIDE_STREET_M, approach=False),
            ]
            entries.append(f"{heading}{k}-in")
        # Headings in anticlockwise order, so that the next one is a left turn.
        approaches = [f"eb{k - 1}", f"nb{k}-in", f"wb{crossings - k}", f"sb{k}-in"]
        exits = [f"eb{k}", f"nb{k}-out", f"wb{crossings - k + 1}", f"sb{k}-out"]
        for i, source in enumerate(approaches):
            ahead, left = _SIDE_LIGHTS if i % 2 else _MAIN_LIGHTS
            to_left, to_right = exits[(i + 1) % 4], exits[i - 1]
            turns += [
                Turn(source=source, target=exits[i], share=0.95, lights=ahead),
                Turn(source=source, target=to_left, share=0.02, direction="left", lanes=(2,), lights=left),
                Turn(source=source, target=to_right, share=0.03, direction="right", lanes=(0,), lights=ahead),
            ]
    measured = dict.fromkeys(f"{heading}{k}" for heading in ("eb", "wb") for k in (0, crossings // 2))
    return Network(
        nodes=tuple(nodes),
        links=tuple(links),
        turns=tuple(turns),
        entries=tuple(Entry(link=link, flow_vph=((0, flow_vph),)) for link in entries),
        detectors=tuple(Detector(id=link, link=link) for link in measured),
    )


def _link(name: str, source: str, target: str, length_m: float, *, approach: bool) -> Link:
    bay_m = _BAY_M if approach else 0.0
    return Link(id=name, source=source, target=target, length_m=length_m, lanes=2, speed_kmh=_SPEED_KMH, bay_m=bay_m)
