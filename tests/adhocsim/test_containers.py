"""compose.yaml against the program. Running the containers takes a container engine, and is not done here."""

import typer
import yaml

from adhocsim.cli import app
from adhocsim.scenario.loading import load_scenario
from adhocsim.scenario.plan import make_plan
from tests.adhocsim.commands import ROOT

SERVICES = yaml.safe_load((ROOT / "compose.yaml").read_text())["services"]


def test_there_is_a_container_for_each_client_and_the_port_stays_on_loopback():
    clients = make_plan(load_scenario("influx")).document.clients
    assert set(SERVICES) == {"server", "real-world", *clients}
    assert all(SERVICES[name]["command"] == ["client", "--name", name] for name in clients)
    assert [port.partition(":")[0] for service in SERVICES.values() for port in service.get("ports", ())] == [
        "127.0.0.1"
    ]


def test_every_command_parses(monkeypatch):
    monkeypatch.setenv("ADHOCSIM_URL", SERVICES["client-01"]["environment"]["ADHOCSIM_URL"])
    commands = typer.main.get_command(app).commands
    for service in SERVICES.values():
        name, *arguments = (word.rpartition(":-")[2].rstrip("}") for word in service["command"])
        assert commands[name].make_context(name, arguments).params
