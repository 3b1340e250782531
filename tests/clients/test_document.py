import httpx
import pytest

from adhocsim.web.app import create_app
from clients.traffic.document import Assignment, GetSurroundings, TrafficDocument, await_document
from clients.transport import HttpTransport
from sim_core.generators.grid import grid
from sim_core.generators.motorway import motorway
from sim_core.network.controls import Closure
from sim_core.network.excerpts import excerpt
from sim_core.partition import divide
from stm_server.hub import Hub
from stm_server.protocol.calls import Configure


def test_clients_are_not_told_when_each_vehicle_will_set_out():
    network = motorway().replace(routes=[{"links": ["eb0", "eb1"], "vehicles": 1}], departures=[(30, 0)])
    told = TrafficDocument(title="", network=network, clients={}).network
    assert (told.departures, told.routes) == ((), network.routes)


def test_a_stored_document_with_guides_still_opens():
    stored = {"title": "Old", "network": motorway().model_dump(), "clients": {}, "guides": {"eb2": 1.0}}
    assert TrafficDocument.model_validate(stored).title == "Old"


@pytest.fixture(scope="module")
def city():
    network = grid(24)
    parts = {f"c{i}": Assignment(nodes=sorted(nodes), replications=2) for i, nodes in enumerate(divide(network, 60))}
    return TrafficDocument(title="", network=network, clients=parts, opens_s=-600)


async def fetched(document, **asked):
    hub = Hub()
    await hub.call("default", Configure(document=document.model_dump(mode="json")))
    transport = HttpTransport("http://127.0.0.1")
    transport._client = httpx.AsyncClient(transport=httpx.ASGITransport(create_app(hub)))
    return await await_document(transport, GetSurroundings(**asked))


def estimates(document, name):
    model = document.model(name, document.clients[name])
    given = {key: item.default or 300.0 for key, item in model.inputs.items() if item.view in ("all", "usual")}
    model.begin(0, 60, given)
    model.advance(0, 60, given)
    return dict(model.inputs), dict(model.observe())


async def test_a_client_of_a_large_network_fetches_its_surroundings_and_simulates_the_same(city):
    own = await fetched(city, client="c30")
    assert list(own.clients) == ["c30"]
    assert 1000 < len(own.network.links) < 1400 < len(city.network.links)
    assert estimates(own, "c30") == estimates(city, "c30")


async def test_whoever_names_nothing_known_gets_the_whole_document(city):
    assert await fetched(city, client="nobody", node=["nowhere"]) == city


def test_an_excerpt_keeps_the_pieces_of_routes_and_the_controls_that_lie_in_it():
    links = [f"eb{i}" for i in range(11)]
    closures = [Closure(link=link, start=0) for link in ("eb0", "eb5")]
    road = motorway().replace(routes=[{"links": links, "vehicles": 7}], controls=closures)
    cut = excerpt(road, ["x5"], 0)
    assert [(route.links, route.vehicles) for route in cut.routes] == [(("eb3", "eb4", "eb5", "eb6"), 7)]
    assert (cut.controls, cut.entries) == ((closures[1],), ())
