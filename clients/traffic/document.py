"""What a traffic client gets from the server in order to join: the network, and who models what."""

import asyncio
import logging
import zlib
from contextlib import suppress
from typing import Any

from pydantic import JsonValue, NonNegativeInt, PositiveInt, ValidationError, field_validator, model_validator

from clients.model import Model
from clients.traffic.journey import Journey
from clients.transport import HttpTransport, Transport, backoff, insist
from sim_core.area import Area
from sim_core.engines import find_engine
from sim_core.engines.base import Engine
from sim_core.errors import InputError
from sim_core.network import Network
from sim_core.record import Record
from stm_server.protocol.calls import GetDocument, Query
from stm_server.protocol.errors import NotFoundError
from stm_server.protocol.replies import Document

_log = logging.getLogger(__name__)

_MOST_NODES = 100
"""More may not fit in a URL."""


class Assignment(Record):
    """One client's part: a fixed set of nodes, or a journey."""

    nodes: tuple[str, ...] = ()
    journey: Journey | None = None
    engine: str = "ca"
    replications: PositiveInt = 8
    joins: float | None = None
    leaves: float | None = None

    def is_present(self, now: float) -> bool:
        return (self.joins is None or self.joins <= now) and (self.leaves is None or now < self.leaves)


class TrafficDocument(Record):
    """The document of a traffic world."""

    title: str
    network: Network
    clients: dict[str, Assignment]
    seed: NonNegativeInt = 0
    coupled: bool = True
    """If not, clients read no estimates."""
    opens_s: int | None = None
    """Set if the real world is simulated. Its roads are empty until then, and have no ramps that the network lacks."""

    @model_validator(mode="before")
    @classmethod
    def _drop_guides(cls, fields: Any) -> Any:
        """Stored documents may hold this key, which nothing reads."""
        return {key: value for key, value in fields.items() if key != "guides"} if isinstance(fields, dict) else fields

    @field_validator("network")
    @classmethod
    def _hide_the_future(cls, network: Network) -> Network:
        """When each vehicle will set out is for the real world alone to know."""
        return network.replace(departures=()) if network.departures else network

    def model(self, name: str, assignment: Assignment) -> Model:
        # Imported here, because a server reads documents too, and does without Numba.
        from clients.traffic.area_model import AreaModel
        from clients.traffic.vehicle import VehicleModel

        engine = find_engine(assignment.engine)

        def make_engine(area: Area, start_s: float) -> Engine:
            seed = zlib.crc32(f"{self.seed} {name} {start_s}".encode())
            return engine(area, seed=seed, replications=assignment.replications, start_s=start_s)

        options: dict[str, Any] = {"coupled": self.coupled, "opens_s": self.opens_s}
        if assignment.journey:
            return VehicleModel(self.network, assignment.journey, make_engine, **options)
        return AreaModel(Area(self.network, assignment.nodes), make_engine, **options)


class GetSurroundings(Query[Document]):
    """Get the document with only the roads around a client's area, or around the given nodes."""

    route = "GET /surroundings"
    client: str = ""
    node: list[str] = []


async def _fetch(transport: Transport, around: GetSurroundings | None) -> JsonValue:
    # A memory knows nothing of roads. Only a server can cut them, and a released one cannot.
    if around and isinstance(transport, HttpTransport) and len(around.node) <= _MOST_NODES:
        with suppress(NotFoundError):
            return (await insist(transport, around)).document
    return (await insist(transport, GetDocument(), also=(NotFoundError,))).document


async def await_document(transport: Transport, around: GetSurroundings | None = None) -> TrafficDocument:
    """Fetch the world's document, or as much of it as one client needs. Waits until someone has given it one."""
    pauses, complained = backoff(), False
    while (document := await _fetch(transport, around)) is None:
        if not complained:
            _log.warning("The world has no network yet. Waiting for `adhocsim real-world` to give it one.")
        complained = True
        await asyncio.sleep(next(pauses))
    try:
        return TrafficDocument.model_validate(document)
    except ValidationError as error:
        raise InputError(f"the world's document is not a road network: {error.errors()[0]['msg']}") from None
