"""Divides a scenario among regions, each with its own clients, detectors and memory."""

from collections import Counter, deque
from collections.abc import Collection, Mapping
from dataclasses import replace

from adhocsim.scenario.loading import suggest
from adhocsim.scenario.networks import check_known
from adhocsim.scenario.plan import Plan
from clients.forecaster.history import History
from clients.traffic.document import Assignment
from sim_core.errors import InputError
from sim_core.network import Network
from sim_core.partition import divide
from stm_server.protocol.calls import Configure

CENTRE = "centre"


def divided(network: Network, count: int) -> dict[str, tuple[str, ...]]:
    """The nodes of regions that simulate about as many links each."""
    parts = divide(network, count, 0) if count <= len(network.nodes) else []
    if len(set(parts)) < count:
        raise InputError(f"regions: the network has too few junctions for {count}")
    return {f"region-{number}": tuple(sorted(part)) for number, part in enumerate(parts, 1)}


class Regions:
    """A link belongs to the region of the node that it enters, and a client to the one with most of its nodes."""

    def __init__(self, plan: Plan) -> None:
        given, network = plan.scenario.regions, plan.network
        if not given:
            raise InputError("the scenario has no regions. Give it a [regions] table, or add --set regions=2")
        listed = divided(network, given) if isinstance(given, int) else given
        self._plan = plan
        self.names = list(listed)
        self.of_node = _grown(network, listed)
        self.of_client = {name: self._home(part) for name, part in plan.document.clients.items()}

    def of_link(self, link: str) -> str:
        return self.of_node[self._plan.network.link[link].target]

    def of_variable(self, variable: str) -> str | None:
        """None if it is not of a link."""
        link = variable.partition(":")[2]
        return self.of_link(link) if link in self._plan.network.link else None

    def plan(self, region: str) -> Plan:
        """The centre has neither clients nor detectors, and forecasts everything."""
        plan = self._plan
        if region not in (*self.names, CENTRE):
            hint = suggest(region, [*self.names, CENTRE]) or f". It has {', '.join(self.names[:20])} and {CENTRE}"
            raise InputError(f"--region: the scenario has no region {region!r}{hint}")
        clients = {name: part for name, part in plan.document.clients.items() if self.of_client[name] == region}
        document = plan.document.model_copy(update={"clients": clients})
        configure = plan.configure.model_copy(update={"document": document.model_dump(mode="json"), "history": None})
        if region == CENTRE:
            fed = plan.scenario.real_world.model_copy(update={"source": "live", "measurements": None})
            scenario = plan.scenario.model_copy(update={"real_world": fed})
            return replace(plan, scenario=scenario, document=document, configure=configure, recording=None)
        own = {link for link in plan.network.link if self.of_link(link) == region}
        nodes = {node for node, home in self.of_node.items() if home == region}
        configure = narrowed(configure, plan.network, nodes, clients.values()).model_copy(
            update={
                "watch": [name for name in configure.watch if self.of_variable(name) in (region, None)],
                "history": _history_of(plan.configure, own),
            }
        )
        hidden = plan.hidden | (plan.network.link.keys() - own)
        return replace(plan, document=document, configure=configure, hidden=hidden)

    def _home(self, part: Assignment) -> str:
        if part.journey:
            return self.of_link(part.journey.route[0])
        shares = Counter(self.of_node[node] for node in part.nodes)
        return max(self.names, key=lambda name: shares[name])


def narrowed(configure: Configure, network: Network, nodes: set[str], clients: Collection[Assignment]) -> Configure:
    """Without the priors of the links that touch neither these nodes nor these clients. A vehicle may go anywhere."""
    if any(not client.nodes for client in clients):
        return configure
    nodes = nodes.union(*(client.nodes for client in clients))
    far = {link.id for link in network.links if link.source not in nodes and link.target not in nodes}
    priors = {name: prior for name, prior in configure.priors.items() if name.partition(":")[2] not in far}
    return configure.model_copy(update={"priors": priors})


def _grown(network: Network, listed: Mapping[str, tuple[str, ...]]) -> dict[str, str]:
    """The region of every node. One that is not listed goes with the nearest that is."""
    homes: dict[str, str] = {}
    for region, nodes in listed.items():
        if region == CENTRE or not nodes:
            raise InputError(f"regions.{region}: a region needs a node, and a name other than {CENTRE!r}")
        check_known(f"regions.{region}", "node", nodes, network.node)
        for node in nodes:
            if homes.setdefault(node, region) != region:
                raise InputError(f"regions.{region}: node {node!r} is in {homes[node]!r} too")
    neighbours: dict[str, list[str]] = {node: [] for node in network.node}
    for link in network.links:
        neighbours[link.source].append(link.target)
        neighbours[link.target].append(link.source)
    front = deque(homes)
    while front:
        for other in neighbours[node := front.popleft()]:
            if other not in homes:
                homes[other] = homes[node]
                front.append(other)
    return dict.fromkeys(network.node, next(iter(listed))) | homes


def _history_of(configure: Configure, links: set[str]) -> object:
    """So that each region's forecaster learns its own detectors, and no other's."""
    if configure.history is None:
        return None
    history = History.unpack(configure.history)
    own = [i for i, link in enumerate(history.links) if link in links]
    if not own:
        return None
    return replace(history, links=tuple(history.links[i] for i in own), values=history.values[:, :, own]).pack()
