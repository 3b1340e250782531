"""Real worlds for a road network: a simulation with a hidden script, or a detector file."""

import logging
import math
from collections.abc import Callable, Collection, Iterator, Sequence

import numpy as np

from clients.feeds.events import ScriptedEvent
from clients.feeds.lanes import link_reports
from clients.traffic.posted_controls import in_order
from sim_core.controller import Controller, ignored, total
from sim_core.engines.base import Engine, Inputs, Tally
from sim_core.formats.detectors import Measurements
from sim_core.gridlock import held_back
from sim_core.network.controls import Closure, Control
from stm_server.protocol.calls import Report
from stm_server.protocol.replies import Measurement

_log = logging.getLogger(__name__)


class Script:
    """Drives an engine of the whole network through its own demand and controls, and a list of events."""

    def __init__(self, engine: Engine, events: Sequence[ScriptedEvent] = ()) -> None:
        self.engine = engine
        self.events = events
        self.posted: Sequence[Control] = ()
        """Controls to obey besides the network's own."""
        self._controller = Controller(engine.area)
        self._incidents = [
            Closure(link=event.link, start=event.time, end=event.until)
            for event in events
            if event.link and event.capacity_vph is not None
        ]
        happenings = {time for event in events for time in (event.time, event.until) if time is not None}
        self._changes = np.unique(np.ceil([*engine.area.demand_changes_s, *happenings]))

    def inputs_at(self, time_s: float) -> Inputs:
        area = self.engine.area
        inputs = Inputs.usual(area, time_s)
        for event in self.events:
            if event.time <= time_s < (math.inf if event.until is None else event.until):
                where = slice(None) if event.link is None else area.index[event.link]
                if event.capacity_vph is not None:
                    inputs.limit_vph[where] = event.capacity_vph
                elif event.factor is not None:
                    inputs.inflow_vph[where] *= event.factor
                else:
                    inputs.inflow_vph[where] = event.flow_vph
        return inputs

    def advance(self, until_s: float) -> Tally:
        """Simulate up to a time, stopping wherever an input changes."""
        engine, tallies = self.engine, []
        changes = self._changes[(self._changes > engine.time_s) & (self._changes < until_s)]
        for stop_s in (*changes.tolist(), until_s):
            tallies.append(self._controller.advance(engine, stop_s, self.inputs_at(engine.time_s), self.posted))
        return total(tallies)

    def held_back(self, start: float, end: float) -> set[str]:
        """The links that a control or an incident restricts at some time in [start, end)."""
        controls = self._controller.during(start, end, (*self.posted, *self._incidents))
        return held_back(self.engine.area.network, controls, start, end)


class Simulation:
    """A real world that is simulated. Its detectors count what enters their links."""

    start = 0.0

    def __init__(self, script: Script, links: Collection[str], step: float, *, speeds: bool) -> None:
        self.script = script
        self.step = step
        self.advance: Callable[[float], Tally] = script.advance
        """Takes the traffic up to a time. One who must see every second of it puts another in its place."""
        self.latest: Tally | None = None
        """All that happened in the last step. This is for scoring afterwards, and is never sent."""
        self._announcements = [event for event in script.events if event.announced]
        self._detected = {link: script.engine.area.index[link] for link in links}
        self._speeds = speeds

    def obey(self, posted: Sequence[Measurement]) -> None:
        """From now on, carry out the controls among these measurements, and no others that were posted."""
        engine = self.script.engine
        controls = in_order(((item.variable, item.value) for item in posted), engine.area.network)
        fresh = {control.kind for control in controls} - {control.kind for control in self.script.posted}
        for note in ignored(fresh, engine.obeys, "The real world's engine"):
            _log.warning(note)
        self.script.posted = controls

    def observe_until(self, time: float) -> list[Report]:
        self.latest = tally = self.advance(time)
        span = {"start": time - self.step, "end": time}
        reports = []
        for link, i in self._detected.items():
            reports.append(Report(variable=f"flow:{link}", count=float(tally.entered[0, i]), **span))
            if self._speeds and tally.vehicle_seconds[0, i]:
                speed_kmh = round(float(3.6 * tally.vehicle_metres[0, i] / tally.vehicle_seconds[0, i]), 1)
                reports.append(Report(variable=f"speed:{link}", value=speed_kmh, **span))
        for event in [event for event in self._announcements if event.time <= time]:
            self._announcements.remove(event)
            capacity = Report(
                variable=f"capacity:{event.link}", value=event.capacity_vph, start=event.time, end=event.until
            )
            reports.append(capacity)
        return reports

    def close(self) -> None:
        self.script.engine.close()


class Replay:
    """A real world that was recorded. The columns of `measurements` are links."""

    def __init__(self, measurements: Measurements, hidden: Collection[str] = ()) -> None:
        self.step = measurements.interval_s
        self.start = float(measurements.start_s[0])
        self.end = float(measurements.start_s[-1]) + self.step
        self._measurements = measurements
        self._hidden = hidden

    def observe_until(self, time: float) -> list[Report]:
        ends = self._measurements.start_s + self.step
        rows = range(*np.searchsorted(ends, [time - self.step, time], side="right"))
        return list(reports_of(self._measurements, rows, hidden=self._hidden))

    def close(self) -> None:
        pass


def reports_of(measurements: Measurements, rows: range, *, hidden: Collection[str] = ()) -> Iterator[Report]:
    """Rows of a detector file whose columns are links, as reports. What is missing is left out."""
    for row in rows:
        start = float(measurements.start_s[row])
        end = start + measurements.interval_s
        cells = measurements.detectors, measurements.count[row].tolist(), measurements.speed_kmh[row].tolist()
        for link, count, speed_kmh in zip(*cells, strict=True):
            if link not in hidden:
                yield from link_reports(link, start, end, count, speed_kmh)
