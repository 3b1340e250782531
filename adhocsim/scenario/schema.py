"""The keys of a scenario file. Times are seconds."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ModelWrapValidatorHandler,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    ValidationInfo,
    model_validator,
)

from adhocsim.scenario.radio import Radio
from clients.feeds.events import ScriptedEvent
from clients.steering.options import SteeringOptions
from sim_core.formats.read_options import ReadOptions
from sim_core.laws import Exponential, Law
from sim_core.network import Drivers, VehicleClass
from sim_core.network.controls import Control
from sim_core.record import Id, Record
from sim_core.toll import Toll


def _beside_scenario(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / path.expanduser()


File = Annotated[Path, AfterValidator(_beside_scenario)]
Seconds = Annotated[int, Field(gt=0, le=10**9)]
Generator = Literal["corridor", "motorway", "dual_carriageway", "campus", "grid", "mesh", "city", "suburb"]


class NetworkSource(Record):
    file: File | None = None
    """A .sumocfg, .net.xml, .osm or GMNS folder."""
    generator: Generator | None = None
    size: Annotated[int, Field(gt=0, le=200)] | None = None
    length_unit: str | None = None
    left_hand: bool | None = None
    """Whether traffic keeps left, on an OpenStreetMap or GMNS network."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.file is None) == (self.generator is None):
            raise ValueError("give either a file or a generator")
        return self


class Demand(Record):
    flow_vph: NonNegativeFloat | tuple[tuple[float, NonNegativeFloat], ...]
    """A rate, or (time, rate) steps."""
    law: Law = Exponential()


class DemandEstimate(Record):
    """Entries, trip ends and turn shares in place of the network's own: fitted to counts, or else guessed."""

    counts: File | None = None
    turns: File | None = None
    begin: Annotated[float, Field(ge=0, lt=86400)] | None = None
    """The time of day at which a simulation starts. By default, that of the first count."""
    total_vph: Annotated[float, Field(ge=0, le=1e7)] | None = None
    """Of a guess. By default, little enough to flow."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.total_vph is not None and (self.counts or self.turns):
            raise ValueError("total_vph is for a guess, so leave it out when there are counts")
        return self


class Detectors(Record):
    links: tuple[Id, ...] | None = None
    """Links with a detector of the same name, in place of the network's own detectors."""
    sites: File | None = None
    """A table of each detector's link or position, in place of the network's own detectors."""
    hidden: tuple[Id, ...] = ()
    """Detectors or links whose measurements are scored against but never sent."""
    history: File | None = None
    reading: ReadOptions = ReadOptions()


class RealWorld(Record):
    source: Literal["simulation", "replay", "live"] = "simulation"
    engine: str = "ca"
    interval: Seconds = 20
    """Between a simulated detector's reports."""
    speeds: bool = False
    """Whether simulated detectors report the link's speed too."""
    measurements: File | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.source == "replay") != (self.measurements is not None):
            raise ValueError('source = "replay" and a file of measurements go together')
        return self


class Group(Record):
    """Clients that model the same `nodes`, or share out `areas`, or are spread along a `route`."""

    clients: Annotated[int, Field(gt=0, le=10_000)] = 1
    nodes: tuple[Id, ...] = ()
    areas: PositiveInt | None = None
    overlap: NonNegativeInt = 2
    route: tuple[Id, ...] = ()
    start_m: float = 0.0
    speed_kmh: NonNegativeFloat = 30.0
    reach_m: PositiveFloat = 800.0
    engine: str | None = None
    joins: float | None = None
    leaves: float | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(map(bool, (self.nodes, self.areas, self.route))) > 1:
            raise ValueError("give only one of nodes, areas and route")
        if self.areas and self.areas > self.clients:
            raise ValueError(f"{self.areas} areas need at least as many clients")
        if self.joins is not None and self.leaves is not None and self.leaves <= self.joins:
            raise ValueError("leaves must be after joins")
        return self


class Scenario(Record):
    title: str = "Untitled"
    seed: NonNegativeInt = 0
    duration: Seconds | None = None
    """By default an hour, or the whole of a replay, or no end when live."""
    interval: Seconds | None = None
    """Of forecasts. By default a minute, or a replay's own."""
    horizon: Seconds = 1800
    timezone: str | None = None
    """Of the roads, such as Europe/Berlin. By default the detector files', or for a live world this machine's."""
    holidays: tuple[str, ...] | None = None
    """Regions such as US-UT, and dates such as "2027-12-24". By default the country of the time zone."""
    watch: tuple[Id, ...] = ()
    """Links, or variables such as queue:eb5."""
    compare: bool = False
    """Also make replicated runs of the whole network and an uncoupled run, for the report."""

    engine: str = "ca"
    replications: Annotated[int, Field(gt=0, le=1000)] = 8
    coupled: bool = True
    simulators: bool = True

    threshold: NonNegativeFloat = 50.0
    relative_threshold: NonNegativeFloat = 0.05
    speed_threshold: NonNegativeFloat = 10.0
    window: NonNegativeFloat | None = None
    """By default 600 s, which spans several signal cycles, and none for intervals of five minutes or more."""
    evidence: Annotated[float, Field(ge=0.001)] = 8.0
    composite: Literal["mean", "weighted_mean", "median", "sample"] = "mean"
    cancellation: Literal["settled", "eager"] = "settled"
    max_lateness: NonNegativeFloat = 1200.0

    network: NetworkSource | None = None
    demand: dict[str, Annotated[Demand, BeforeValidator(lambda v: v if isinstance(v, dict) else {"flow_vph": v})]] = {}
    trips: dict[str, dict[str, NonNegativeFloat]] = {}
    """veh/h from link to link, which replaces the network's demand and turn shares."""
    drivers: Drivers = Drivers()
    vehicles: VehicleClass = VehicleClass()
    """The keys that it gives hold for every vehicle, whatever the network's files say."""
    controls: tuple[Control, ...] = ()
    """Known to all, unlike events."""
    estimate: DemandEstimate | None = None
    detectors: Detectors = Detectors()
    real_world: RealWorld = RealWorld()
    fleet: tuple[Group, ...] = ()
    regions: (
        Annotated[int, Field(gt=0, le=500)]
        | dict[Annotated[str, Field(min_length=1, max_length=128)], tuple[Id, ...]]
        | None
    ) = None
    """How many linked memories to divide the network among, or the nodes of each by its name."""
    events: tuple[ScriptedEvent, ...] = ()
    steering: SteeringOptions | None = None
    radio: Radio | None = None
    toll: Toll | None = None

    @property
    def simulated_s(self) -> int:
        """The duration where no replay or wall clock sets it."""
        return self.duration or 3600

    @model_validator(mode="wrap")
    @classmethod
    def _choose_engines(cls, keys: Any, validate: ModelWrapValidatorHandler[Self]) -> Self:
        """Real roads need car following. The generated ones are those of the papers, and keep their automaton."""
        if not (isinstance(keys, dict) and isinstance(network := keys.get("network"), dict) and network.get("file")):
            return validate(keys)
        real_world = keys.get("real_world", {})
        real_world = {"engine": "micro"} | real_world if isinstance(real_world, dict) else real_world
        scenario = validate({"engine": "micro"} | keys | {"real_world": real_world})
        scenario.model_fields_set.intersection_update(keys)  # So it still tells whether the user chose the engine.
        return scenario

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.network is None) == (self.toll is None):
            raise ValueError("a scenario needs a [network] table, or else a [toll] table")
        if self.events and self.real_world.source != "simulation":
            raise ValueError('events need real_world.source = "simulation"')
        if self.radio and (self.toll or self.real_world.source != "simulation"):
            raise ValueError("a radio needs the positions of vehicles, which only a simulated road network has")
        if self.radio and (self.steering or self.regions):
            raise ValueError("a radio links the clients' own memories, so it goes with neither steering nor regions")
        return self
