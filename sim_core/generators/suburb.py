"""A motorway with ramps and, beside it, a street with signals: one place for each way of steering."""

import math

from sim_core.network import Detector, Entry, Link, Network, Node, Signal, Turn

_MOTORWAY = {"m0": 0, "m1": 2500, "m2": 3750, "m3": 4000, "m4": 4600, "m5": 5200}
_RAMPS = {"exit": (4100, -350), "town": (1200, -700), "gate": (3300, -500), "meter": (3750, -150)}
_TUNNEL_VPH = 2000.0
_EXIT_SHARE = 0.44

_STREET_Y_M = -1500.0
_CROSSINGS_X_M = (2200.0, 2600.0, 3000.0)
_SIGNAL = Signal(phases_s=(26.0, 4.0, 26.0, 4.0))
_MAIN_LIGHTS, _SIDE_LIGHTS = "Gyrr", "rrGy"


def suburb() -> Network:
    """The two parts share no traffic, so each can be judged by itself.

    The motorway is `mw0` to `mw4`. Nearly half leave by `off` after `mw1`. `feeder`, `ramp` and `slip` bring traffic
    that zips in after `mw2`, just before a narrow tunnel, `mw3`. A queue from the tunnel soon blocks the exit.

    The street is `eb0` to `eb3` and `wb0` to `wb3`, over the signals `x1` to `x3`. `sb<k>-in` crosses it at each.
    """
    places: dict[str, tuple[float, float]] = {name: (x_m, 0.0) for name, x_m in _MOTORWAY.items()} | dict(_RAMPS)
    street = ["west", "x1", "x2", "x3", "east"]
    places |= {name: (x_m, _STREET_Y_M) for name, x_m in zip(street, (200, *_CROSSINGS_X_M, 3600), strict=True)}
    for k, x_m in enumerate(_CROSSINGS_X_M, 1):
        places |= {f"north{k}": (x_m, _STREET_Y_M + 400), f"south{k}": (x_m, _STREET_Y_M - 400)}

    def link(name: str, source: str, target: str, lanes: int = 1, speed_kmh: float = 50.0) -> Link:
        length_m = round(math.dist(places[source], places[target]))
        capacity_vph = _TUNNEL_VPH if name == "mw3" else None
        ends = {"source": source, "target": target}
        return Link(id=name, **ends, length_m=length_m, lanes=lanes, speed_kmh=speed_kmh, capacity_vph=capacity_vph)

    links = [link(f"mw{k}", f"m{k}", f"m{k + 1}", 2, 100) for k in range(5)]
    links += [link("off", "m2", "exit", 1, 80), link("feeder", "town", "gate", 2), link("ramp", "gate", "meter", 2)]
    links.append(link("slip", "meter", "m3", 2, 80))
    turns = [
        *(
            Turn(source=a, target=b, share=1)
            for a, b in (("mw0", "mw1"), ("mw3", "mw4"), ("feeder", "ramp"), ("ramp", "slip"))
        ),
        Turn(source="mw1", target="mw2", share=1 - _EXIT_SHARE),
        Turn(source="mw1", target="off", share=_EXIT_SHARE, direction="right", lanes=(0,)),
        *(Turn(source=source, target="mw3", share=1, rule="zip") for source in ("mw2", "slip")),
    ]
    flows_vph = {"mw0": 2700, "feeder": 250, "eb0": 500, "wb0": 400}
    for heading, path in (("eb", street), ("wb", street[::-1])):
        links += [link(f"{heading}{k}", path[k], path[k + 1]) for k in range(4)]
        turns += [
            Turn(source=f"{heading}{k}", target=f"{heading}{k + 1}", share=1, lights=_MAIN_LIGHTS) for k in range(3)
        ]
    for k in range(1, 4):
        links += [link(f"sb{k}-in", f"north{k}", f"x{k}"), link(f"sb{k}-out", f"x{k}", f"south{k}")]
        turns.append(Turn(source=f"sb{k}-in", target=f"sb{k}-out", share=1, lights=_SIDE_LIGHTS))
        flows_vph[f"sb{k}-in"] = 300
    return Network(
        nodes=tuple(
            Node(id=name, x_m=x_m, y_m=y_m, signal=_SIGNAL if name.startswith("x") else None)
            for name, (x_m, y_m) in places.items()
        ),
        links=tuple(links),
        turns=tuple(turns),
        entries=tuple(Entry(link=name, flow_vph=((0, flow_vph),)) for name, flow_vph in flows_vph.items()),
        detectors=tuple(Detector(id=name, link=name) for name in flows_vph),
    )
