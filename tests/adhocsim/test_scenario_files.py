import codecs
import contextlib

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from adhocsim.scenario.assignments import assign
from adhocsim.scenario.loading import build_scenario, bundled_names, load_scenario, parse_overrides
from adhocsim.scenario.networks import build_network
from adhocsim.scenario.plan import make_plan
from sim_core.errors import InputError

NETWORK = '[network]\ngenerator = "corridor"\nsize = 2\n'


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("horizn = 60\n" + NETWORK, "unknown key 'horizn'; did you mean 'horizon'"),
        (NETWORK + "[[fleet]]\nclents = 2", "unknown key 'fleet.0.clents'; did you mean 'clients'"),
        (NETWORK + "horizon = 60", "unknown key 'network.horizon'; it belongs at 'horizon'"),
        ('composite = "medain"\n' + NETWORK, "composite: .*did you mean 'median'"),
        ('watch = ["eb11"]\n' + NETWORK, "watch: the network has no link 'eb11'; did you mean 'eb1'"),
        (NETWORK + '[[fleet]]\nnodes = ["X1"]', "fleet.0.nodes: the network has no node 'X1'; did you mean 'x1'"),
        (NETWORK + "[demand]\neb0 = -5", "demand.eb0.flow_vph: Input should be greater than or equal to 0"),
        (NETWORK + "[demand]\neb0 = [[60, 1], [0, 2]]", "demand.eb0: the flow times .* must increase"),
        (NETWORK + '[[events]]\ntime = 5\nlink = "eb0"', "events.0: give exactly one of"),
        ("interval = 50\n" + NETWORK, "interval: 50 s is not a whole number of the detectors' 20 s"),
        ("duration = 60", r"needs a \[network\] table"),
        ("duration = \n", "is not valid TOML.*line 1"),
    ],
)
def test_an_error_names_the_key_and_the_near_match(text, words, tmp_path):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(InputError, match=words):
        make_plan(load_scenario(tmp_path / "s.toml"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_reads_the_same(encoding, tmp_path):
    (tmp_path / "s.toml").write_bytes(codecs.encode(f'title = "Köln"\n{NETWORK}'.replace("\n", "\r\n"), encoding))
    assert load_scenario(tmp_path / "s.toml").title == "Köln"


def test_set_reaches_tables_and_lists_and_reads_values_as_toml_or_text():
    overrides = parse_overrides(["coupled=false", "engine=san", "fleet.1.clients=3", "demand.eb0=[[0, 5], [9, 7]]"])
    scenario = load_scenario("influx", overrides)
    assert (scenario.coupled, scenario.engine, scenario.fleet[1].clients) == (False, "san", 3)
    assert scenario.demand["eb0"].flow_vph == ((0, 5), (9, 7))


def test_trips_replace_the_demand_and_the_turn_shares():
    network = make_plan(load_scenario("influx", {"trips": {"eb0": {"eb10": 300, "nb2-out": 100}}})).network
    assert {turn.target: turn.share for turn in network.turns_from["eb1"]} == pytest.approx(
        {"eb2": 0.75, "nb2-out": 0.25, "sb2-out": 0}
    )


def test_the_clients_are_not_told_of_the_events():
    with_events, without = (make_plan(load_scenario("influx", keys)) for keys in ({}, {"events": []}))
    assert with_events.configure == without.configure


@pytest.mark.parametrize("name", sorted(set(bundled_names()) - {"toll", "v2v"}))
def test_every_bundled_scenario_has_a_fleet_and_something_to_forecast(name):
    plan = make_plan(load_scenario(name))
    assert plan.document.clients
    assert plan.configure.watch


KEYS = [
    *("duration", "interval", "horizon", "watch", "engine", "threshold", "window", "evidence", "max_lateness", "seed"),
    *("network", "network.file", "demand.eb0", "demand.eb0.law", "trips.eb0", "detectors.links", "detectors.sites"),
    *(
        "detectors.hidden",
        "real_world.source",
        "real_world.interval",
        "fleet",
        "fleet.0.nodes",
        "events.0.link",
        "title",
    ),
]
SCALARS = st.booleans() | st.integers() | st.floats() | st.text(max_size=5) | st.sampled_from(["eb0", "x1", "live"])
VALUES = st.recursive(SCALARS, lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=3), inner))


@settings(max_examples=300, suppress_health_check=list(HealthCheck))
@given(st.dictionaries(st.sampled_from(KEYS), VALUES, max_size=2))
def test_no_value_of_any_key_gives_a_traceback(overrides):
    with contextlib.suppress(InputError):
        assert make_plan(load_scenario("influx", overrides)).document.network.links


@pytest.mark.parametrize(
    ("folder", "chosen", "engine"),
    [("i210", {}, "queue"), ("i210", {"engine": "micro"}, "micro"), ("networks/lima", {}, "micro")],
)
def test_live_clients_follow_cars_only_where_they_stop_or_give_way(shared_data, folder, chosen, engine):
    source = {"file": str(next((shared_data / folder).rglob("link.csv")).parent)}
    source |= {"length_unit": "foot"} if "lima" in folder else {}
    keys = {"network": source, "real_world": {"source": "live"}, "fleet": [{"clients": 1}]}
    scenario = build_scenario(keys, chosen, "test", shared_data)
    assert [part.engine for part in assign(scenario, build_network(scenario)).values()] == [engine]
