"""The compose files against the program. Running the containers takes a container engine, and is not done here."""

import re

import httpx
import pytest
import typer
import yaml

from adhocsim.cli import app
from adhocsim.scenario.loading import load_scenario
from adhocsim.scenario.plan import make_plan
from tests.adhocsim.commands import ROOT

FILES = ("compose.yaml", "compose.live.yaml")


def services_of(name):
    """With each variable at its default."""
    return yaml.safe_load(re.sub(r"\$\{\w+:-(.*?)\}", r"\1", (ROOT / name).read_text()))["services"]


def test_there_is_a_container_for_each_client():
    clients, services = make_plan(load_scenario("influx")).document.clients, services_of("compose.yaml")
    assert set(services) == {"server", "real-world", *clients}
    assert all(services[name]["command"] == ["client", "--name", name] for name in clients)


@pytest.mark.parametrize("file", FILES)
def test_the_port_stays_on_loopback(file):
    ports = [port for service in services_of(file).values() for port in service.get("ports", ())]
    assert [port.partition(":")[0] for port in ports] == ["127.0.0.1"]


@pytest.mark.parametrize("file", FILES)
def test_every_command_parses_and_returns_after_a_reboot(file, monkeypatch):
    commands = typer.main.get_command(app).commands
    for service in services_of(file).values():
        for variable, value in service.get("environment", {}).items():
            monkeypatch.setenv(variable, value)
        name, *arguments = map(str, service["command"])
        given = commands[name].make_context(name, arguments).params
        # Docker does not start `on-failure` again with the daemon, and would start a command that ends over and over.
        assert service["restart"] == "unless-stopped" and given.get("stay", True)


@pytest.mark.parametrize("file", FILES)
def test_a_proxy_that_docker_injects_does_not_capture_the_server(file, monkeypatch):
    injected = dict.fromkeys(("HTTP_PROXY", "http_proxy"), "http://127.0.0.1:1") | {"no_proxy": "elsewhere"}
    environments = {tuple(own["environment"].items()) for name, own in services_of(file).items() if name != "server"}
    for environment in map(dict, environments):
        for variable, value in (injected | environment).items():
            monkeypatch.setenv(variable, value)
        with httpx.Client(verify=False) as client:
            assert client._transport_for_url(httpx.URL(environment["ADHOCSIM_URL"])) is client._transport
