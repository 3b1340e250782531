"""The operator's view in Chromium, against a real server."""

import csv
import re
import socket
from collections import defaultdict
from datetime import datetime

import pytest

from sim_core.generators.motorway import motorway
from tests.browser import rig
from tests.browser.test_dashboard import MARKUP, picture, with_roads

expect = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed").expect

LAPTOP = {"width": 1366, "height": 700}
KMH_PER_MPH = 1.609344
FAULTY = ("mp290.06", "mp291.15")


def morning(folder):
    """By the second at which each interval starts, its readings. The faulty stations are left out."""
    readings = defaultdict(list)
    with (folder / "measurements.csv").open() as file:
        for row in csv.DictReader(file):
            if "2019-08-12T06" <= row["time"] < "2019-08-12T10" and row["detector"] not in FAULTY:
                start = (datetime.fromisoformat(row["time"]) - datetime(2019, 8, 12)).total_seconds()
                readings[start].append((row["detector"], int(row["count"]), KMH_PER_MPH * float(row["speed_mph"])))
    return readings


def test_the_first_screen_has_the_worst_jam_of_i15_s_morning_and_a_warning_when_the_feed_stops(
    server, visit, shared_data, tmp_path
):
    folder = shared_data / "i15"
    (tmp_path / "i15.toml").write_text(
        f'timezone = "America/Denver"\nsimulators = false\nnetwork.file = "{folder}/network"\n'
        f'detectors.sites = "{folder}/detectors.csv"\n'
        f'real_world = {{ source = "replay", measurements = "{folder}/measurements.csv" }}\n'
    )
    world = rig.World.of_scenario(server, "i15", tmp_path / "i15.toml")
    network = world.call("GET", "/document")["document"]["network"]
    links = {link["id"]: link for link in network["links"]}
    link_of = {detector["id"]: links[detector["link"]] for detector in network["detectors"]}
    readings = morning(folder)

    def delays_s(start):
        slow = ((link_of[name], kmh) for name, _, kmh in readings[start] if kmh < 0.6 * link_of[name]["speed_kmh"])
        return {link["id"]: 3.6 * link["length_m"] * (1 / kmh - 1 / link["speed_kmh"]) for link, kmh in slow}

    worst = max(readings, key=lambda start: sum(delays_s(start).values()))
    for start in (start for start in readings if start <= worst):
        world.call("PUT", "/clock", now=start + 300)
        span = {"start": start, "end": start + 300}
        reports = [{"variable": f"flow:{link_of[name]['id']}", "count": count} for name, count, _ in readings[start]]
        reports += [{"variable": f"speed:{link_of[name]['id']}", "value": kmh} for name, _, kmh in readings[start]]
        world.call("POST", "/measurements", items=[report | span for report in reports])

    page = visit(world.page_url)
    page.set_viewport_size(LAPTOP)
    first = page.locator("#jams .trouble").first
    expect(first).to_contain_text(re.compile(r"km/h\. Since 0[67]:\d\d.*Measured"))
    expect(first).to_be_in_viewport(ratio=1)
    tail, head = map(int, re.findall(r"\d+", first.locator(".place b").inner_text()))
    assert tail <= int(max(delays_s(worst), key=delays_s(worst).get).removeprefix("l")) <= head
    # The present is forecast from the last few readings, and the jam includes the gaps between its slow links.
    assert float(first.locator(".amount").inner_text().split()[0]) * 60 == pytest.approx(
        sum(delays_s(worst).values()), rel=0.3
    )
    expect(page.locator("#map-legend")).to_contain_text("standstill")
    expect(page.locator(".clock")).to_contain_text(
        f"Mon 12 {int(worst + 300) // 3600:02}:{int(worst + 300) // 60 % 60:02}:00"
    )
    expect(page.locator("#status")).to_have_text("Live")

    world.call("PUT", "/clock", now=worst + 300 + 1500)
    expect(page.locator("#status")).to_have_text("No data")
    expect(page.locator("#age")).to_have_text("Data 25 min old")
    expect(page.locator("#banner")).to_contain_text("No new data for 25 minutes")
    expect(page.locator("#banner")).to_be_in_viewport()


def test_a_closure_needs_an_end_is_drawn_and_listed_and_leaves_no_travel_time(server, visit):
    network = motorway().model_dump(mode="json")
    network["links"] = [link | {"name": MARKUP} for link in network["links"]]
    world = with_roads(server, "closure", network)
    world.publish("p", {"speed:eb4": 20, "speed:eb5": 100})
    page = visit(world.page_url)
    expect(page.locator("#jams .trouble")).to_contain_text([MARKUP])
    expect(page.locator("#travel-time")).to_contain_text("if leaving now")
    assert [page.locator(f"#inject [name={name}]").input_value() for name in ("target", "amount", "lasts")] == [""] * 3
    before = picture(page, "#map")

    page.locator("#kinds").get_by_text("incident").click()
    page.locator("[name=target]").fill("eb5")
    page.get_by_label("Value").fill("2")
    page.get_by_role("button", name="Inject").click()
    assert page.locator("#inject :invalid").get_attribute("name") == "lasts"
    page.get_by_label("Lasts, min").fill("20")
    page.get_by_role("button", name="Inject").click()
    expect(page.locator(".trouble")).to_contain_text(["Behind a closure", re.compile("Closed.*until 0:20")])
    expect(page.locator("#travel-time")).to_have_text(f"No travel time: {MARKUP} is closed.")
    expect(page.locator("#map-legend")).to_contain_text("closed")
    assert picture(page, "#map") != before and page.locator("img").count() == 0
    assert len(world.call("GET", "/measurements")["items"]) == 1

    expect(page.locator("#clients-panel")).to_be_hidden()
    page.get_by_role("link", name="Rollbacks").click()
    expect(page.locator(".lane")).to_have_count(1)


def test_a_feed_s_faults_and_a_cycle_that_cannot_converge_are_named(server, visit):
    world = with_roads(server, "faults")
    world.call("POST", "/feed", faults=[{"kind": "source", "detail": MARKUP}])
    for turn in range(40):
        own, other = ("north", "south") if turn % 2 else ("south", "north")
        world.publish(own, {f"rain:{own}": 100 * turn}, reads=[f"rain:{other}"])
        if world.call("GET", "/warnings")["items"]:
            break
    page = visit(world.page_url)
    expect(page.locator("#notices li")).to_contain_text(
        [re.compile("cannot converge: (north, south|south, north) keep.*rain:north"), f"Feed: {MARKUP}"]
    )
    expect(page.locator("#status")).to_have_text("Unsettled")


def test_six_streams_do_not_freeze_a_page_and_a_hidden_one_holds_none(server, visit):
    world = rig.World(server, "tabs")
    page = visit(world.page_url)
    expect(page.locator("#status")).to_have_text("Empty")
    # The page's own code opens five more streams, as other tabs would, without the cost of laying those out.
    page.evaluate("""async () => {
        const copies = await Promise.all([1, 2, 3, 4, 5].map((copy) => import(`./static/live/api.js?${copy}`)));
        window.following = copies.map((api) => api.follow(0, () => {}));
    }""")
    world.call("PUT", "/clock", now=60)
    expect(page.locator("#seconds")).to_have_text("t = 60 s")
    page.evaluate("Promise.all(following).then(() => (window.released = true)), null")
    rig.set_hidden(page, hidden=True)
    page.wait_for_function("() => window.released")


def test_a_centre_shows_a_region_s_jam_where_a_rollback_came_from_and_what_is_stale(visit):
    pytest.importorskip("zenoh", reason="the extra mesh is not installed")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        endpoint = f"tcp/127.0.0.1:{probe.getsockname()[1]}"
    with rig.serving("--listen", endpoint, "--name", "centre", "--centre") as centre_url:
        centre = with_roads(centre_url, "default")
        centre.publish("reader", {}, reads=["speed:eb4"])
        page = visit(centre.page_url)
        with rig.serving("--peer", endpoint, "--name", "west") as west_url:
            with_roads(west_url, "default").publish("writer", {"speed:eb4": 20})
            expect(page.locator("#jams .trouble")).to_contain_text(["eb4"])
            assert centre.call("GET", "/travel-time", link="eb4")["seconds"] == pytest.approx(108)
        expect(page.locator("#notices")).to_contain_text("Memory west: Cut off")
        expect(page.locator("#status")).to_have_text("Cut off")
        expect(page.locator("#jams .trouble")).to_contain_text(["Stale"])
        page.get_by_role("link", name="Rollbacks").click()
        expect(page.locator(".rollback .origin").first).to_have_text("from west")
        expect(page.locator(".sentence")).to_contain_text("It came from the memory west.")
        expect(page.locator("#variable-summary")).to_contain_text("(stale)")
        page.close()
