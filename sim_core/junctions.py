"""Works out from geometry what a bare network leaves unsaid about its junctions."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from math import pi, remainder, tau

from sim_core.errors import InputError
from sim_core.network import Direction, Link, Network, Signal, Turn
from sim_core.network.geometry import STRAIGHT_WITHIN, crosses, direction_between, heading, is_across

_APPEAL = {"straight": 4.0, "right": 1.0, "left": 1.0, "back": 0.1}
_YELLOW_S = 4.0
_MOTORWAY_KMH = 80.0


def complete(network: Network, signalised: Iterable[str] = ()) -> Network:
    """Fill in what the network lacks, keep what it states, and say in `notes` what was assumed.

    - A link without turns may turn into every link that leaves its end, except back the way it came.
    - A turn made without a `direction` gets one from the angle.
    - Where every share out of a link is 0, the shares favour going straight on, and bigger roads.
    - Each node in `signalised` that has no signal gets the `default_signal`.
    - At a node where no turn gives way, minor roads give way to the main road, and turns across traffic to oncoming.
      The ring of a roundabout is the main road, and a road with a stop sign is a minor one.
    - Where roads join into one fast road without a signal, there is a lane to speed up on, so they zip.
    """
    turns = _turns(network)
    unshared = {link for link, out in turns.items() if out and not any(turn.share for turn in out)}
    at_node: dict[str, list[Turn]] = defaultdict(list)
    for link in network.links:
        out = turns[link.id]
        at_node[link.target] += _with_shares(network, out) if link.id in unshared else out

    nodes = dict(network.node)
    signalised = set(signalised)
    if unknown := signalised - nodes.keys():
        raise InputError(f"cannot put a signal on the unknown node {min(unknown)!r}")
    planned = [node for node in signalised if at_node.get(node) and not nodes[node].signal]
    for node in planned:
        signal, at_node[node] = default_signal(network, at_node[node])
        nodes[node] = nodes[node].model_copy(update={"signal": signal})

    ruled = 0
    for node, here in at_node.items():
        if any(turn.yields_to or turn.rule in ("all_way_stop", "zip") for turn in here):
            continue
        if _is_motorway_merge(network, here):
            at_node[node] = [turn.model_copy(update={"rule": "zip"}) for turn in here]
        else:
            at_node[node] = _with_priorities(network, here)
            ruled += any(turn.yields_to for turn in at_node[node])

    guessed = sum(bool(out) and not network.turns_from[link] for link, out in turns.items())
    split = sum(len(turns[link]) > 1 for link in unshared)
    assumed = {
        "Links without turns, assumed to allow every turn but a U-turn": guessed,
        "Links without turn shares, assumed to favour going straight on and bigger roads": split,
        "Signals without a program, given a fixed-time plan with equal greens": len(planned),
        "Junctions without give-way rules, where the fastest and widest road was given priority": ruled,
    }
    return network.replace(
        nodes=tuple(nodes.values()),
        turns=tuple(turn for here in at_node.values() for turn in here),
        notes=(*network.notes, *(f"{what}: {count}." for what, count in assumed.items() if count)),
    )


def default_signal(network: Network, turns: Sequence[Turn], cycle_s: float = 90.0) -> tuple[Signal, list[Turn]]:
    """A plain fixed-time plan for the turns of one node, and those turns with their lights.

    Approaches that face each other share a green, in which turns across traffic are permitted. Greens are equal.
    """
    stages = _roads(network, turns)
    count = max(len(stages), 2)  # A lone road still stops, for those who cross it on foot.
    lit = []
    for turn in turns:
        stage = next(i for i, road in enumerate(stages) if turn.source in road)
        opposed = len(stages[stage]) > 1 and is_across(network, turn)
        lights = "rr" * stage + ("gy" if opposed else "Gy") + "rr" * (count - stage - 1)
        lit.append(turn.model_copy(update={"lights": lights}))
    green_s = max(round(cycle_s / count) - _YELLOW_S, _YELLOW_S)
    return Signal(phases_s=(green_s, _YELLOW_S) * count), lit


def default_shares(turns: Sequence[tuple[Direction, Link]]) -> list[float]:
    """Plausible shares for the ways out of one link, each given as its direction and the link it enters."""
    weights = [_APPEAL[direction] * link.lanes * link.speed_kmh for direction, link in turns]
    return [weight / sum(weights) for weight in weights]


def _turns(network: Network) -> dict[str, list[Turn]]:
    """Every link's turns, each with a direction."""
    leaving: dict[str, list[Link]] = defaultdict(list)
    for link in network.links:
        leaving[link.source].append(link)
    turns = {}
    for link in network.links:
        onward = (
            out for out in leaving[link.target] if out.target != link.source or (link.roundabout and out.roundabout)
        )
        stated = network.turns_from[link.id] or [Turn(source=link.id, target=o.id, share=0) for o in onward]
        turns[link.id] = [
            turn
            if "direction" in turn.model_fields_set
            else turn.model_copy(update={"direction": direction_between(network, link, network.link[turn.target])})
            for turn in stated
        ]
    return turns


def _with_shares(network: Network, turns: list[Turn]) -> list[Turn]:
    shares = default_shares([(turn.direction, network.link[turn.target]) for turn in turns])
    return [turn.model_copy(update={"share": share}) for turn, share in zip(turns, shares, strict=True)]


def _is_motorway_merge(network: Network, turns: list[Turn]) -> bool:
    plain = all(not turn.lights and turn.rule == "priority" for turn in turns)
    one_way_on = len(turns) > 1 and len({turn.target for turn in turns}) == 1
    return plain and one_way_on and network.link[turns[0].target].speed_kmh >= _MOTORWAY_KMH


def _with_priorities(network: Network, turns: list[Turn]) -> list[Turn]:
    """Each turn gives way to the conflicting ones that rank higher. A ranking cannot deadlock."""
    roads = _roads(network, turns)
    road_of = {link: i for i, road in enumerate(roads) for link in road}

    def rank(turn: Turn) -> tuple[int, ...]:
        manoeuvre = (turn.direction != "straight") + is_across(network, turn) + (turn.direction == "back")
        entering = not network.link[turn.source].roundabout
        return "g" in turn.lights, turn.rule == "stop", entering, road_of[turn.source], manoeuvre

    order, ruled = sorted(range(len(turns)), key=lambda i: rank(turns[i])), list(turns)
    for place, i in enumerate(order):
        if first := [turns[j] for j in order[:place] if _conflict(network, turns[i], turns[j])]:
            ruled[i] = turns[i].model_copy(update={"yields_to": tuple((t.source, t.target) for t in first)})
    return ruled


def _roads(network: Network, turns: Sequence[Turn]) -> list[list[str]]:
    """The approaches of a node, each paired with the one that faces it, the main road first."""
    through = {turn.source for turn in turns if turn.direction == "straight"}
    approaches = [network.link[link] for link in dict.fromkeys(turn.source for turn in turns)]
    approaches.sort(key=lambda link: (-link.speed_kmh, -link.lanes, link.id not in through))
    roads = []
    while approaches:
        road = [approaches.pop(0)]
        facing = heading(network, road[0], at_end=True)
        for other in approaches:
            if abs(remainder(heading(network, other, at_end=True) - facing, tau)) > pi - STRAIGHT_WITHIN:
                road.append(other)
                approaches.remove(other)
                break
        roads.append([link.id for link in road])
    return roads


def _conflict(network: Network, turn: Turn, other: Turn) -> bool:
    """Whether `turn` could have to wait for `other`: their paths cross, or merge without a lane each."""
    if turn.source == other.source:
        return False
    if turn.lights and other.lights:
        phases = zip(turn.lights, other.lights, strict=False)
        if not any(mine == "g" and theirs != "r" for mine, theirs in phases):
            return False
    if turn.target == other.target:
        lanes = sum(len(t.lanes) or network.link[t.source].lanes for t in (turn, other))
        return lanes > network.link[turn.target].lanes
    return crosses(network, turn, other)
