"""Runs a user's own SUMO scenario as it is, behind the interface of an engine."""

import logging
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from sim_core.area import Area
from sim_core.controller import Diverting
from sim_core.engines.base import Controls, Floats, Inputs, Tally
from sim_core.engines.sumo.engine import SumoEngine
from sim_core.engines.sumo.plan import Avoidance, Orders, Plan, Road, Turns, node, our_additionals, write
from sim_core.errors import InputError
from sim_core.formats.sumo import read_sumo
from sim_core.formats.sumo.config import Config, files, read_all, read_config
from sim_core.formats.sumo.elements import Element, Notes
from sim_core.formats.sumo.roads import Roads
from sim_core.network import Network

_log = logging.getLogger(__name__)

_DROPPED_OPTIONS = re.compile(
    r"output|dump|log$|^(l|summary|tripinfo|vehroutes?|netstate|statistics?)(\.|$)|^save-|^device\..*\.file$"
    r"|^(g|gui-.*|end|random|abs-rand|remote-port|num-clients|additional-files)$"
)
"""Those that write files, open a window or a port, or take the clock or the seed out of our hands."""
_FILE_OPTIONS = re.compile(r"-files?$|^(w|weights|load-state|astar\..*distances)$")
_FILE_READERS = ("variableSpeedSign", "rerouter", "calibrator")


class SumoScenario(SumoEngine):
    """The whole of a `.sumocfg`, with its own vehicles, routes, signals and options, and none of its outputs.

    `area` is `Area(read_sumo(path))`. Time 0 is the configuration's begin; before it the roads are empty.
    Inflow above the network's usual demand adds cars, which turn by its shares. Less removes none.
    Its own vehicles keep their destinations, and divert by SUMO's quickest route round the link that they avoid.
    """

    _warned = False

    def __init__(
        self, path: str | Path, *, seed: int = 0, start_s: float = 0.0, network: Network | None = None
    ) -> None:
        """`network` is the configuration's, with other drivers or with more controls after its own."""
        self._config = read_config(Path(path).absolute())
        self._roads = Roads(self._config.net, Notes())
        open_to_cars = {lane.edge for lane in self._roads.lanes.values() if "passenger" in lane.classes}
        own = read_sumo(path)
        network = network or own
        # SUMO carries out the controls of its own files by itself.
        area = Area(network.replace(controls=network.controls[len(own.controls) :]))
        self._closed_to_cars = np.array([link.id not in open_to_cars for link in area.links])
        super().__init__(area, seed=seed, start_s=min(start_s, 0))
        if start_s > 0:
            self.advance(start_s, Inputs.usual(area, 0)._replace(inflow_vph=np.zeros(len(area.links))))

    @property
    def _begins_s(self) -> float:
        return 0.0

    def _prepare(self, folder: Path) -> Plan:
        theirs = map(_without_outputs, read_all(self._config.additional))
        additional = write(folder / "add.xml", "additional", [*theirs, *our_additionals(self.area.network.fleet())])
        config = write(folder / "run.sumocfg", "configuration", _options(self._config))
        options = [f"--configuration-file={config}", f"--additional-files={additional}"]
        roads = [
            Road((link,), self._turns(link, {turn.target: turn.share for turn in turns}))
            for link, turns in self.area.network.turns_from.items()
        ]
        return Plan(options, roads, self.seed, self._config.begin_s)

    def advance(self, until_s: float, inputs: Inputs) -> None:
        if inputs.divert_share.any():
            raise InputError("a SUMO scenario's vehicles keep to their own routes, so none can be diverted")
        extra_vph = np.maximum(inputs.inflow_vph - Inputs.usual(self.area, self.time_s).inflow_vph, 0)
        # A surge at every entry passes the bus lanes by. One that could add nothing at all is a mistake.
        asked_vph, extra_vph = extra_vph, extra_vph * ~self._closed_to_cars
        if asked_vph.any() and not extra_vph.any():
            link = self.area.links[int(asked_vph.argmax())]
            raise InputError(f"cannot add cars to link {link.id!r}, which is closed to them")
        if self.time_s < min(until_s, 0):
            self._unchanged_since, self.time_s = None, min(until_s, 0)
            self._tally = Tally(*np.zeros_like(self._tally))
            if until_s <= 0:
                return
        super().advance(until_s, inputs._replace(inflow_vph=extra_vph).under(inputs.controls))

    def populate(self, vehicles: Floats, speed_kmh: Floats) -> None:
        raise InputError("a SUMO scenario runs its own vehicles; use SumoEngine to start from a measured state")

    def _orders(self, controls: Controls) -> Orders:
        if controls.shares and not isinstance(controls, Diverting) and not self._warned:
            self._warned = True
            _log.warning("A SUMO scenario's own vehicles keep their destinations, so only added cars obey a split.")
        links, lanes_closed = self.area.network.link, controls.lanes_closed
        avoided = {
            link: Avoidance(share, closed=lanes_closed.get(link, 0) >= links[link].lanes)
            for link, share in (controls.avoided if isinstance(controls, Diverting) else {}).items()
        }
        return super()._orders(controls)._replace(avoided=avoided)

    def _turns(self, link: str, shares: Mapping[str, float]) -> Turns:
        """The link's turns that cars may make, which also share out what the others carry."""
        allowed = set(self._roads.onward(link, "passenger"))
        total = 1 - sum(share for target, share in shares.items() if target not in allowed)
        usable = (target for target, share in shares.items() if target in allowed and share and total > 0)
        return tuple((self.area.index[target], shares[target] / total) for target in usable)


def _options(config: Config) -> Iterator[ElementTree.Element]:
    if "net-file" not in config.options:
        yield node("net-file", value=config.net)
    for name, option in config.options.items():
        if not _DROPPED_OPTIONS.search(name):
            yield node(name, value=_paths(option, "value") if _FILE_OPTIONS.search(name) else option.text("value"))


def _without_outputs(element: Element) -> ElementTree.Element:
    """An additional element that reads from where it did, and writes to NUL, SUMO's word for nowhere."""
    attributes = dict(element.attributes)
    for name in attributes.keys() & {"file", "dest", "output", "edgesFile"}:
        reads = name == "edgesFile" or (name == "file" and element.tag in _FILE_READERS)
        attributes[name] = _paths(element, name) if reads else "NUL"
    if element.tag == "param" and re.search(r"(^|\.)file$", element.text("key", "")):
        attributes["value"] = "NUL"
    return node(element.tag, map(_without_outputs, element.children), **attributes)


def _paths(element: Element, attribute: str) -> str:
    return ",".join(map(str, files(element, attribute)))
