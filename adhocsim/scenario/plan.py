"""A scenario, resolved: the settings of its world, the document of its clients, and its real world."""

import math
import zlib
from dataclasses import dataclass, replace
from datetime import datetime, time
from functools import cached_property
from pathlib import Path
from zoneinfo import ZoneInfo

from adhocsim.scenario.assignments import assign
from adhocsim.scenario.clock import Clock
from adhocsim.scenario.networks import build_network, check_known
from adhocsim.scenario.past import place_history, timezone_of
from adhocsim.scenario.schema import Scenario
from clients.feeds.realities import Replay, Script, Simulation
from clients.forecaster.calendar import DAY_S
from clients.forecaster.priors import WEEK_S, learn
from clients.traffic.area_model import WARM_UP_S
from clients.traffic.document import TrafficDocument
from sim_core.area import Area
from sim_core.engines import check_engine, find_engine
from sim_core.engines.base import Engine
from sim_core.errors import InputError
from sim_core.formats.detectors import Measurements, read_measurements
from sim_core.network import Detector, Network
from stm_server.protocol.base import MAX_SPAN
from stm_server.protocol.calls import Configure
from stm_server.protocol.settings import Prior, Rule

_QUANTITIES = ("flow", "speed", "density", "queue")


@dataclass(frozen=True)
class Plan:
    scenario: Scenario
    network: Network
    """As the real world has it. The document's also holds what history has taught."""
    document: TrafficDocument
    configure: Configure
    recording: Measurements | None
    hidden: frozenset[str]
    notes: tuple[str, ...]

    def with_document(self, **changes: object) -> "Plan":
        """The same world, with other clients or other options for them."""
        return replace(self, document=self.document.model_copy(update=changes))

    @property
    def interval(self) -> float:
        return self.configure.interval

    @property
    def start(self) -> float:
        return float(self.recording.start_s[0]) if self.recording else 0.0

    @cached_property
    def end(self) -> float:
        if self.recording:
            recorded = float(self.recording.start_s[-1]) + self.recording.interval_s
            return min(recorded, self.start + (self.scenario.duration or math.inf))
        return self.scenario.duration or (math.inf if self.scenario.real_world.source == "live" else 3600.0)

    def reality(self) -> Replay | Simulation:
        real_world = self.scenario.real_world
        if self.recording:
            return Replay(self.recording, self.hidden)
        if real_world.source == "live":
            raise InputError("a live scenario has no end to run to. Use `adhocsim demo` or `adhocsim real-world`")
        links = dict.fromkeys(d.link for d in self.network.detectors if d.link not in self.hidden)
        return Simulation(self.script("real world"), links, real_world.interval, speeds=real_world.speeds)

    def script(self, name: str, replications: int = 1) -> Script:
        """The whole network at time 0, warmed up, with the events to come. The name picks the seed."""
        seed = zlib.crc32(f"{self.scenario.seed} {name}".encode())
        engine = whole_network(
            self.scenario, self.network, self.scenario.real_world.engine, seed, replications, -WARM_UP_S
        )
        script = Script(engine, self.scenario.events)
        script.advance(0.0)
        return script


def whole_network(
    scenario: Scenario, network: Network, engine: str, seed: int, replications: int = 1, start_s: float = 0.0
) -> Engine:
    """An engine for the whole network. SUMO runs a user's own configuration as it is, with its own routes."""
    if (file := _as_it_is(scenario, engine)) and replications == 1:
        from sim_core.engines.sumo import SumoScenario

        return SumoScenario(file, seed=seed, start_s=start_s, network=network)
    return find_engine(engine)(Area(network), seed=seed, replications=replications, start_s=start_s)


def _as_it_is(scenario: Scenario, engine: str) -> Path | None:
    """The SUMO configuration that this engine would run unchanged, if any."""
    file = scenario.network.file if scenario.network else None
    own_demand = not (scenario.demand or scenario.trips)
    return file if engine == "sumo" and file and ".sumocfg" in file.suffixes and own_demand else None


def make_plan(scenario: Scenario, live_origin: datetime | None = None) -> Plan:
    """A live world counts from `live_origin`, or else from last midnight."""
    check_engine(scenario.real_world.engine)
    recording, history = (
        read_measurements(file, scenario.detectors.reading) if file else None
        for file in (scenario.real_world.measurements, scenario.detectors.history)
    )
    live, simulated = (scenario.real_world.source == source for source in ("live", "simulation"))
    clock = Clock.live(live_origin or _last_midnight(scenario)) if live else None
    clock = Clock.of_replay(recording) if recording else clock
    network = build_network(scenario, clock)
    if not network.detectors:
        # With no table of sites, a detector that is named for a link stands on it.
        named = dict.fromkeys(name for file in (recording, history) if file for name in file.detectors)
        network = network.replace(detectors=[Detector(id=name, link=name) for name in named if name in network.link])
    link_of = {detector.id: detector.link for detector in network.detectors}
    check_known("detectors.hidden", "detector", scenario.detectors.hidden, {*link_of, *link_of.values()})
    hidden = frozenset(link_of.get(name, name) for name in scenario.detectors.hidden)
    recording, history = (file.by_link(link_of) if file else None for file in (recording, history))
    interval = _interval(scenario, recording)
    origin, start_s, end_s = clock or (None, 0.0, 3600.0)
    if scenario.duration or live:
        end_s = min(start_s + (scenario.duration or math.inf), end_s if recording else math.inf)
    past, notes = place_history(
        scenario, network, history, recording, origin=origin, start_s=start_s, interval_s=interval
    )
    if past.days:
        first, last = (int(past.calendar.clock_s(at) // DAY_S) for at in (start_s, min(end_s, start_s + WEEK_S) - 1))
        notes += filter(None, [past.caveat(range(first, last + 1))])
    opens_s = (0 if _as_it_is(scenario, scenario.real_world.engine) else -round(WARM_UP_S)) if simulated else None
    learned = learn(network, past, hidden, (start_s, end_s + scenario.horizon), opens_s)
    # Without a history, a forecaster is of use only to a world that lasts long enough to gather one.
    learns = past.links and (past.days or end_s - start_s > DAY_S)
    document = TrafficDocument(
        title=scenario.title,
        network=learned.network,
        clients=assign(scenario, network),
        seed=scenario.seed,
        coupled=scenario.coupled,
        opens_s=opens_s,
    )
    configure = Configure(
        threshold=scenario.threshold,
        composite=scenario.composite,
        cancellation=scenario.cancellation,
        rules=_rules(scenario, interval),
        priors=learned.priors,
        evidence=scenario.evidence,
        interval=interval,
        horizon=scenario.horizon,
        max_lateness=max(scenario.max_lateness, 2 * interval),
        clock="wall" if live else "manual",
        origin=origin,
        timezone=past.calendar.timezone,
        watch=_watch(scenario, network, document, learned.priors),
        document=document.model_dump(mode="json", exclude_defaults=False),
        history=past.pack() if learns else None,
    )
    files = [measurements for measurements in (recording, history) if measurements]
    notes = [*network.notes, *(note for file in files for note in file.notes), *notes]
    return Plan(scenario, network, document, configure, recording, hidden, tuple(dict.fromkeys(notes)))


def _last_midnight(scenario: Scenario) -> datetime:
    zone = ZoneInfo(name) if (name := timezone_of(scenario)) else None
    midnight = datetime.combine(datetime.now(zone), time(), zone)
    return midnight if zone else midnight.astimezone()


def _interval(scenario: Scenario, recording: Measurements | None) -> float:
    step = recording.interval_s if recording else scenario.real_world.interval
    interval = scenario.interval or (step if recording else step * math.ceil(60 / step))
    if interval % step and scenario.real_world.source != "live":
        raise InputError(f"interval: {interval:g} s is not a whole number of the detectors' {step:g} s")
    if (scenario.horizon + max(scenario.max_lateness, 2 * interval)) / interval > MAX_SPAN:
        raise InputError(f"horizon: with max_lateness, it may span at most {MAX_SPAN} intervals")
    return float(interval)


def _rules(scenario: Scenario, interval: float) -> dict[str, Rule]:
    window = (600.0 if interval < 300 else 0.0) if scenario.window is None else scenario.window
    return {
        "flow:*": Rule(
            relative=scenario.relative_threshold, window=window, minimum=0, effect="effect:", simulated_as="admitted:"
        ),
        "speed:*": Rule(threshold=scenario.speed_threshold, minimum=0, effect="effect:"),
        "density:*": Rule(threshold=10, relative=0.25, minimum=0, effect="effect:"),
        "queue:*": Rule(threshold=5, relative=0.25, minimum=0, effect="effect:"),
        "intake:*": Rule(relative=0.2, window=window),
        "capacity:*": Rule(threshold=0, persists=False),
        "control:*": Rule(threshold=0, persists=False),
        "spillback:*": Rule(threshold=0.4),
        "affected:*": Rule(threshold=0.1),
    }


def _watch(scenario: Scenario, network: Network, document: TrafficDocument, priors: dict[str, Prior]) -> list[str]:
    """The flow of every detected or watched link, and the speed of those watched, or measured in the past."""
    clients = document.clients.values()
    nodes = {node for client in clients for node in client.nodes}
    nodes |= {network.link[link].target for client in clients if client.journey for link in client.journey.route}
    variables = [name for name in scenario.watch if name not in network.link and name.split(":")[0] in _QUANTITIES]
    links = [name for name in scenario.watch if name not in variables]
    check_known("watch", "link", (*links, *(name.partition(":")[2] for name in variables)), network.link)
    for link in (*links, *(detector.link for detector in network.detectors)):
        variables.append(f"flow:{link}")
        if (link in links and network.link[link].target in nodes) or priors.get(f"speed:{link}", Prior()).usual:
            variables.append(f"speed:{link}")
    return list(dict.fromkeys(variables))
