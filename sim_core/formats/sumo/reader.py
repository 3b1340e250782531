"""Puts the files of a SUMO scenario together as one network."""

from pathlib import Path

from pydantic import ValidationError

from sim_core.errors import InputError
from sim_core.formats.sumo.config import Config, read_all, read_config
from sim_core.formats.sumo.demand import Demand
from sim_core.formats.sumo.elements import Notes
from sim_core.formats.sumo.loops import LOOP_TAGS, read_loops
from sim_core.formats.sumo.roads import Roads
from sim_core.formats.sumo.signals import Programs
from sim_core.junctions import default_shares
from sim_core.network import Entry, Network, Node, Signal, Turn


def read_sumo(path: str | Path) -> Network:
    """Read a `.sumocfg` with the files that it names, or a `.net.xml`. Any of them may be gzipped.

    Edges, junctions and loops keep their ids. `Network.notes` says what was ignored or assumed.
    """
    try:
        return _read(read_config(Path(path)))
    except ValidationError as error:
        raise InputError(f"{path}: {error.errors()[0]['msg'].removeprefix('Value error, ')}") from None


def _read(config: Config) -> Network:
    notes = Notes()
    roads = Roads(config.net, notes)
    demand = Demand(roads, config.begin_s, config.scale, notes)
    logics, loops = list(roads.programs), []
    for element in read_all([*config.additional, *config.routes]):
        if element.tag == "tlLogic":
            logics.append(element)
        elif element.tag in LOOP_TAGS:
            loops.append(element)
        elif not demand.add(element):
            notes[f"<{element.tag}> elements, ignored"] += 1
    turns, signals = _turns(roads, Programs(logics, config.begin_s, notes), demand.shares(), notes)
    detectors, uncovered = read_loops(loops, roads, notes)
    used = {end for link in roads.links.values() for end in (link.source, link.target)}
    nodes = [
        Node(id=name, x_m=junction.number("x"), y_m=junction.number("y"), signal=signals.get(name))
        for junction in roads.junctions
        if (name := junction.text("id")) in used
    ]
    entries = demand.entries()
    return Network(
        nodes=tuple(nodes),
        links=tuple(roads.links.values()),
        turns=tuple(turns),
        entries=tuple(entries),
        detectors=tuple(detectors),
        notes=(*_demand_notes(entries, config.begin_s), *notes.sentences(), *uncovered),
    )


def _turns(
    roads: Roads, programs: Programs, counted: dict[str, dict[str, float]], notes: Notes
) -> tuple[list[Turn], dict[str, Signal]]:
    """Every turn, and the signal of each node that has one."""
    turns = []
    signals: dict[str, Signal] = {}
    for link in roads.links.values():
        shares = counted[link.id] if link.id in counted else _assumed_shares(roads, link.id, notes)
        for target, movement in roads.movements[link.id].items():
            lights = ""
            if control := programs.control(movement):
                signals[link.target], lights = control
            turns.append(
                Turn(
                    source=link.id,
                    target=target,
                    share=shares.get(target, 0),
                    direction=movement.direction,
                    lanes=tuple(sorted(movement.lanes)),
                    lights=lights,
                    yields_to=tuple(movement.yields_to),
                )
            )
    return turns, signals


def _assumed_shares(roads: Roads, link: str, notes: Notes) -> dict[str, float]:
    """Shares among the turns open to cars. None turns back, or no car would ever leave at the map's edge."""
    movements = roads.movements[link]
    targets = list(roads.onward(link, "passenger")) or list(movements)
    targets = [target for target in targets if movements[target].direction != "back"]
    notes["Links that no route uses, assumed to favour going straight on and bigger roads"] += len(targets) > 1
    shares = default_shares([(movements[target].direction, roads.links[target]) for target in targets])
    return dict(zip(targets, shares, strict=True))


def _demand_notes(entries: list[Entry], begin_s: float) -> list[str]:
    shifted = [f"Time 0 is the configuration's begin, {begin_s:g} s."] if begin_s else []
    if not entries:
        return [
            *shifted,
            "There is no demand: traffic comes only from the entries and measurements that you add.",
        ]
    return [
        *shifted,
        "Routes were reduced to entry rates and turn shares, and all vehicle types to one.",
        f"The demand ends at {max(entry.flow_vph[-1][0] for entry in entries):g} s.",
    ]
