"""The grid as the peers want it: routes, in place of turn shares."""

from sim_core.network import Entry, Link, Network


def route(network: Network, entry: Entry) -> list[Link]:
    """The links from an entry to its exit. On the grid, a link has one turn at most."""
    links = [network.link[entry.link]]
    while turns := network.turns_from[links[-1].id]:
        links.append(network.link[turns[0].target])
    return links
