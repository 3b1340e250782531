"""Turns SUMO's connections into turns, with their shares and their lights."""

from sim_core.formats.sumo.elements import Notes
from sim_core.formats.sumo.roads import Roads
from sim_core.formats.sumo.signals import Programs
from sim_core.junctions import default_shares
from sim_core.network import Signal, Turn


def read_turns(
    roads: Roads, programs: Programs, counted: dict[str, dict[str, float]], notes: Notes
) -> tuple[list[Turn], dict[str, Signal]]:
    """Every turn, and the signal of each node that has one."""
    turns = []
    signals: dict[str, Signal] = {}
    for link in roads.links.values():
        shares = counted[link.id] if link.id in counted else _assumed_shares(roads, link.id, notes)
        for target, movement in roads.movements[link.id].items():
            lights, connections = "", sorted({way.lanes for way in movement.connections})
            if control := programs.control(movement):
                signals[link.target], lights = control
            turns.append(
                Turn(
                    source=link.id,
                    target=target,
                    share=shares.get(target, 0),
                    direction=movement.direction,
                    lanes=tuple(dict.fromkeys(lane for lane, _ in connections)),
                    lights=lights,
                    yields_to=tuple(dict.fromkeys(foe.edges for way in movement.connections for foe in way.yields_to)),
                    yields_in_all_lanes=movement.yields_in_all_lanes,
                    rule=movement.rule,
                    connections=tuple(connections),
                    length_m=round(movement.length_m, 2),
                    wait_m=round(movement.wait_m, 2),
                    speed_kmh=movement.speed_ms and round(3.6 * movement.speed_ms, 2),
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
