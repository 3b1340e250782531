"""What an area reads and publishes for the sake of controls and diversion."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from clients.traffic.effects import Effects
from clients.traffic.posted_controls import FAMILY, IGNORES, as_control, in_order
from sim_core.area import Area
from sim_core.controller import FIELDS, Controller
from sim_core.engines.base import Engine, Inputs, Tally
from sim_core.network.controls import Control, Split
from stm_server.protocol.calls import Input

_DELAY = "delay:"
_JAM_REACH_S = 300.0
"""An area follows the jams within this much driving. A detour round one further off will hardly touch it."""


class AreaControls:
    """`controller.recent` is all of its state."""

    def __init__(self, area: Area, *, coupled: bool) -> None:
        self.controller = Controller(area)
        self.initial = {FAMILY: Input(variable=FAMILY, view="measured", family=True)}
        self.published: dict[str, tuple[float, float]] = {}
        """For the last `advance`."""
        self._area = area
        self._reach: tuple[list[Control], NDArray[np.bool_]] = [], np.zeros(len(area.links), bool)
        self._own = [link.id for link in area.links[: area.simulated]]
        self._watches_jams = area.network.drivers.jam_diverting_share > 0
        self._beyond: list[str] = []
        if self._watches_jams and coupled:
            self._beyond = sorted(set(self.controller.detours.paths.near(self._own, _JAM_REACH_S)) - set(self._own))
        self.inputs = self.initial | {_DELAY + link: Input(variable=_DELAY + link, default=0) for link in self._beyond}

    def advance(self, engine: Engine, end: float, inputs: Inputs, values: Mapping[str, float]) -> Tally:
        """Run the engine to `end`. `values` are what the memory gave for `inputs` or `initial`."""
        self.published = {IGNORES + field: (1.0, 0.0) for field in FIELDS.values() if field not in engine.obeys}
        if self._watches_jams:
            jams_s = self.controller.jams_s()
            self.published |= {_DELAY + link: (jams_s.get(link, 0.0), 0.0) for link in self._own}
        beyond_s = {link: delay_s for link in self._beyond if (delay_s := values.get(_DELAY + link, 0.0)) > 0}
        return self.controller.advance(engine, end, inputs, self._posted(values), beyond_s)

    def causes(self, values: Mapping[str, float], start: float, end: float) -> NDArray[np.bool_]:
        """The links that a control acts on during [start, end). The network's own splits are its ordinary demand."""
        own = [control for control in self.controller.during(start, end) if not isinstance(control, Split)]
        posted = [control for control in self._posted(values) if control.span[0] < end and start < control.span[1]]
        return self._acted_on([*own, *posted])

    def heeds(self, variable: str) -> bool:
        """False for a control that changes nothing in the area, and for the marks of where an event has an effect."""
        if variable.partition(":")[0] in Effects._fields:
            return False
        control = as_control(variable, self._area.network)
        return control is None or bool(self._acted_on([control]).any())

    def _posted(self, values: Mapping[str, float]) -> list[Control]:
        return in_order(values.items(), self._area.network)

    def _acted_on(self, controls: list[Control]) -> NDArray[np.bool_]:
        """For a plan, the links into its junctions. For a diversion, those whose turn shares change."""
        if controls != self._reach[0]:
            told = self.controller.resolve(controls, {}, {})
            links = {*told.meters_vph, *told.speeds_kmh, *told.lanes_closed, *told.shares}
            self._reach = (
                controls,
                np.array([link.id in links or link.target in told.plans for link in self._area.links]),
            )
        return self._reach[1]
