"""Whether a scenario's radio fits its network."""

from itertools import pairwise
from math import dist

from adhocsim.scenario.networks import check_known
from adhocsim.scenario.radio import Radio
from sim_core.errors import InputError
from sim_core.network import Network
from sim_core.network.places import line_of

_TO_SCALE_WITHIN = 1.5
"""Links drawn from node to node are longer than they are, by their junctions, and shorter by their bends."""


def check_radio(radio: Radio, network: Network) -> list[str]:
    """Raises an `InputError` that names the key. Returns notes for the user."""
    for key, link in (("source", radio.source), ("destination", radio.destination)):
        check_known(f"radio.{key}", "link", [] if link is None else [link], network.link)
    for number, unit in enumerate(radio.units):
        check_known(f"radio.units.{number}", "link", [unit.link], network.link)
        if unit.at_m > (length_m := network.link[unit.link].length_m):
            raise InputError(f"radio.units.{number}.at_m: link {unit.link!r} is only {length_m:g} m long")
    drawn_m = sum(dist(*piece) for link in network.links for piece in pairwise(line_of(network, link)))
    scale = drawn_m / sum(link.length_m for link in network.links)
    if 1 / _TO_SCALE_WITHIN <= scale <= _TO_SCALE_WITHIN:
        return []
    return [f"The links are drawn {scale:.2g} times as long as they are, and the radio's range goes by the drawing."]
