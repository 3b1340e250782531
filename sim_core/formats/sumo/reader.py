"""Puts the files of a SUMO scenario together as one network."""

from pathlib import Path

from pydantic import ValidationError

from sim_core.equilibrium import relieve
from sim_core.errors import InputError
from sim_core.formats.sumo.config import Config, read_all, read_config
from sim_core.formats.sumo.demand import Demand
from sim_core.formats.sumo.elements import Element, Notes
from sim_core.formats.sumo.loops import LOOP_TAGS, read_loops
from sim_core.formats.sumo.rerouters import speed_limits
from sim_core.formats.sumo.roads import Roads
from sim_core.formats.sumo.signals import Programs
from sim_core.formats.sumo.turns import read_turns
from sim_core.network import Entry, Network, Node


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
    demand = Demand(roads, config, notes)
    found: dict[str, list[Element]] = {tag: [] for tag in ("tlLogic", "variableSpeedSign", *LOOP_TAGS)}

    def take(paths: tuple[Path, ...]) -> None:
        for element in read_all(paths):
            if element.tag in found:
                found[element.tag].append(element)
            elif not demand.add(element):
                notes[f"<{element.tag}> elements, ignored"] += 1

    take(config.additional)
    demand.end_additional_files()
    take(config.routes)
    logics = [] if config.is_on("tls.all-off") else [*roads.programs, *found["tlLogic"]]
    turns, signals = read_turns(roads, Programs(logics, config.begin_s, notes), demand.shares(), notes)
    detectors, uncovered = read_loops((loop for tag in LOOP_TAGS for loop in found[tag]), roads, demand.mixes, notes)
    limits = speed_limits(found["variableSpeedSign"], roads, config.begin_s, notes)
    controls = (*demand.splits(), *demand.closures(), *limits)
    used = {end for link in roads.links.values() for end in (link.source, link.target)}
    nodes = [
        Node(id=name, x_m=junction.number("x"), y_m=junction.number("y"), signal=signals.get(name))
        for junction in roads.junctions
        if (name := junction.text("id")) in used
    ]
    entries = demand.entries()
    network = Network(
        nodes=tuple(nodes),
        links=tuple(roads.links.values()),
        turns=tuple(turns),
        entries=tuple(entries),
        detectors=tuple(detectors),
        left_hand=roads.left_hand,
        projection=roads.projection,
        fleets=demand.fleets(),
        routes=demand.routes(),
        departures=demand.departures(),
        controls=controls,
        notes=(*_demand_notes(entries, config), *notes.sentences(), *uncovered),
    )
    return relieve(network)


def _demand_notes(entries: list[Entry], config: Config) -> list[str]:
    shifted = [f"Time 0 is the configuration's begin, {config.begin_s:g} s."] if config.begin_s else []
    if unheeded := config.unheeded():
        shifted.append(f"Options that change where SUMO's vehicles go, but were ignored: {', '.join(unheeded)}.")
    if not entries:
        return [
            *shifted,
            "There is no demand: traffic comes only from the entries and measurements that you add.",
        ]
    return [
        *shifted,
        f"The demand ends at {max(entry.flow_vph[-1][0] for entry in entries):g} s.",
    ]
