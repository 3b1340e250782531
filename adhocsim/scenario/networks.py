"""A scenario's road network, with its demand and detectors."""

from collections.abc import Callable, Collection, Iterable
from importlib import import_module
from pathlib import Path
from typing import TypeVar

from pydantic import ValidationError

from adhocsim.scenario.clock import Clock, on_clock
from adhocsim.scenario.estimates import with_estimate
from adhocsim.scenario.loading import suggest
from adhocsim.scenario.schema import NetworkSource, Scenario
from sim_core.controller import check_control
from sim_core.errors import InputError
from sim_core.formats.detectors.sites import detectors_of, locate_sites, site_notes
from sim_core.formats.gmns import read_gmns
from sim_core.formats.osm import read_osm
from sim_core.formats.sumo import read_sumo
from sim_core.network import Detector, Entry, Network, VehicleClass
from sim_core.record import Record
from sim_core.routing import assign

_Record = TypeVar("_Record", bound=Record)


def read_network(path: str | Path, *, length_unit: str | None = None, left_hand: bool | None = None) -> Network:
    """A GMNS folder, a SUMO configuration or network, or an OpenStreetMap extract."""
    path = Path(path)
    if not path.exists():
        raise InputError(f"{path}: there is no such file or folder")
    if path.is_dir():
        return read_gmns(path, length_unit=length_unit, left_hand=left_hand)
    if length_unit:
        raise InputError(f"{path}: is always in metres, so leave out length_unit (--length-unit), which is for GMNS")
    if ".osm" in map(str.lower, path.suffixes):
        return read_osm(path, left_hand=left_hand)
    if left_hand is not None:
        raise InputError(f"{path}: says for itself which side traffic keeps to, so leave out left_hand")
    return read_sumo(path)


def check_known(key: str, kind: str, names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise InputError(f"{key}: the network has no {kind} {name!r}{suggest(name, known)}")


def build_network(scenario: Scenario, clock: Clock | None = None) -> Network:
    """With a clock, the demand is timed as that world's measurements are. Without, it starts at time 0."""
    if scenario.network is None:
        raise InputError(f"{scenario.title} has no road network. Use `adhocsim run` or `adhocsim simulate` for it")
    network = _with_detectors(scenario, _source(scenario.network))
    network = with_estimate(scenario, on_clock(network, scenario.network.file, clock) if clock else network, clock)
    if scenario.trips:
        trips = {(origin, to): vph for origin, row in scenario.trips.items() for to, vph in row.items()}
        check_known("trips", "link", (link for pair in trips for link in pair), network.link)
        planned = [control for control in network.controls if control.kind != "split"]
        network = assign(network.replace(controls=planned), trips, seed=scenario.seed)
    check_known("demand", "link", scenario.demand, network.link)
    check_known("events", "link", (event.link for event in scenario.events if event.link), network.link)
    entries = {entry.link: entry for entry in network.entries}
    for link, demand in scenario.demand.items():
        steps = demand.flow_vph if isinstance(demand.flow_vph, tuple) else ((0.0, demand.flow_vph),)
        try:
            entries[link] = Entry(link=link, flow_vph=steps, law=demand.law)
        except ValidationError as error:
            raise InputError(f"demand.{link}: {error.errors()[0]['msg'].removeprefix('Value error, ')}") from None
    if scenario.steering:
        scenario.steering.check(network)
    controls = (*network.controls, *scenario.controls)
    for number, control in enumerate(scenario.controls):
        try:
            check_control(control, network)
        except InputError as error:
            raise InputError(f"controls.{number}.{error}") from None
    return network.replace(
        entries=tuple(entries.values()),
        departures=[item for item in network.departures if network.routes[item[1]].links[0] not in scenario.demand],
        controls=controls,
        drivers=_overruled(network.drivers, scenario.drivers),
        fleets=_fleets(network, scenario.vehicles),
    )


def _overruled(usual: _Record, given: _Record) -> _Record:
    return usual.model_copy(update=given.model_dump(exclude_unset=True))


def _fleets(network: Network, given: VehicleClass) -> dict[str, tuple[VehicleClass, ...]]:
    if not given.model_fields_set:
        return network.fleets
    return {name: tuple(_overruled(kind, given) for kind in network.fleet(name)) for name in ("", *network.fleets)}


def _source(source: NetworkSource) -> Network:
    if source.file:
        return read_network(source.file, length_unit=source.length_unit, left_hand=source.left_hand)
    if source.left_hand is not None:
        raise InputError("network.left_hand: is for a network that is read from a file")
    name = str(source.generator)
    generate: Callable[..., Network] = getattr(import_module(f"sim_core.generators.{name}"), name)
    if source.size and name in ("campus", "suburb"):
        raise InputError(f"network.size: the {name} comes in one size")
    return generate(source.size) if source.size else generate()


def _with_detectors(scenario: Scenario, network: Network) -> Network:
    given = scenario.detectors
    if given.links is None and given.sites is None:
        return network
    check_known("detectors.links", "link", given.links or (), network.link)
    placed = {link: Detector(id=link, link=link) for link in given.links or ()}
    sites = locate_sites(given.sites, network) if given.sites else []
    check_known(str(given.sites), "link", (site.link for site in detectors_of(sites)), network.link)
    placed |= {site.id: site for site in detectors_of(sites)}
    return network.replace(detectors=tuple(placed.values()), notes=(*network.notes, *site_notes(sites)))


def require_demand(scenario: Scenario, network: Network) -> None:
    if not network.entries:
        raise InputError(f"{scenario.title} has no demand. Write a scenario with `adhocsim init`, and fill in [demand]")
