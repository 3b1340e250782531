"""The what-if panel in Chromium, against a real server and real clients."""

import re

import pytest

from tests.browser import rig
from tests.browser.test_dashboard import MARKUP, await_change, picture, with_roads
from tests.sim_core.test_gridlock import BLOCK, RING

expect = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed").expect


def click_at(page, network, x_m, y_m):
    """Click the what-if map where the network has this point. The map fits it between margins of 26 px."""
    frame = page.locator("#what-if-map .map-view")
    box, nodes = frame.bounding_box(), network["nodes"]
    (left, right), (bottom, top) = (
        (min(n[axis] for n in nodes), max(n[axis] for n in nodes)) for axis in ("x_m", "y_m")
    )
    scale = min((box["width"] - 52) / (right - left), (box["height"] - 52) / (top - bottom))
    x, y = scale * (x_m - (left + right) / 2), scale * ((top + bottom) / 2 - y_m)
    frame.click(position={"x": box["width"] / 2 + x, "y": box["height"] / 2 + y})


def test_a_change_is_picked_on_the_map_answered_in_a_sentence_ranked_and_applied(server, visit):
    world = rig.World.of_scenario(server, "suburb", "steering")
    network = world.call("GET", "/document")["document"]["network"]
    with rig.command("fleet", server, "--world", "suburb"):
        world.settle(processes=2)
        page = visit(world.page_url, expected="422")
        answer = page.locator("#what-if-answer")
        expect(page.locator("#what-if-place")).to_contain_text("on link")
        click_at(page, network, 4900, 0)
        expect(page.locator("#what-if-place")).to_have_text("on link mw4")
        before = picture(page, "#what-if-map")
        page.get_by_label("Change").select_option("limit capacity")
        page.get_by_label("Capacity, veh/h").fill("600")
        page.get_by_label("For, min").fill("10")
        page.get_by_role("button", name="Try it").click()
        expect(answer).to_contain_text(re.compile(r"mw4 held to 600 veh/h for 10 min: adds \d+ vehicle-hours \(\d+ to"))
        await_change(page, "#what-if-map", before)

        click_at(page, network, 2600, -1500)
        expect(page.locator("#what-if-place")).to_have_text("at junction x2")
        expect(page.get_by_label("Phases, s")).to_have_value("26 4 26 4")
        page.get_by_label("Phases, s").fill("26 4")
        page.get_by_role("button", name="Try it").click()
        expect(answer).to_contain_text("the signal at 'x2' has 4 phases")
        page.get_by_label("Phases, s").fill("10 4 42 4")
        page.get_by_role("button", name="Try it").click()
        expect(page.locator("#what-if-ranking li")).to_have_text([re.compile("^x2 timed.*adds"), re.compile("^mw4")])
        assert world.call("GET", "/measurements")["items"] == []

        page.get_by_role("button", name="Apply").click()
        expect(page.locator("#standing li")).to_contain_text("x2 timed 10, 4, 42, 4 s from 0:00:00 to 0:10:00")
        page.get_by_role("button", name="Take back").click()
        expect(page.locator("#standing li")).to_have_count(0)


def test_gridlock_is_announced_and_a_title_stays_text(server, visit):
    world = with_roads(server, "locked", BLOCK.model_dump(mode="json"))
    world.call("POST", "/what-ifs", title=MARKUP, changes=[])
    world.publish(
        "p", {f"{quantity}:{link}": value for quantity, value in (("speed", 0), ("queue", 9)) for link in RING}
    )
    page = visit(world.page_url)
    expect(page.locator("#gridlocks")).to_contain_text("Gridlock at c, d, e from 0:01 that does not clear, on 4 links.")
    expect(page.locator("#what-if-ranking button")).to_have_text(MARKUP)
