import numpy as np
import pytest

from sim_core.diversion import Detours
from sim_core.flows import Flows
from sim_core.generators.city import city
from sim_core.generators.motorway import motorway
from sim_core.network import Drivers, Route
from tests.sim_core.bypass import bypass, roads


def flows_vph(network, shares):
    turns = [
        turn.model_copy(update={"share": shares[turn.source].get(turn.target, 0)}) if turn.source in shares else turn
        for turn in network.turns
    ]
    demand = {entry.link: entry.rate_vph(0) for entry in network.entries}
    added = np.array([demand.get(link, 0.0) for link in network.link])
    return dict(zip(network.link, Flows(network.links, turns).steady(added).round(1).tolist(), strict=True))


def diverted(network, closed=(), diverted=(), jams_s=(), usual=()):
    return flows_vph(network, Detours(network).divert(dict(closed), dict(diverted), dict(jams_s), dict(usual))[0])


@pytest.mark.parametrize("share", [0, 0.3, 1])
def test_the_given_share_goes_round_and_all_arrive(share):
    flows = diverted(bypass(), closed={"bc": share})
    assert flows == {"ab": 600, "bc": 600 - 600 * share, "bu": 600 * share, "uc": 600 * share, "cd": 600}


def test_a_diversion_starts_from_the_shares_of_the_hour():
    assert diverted(bypass(), diverted={"bc": 0.5}, usual={"ab": {"bc": 0.5, "bu": 0.5}})["bu"] == 450


@pytest.mark.parametrize(("delay_s", "going_round"), [(20, 0), (30, 240)])
def test_a_jam_is_avoided_only_where_that_is_quicker(delay_s, going_round):
    # The bypass is 321 m longer, which takes 23 s.
    assert diverted(bypass(drivers=Drivers(jam_diverting_share=0.4)), jams_s={"bc": delay_s})["bu"] == going_round


def test_where_there_is_no_way_round_nothing_changes():
    assert Detours(motorway()).divert({"eb5": 1}, {}, {}, {}) == ({}, {"eb5": 0})
    assert Detours(bypass()).divert({"bc": 1, "uc": 1}, {}, {}, {})[0] == {}


def test_drivers_leave_as_far_back_as_they_must_and_a_run_of_jams_diverts_them_once():
    places = {name: (400 * i, 0) for i, name in enumerate("abcdefg")} | {"u": (1200, 100)}
    shares = {"ab bc": 1, "bc cd": 1, "cd de": 1, "de ef": 1, "ef fg": 1, "ab bu": 0, "bu uf": 1, "uf fg": 1}
    network = roads(places, shares, drivers=Drivers(jam_diverting_share=0.5))
    assert diverted(network, closed={"de": 1}) == dict.fromkeys(network.link, 0) | dict.fromkeys(
        ["ab", "bu", "uf", "fg"], 600
    )
    assert diverted(network, jams_s={"cd": 100, "de": 100})["bu"] == 300


def test_routes_say_who_goes_where_and_those_bound_for_the_closed_link_park_short_of_it():
    routes = [Route(links=["ab", "bc", "cd"], vehicles=3), Route(links=["ab", "bc"], vehicles=1)]
    network = bypass(routes=routes)
    network = network.replace(
        turns=[t.model_copy(update={"share": 0.75}) if t.source == "bc" else t for t in network.turns]
    )
    assert diverted(network, closed={"bc": 1}) == {"ab": 600, "bc": 0, "bu": 450, "uc": 450, "cd": 450}


def test_closures_in_a_city_empty_their_links_and_every_exit_keeps_its_traffic():
    network = city()
    inner = [link.id for link in network.links if network.node[link.source].signal]
    exits = [link for link, turns in network.turns_from.items() if not turns]
    before = flows_vph(network, {})
    for closed in np.random.default_rng(0).choice(inner, (10, 2)).tolist():
        after = diverted(network, closed=dict.fromkeys(closed, 1))
        assert [after[link] for link in closed] == [0, 0]
        assert [after[link] for link in exits] == pytest.approx([before[link] for link in exits], abs=0.5)
