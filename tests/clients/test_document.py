from clients.traffic.document import TrafficDocument
from sim_core.generators.motorway import motorway


def test_clients_are_not_told_when_each_vehicle_will_set_out():
    network = motorway().replace(routes=[{"links": ["eb0", "eb1"], "vehicles": 1}], departures=[(30, 0)])
    told = TrafficDocument(title="", network=network, clients={}).network
    assert (told.departures, told.routes) == ((), network.routes)


def test_a_stored_document_with_guides_still_opens():
    stored = {"title": "Old", "network": motorway().model_dump(), "clients": {}, "guides": {"eb2": 1.0}}
    assert TrafficDocument.model_validate(stored).title == "Old"
