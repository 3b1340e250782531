"""The dashboard in Chromium, against a real server."""

import json
import re
import shlex

import pytest

from sim_core.generators.grid import grid
from sim_core.generators.motorway import motorway
from tests.browser import rig

expect = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed").expect

MARKUP = "<img src=x onerror=alert(1)>'\"/&#?"


def with_roads(server, name, network=None, title="A motorway"):
    document = {"title": title, "network": network or motorway().model_dump(mode="json")}
    return rig.World(server, name, document=document)


def forecast_shown(page):
    return float(page.locator("#variable-summary b").inner_text().split()[0])


def picture(page, selector):
    return page.locator(f"{selector} canvas").evaluate("canvas => canvas.toDataURL()")


def await_change(page, selector, before):
    for _ in range(300):
        if picture(page, selector) != before:
            return
        page.wait_for_timeout(100)
    pytest.fail(f"{selector} was not drawn again")


def test_an_injection_rolls_back_the_west_then_the_east_and_moves_the_forecast(server, visit):
    world = rig.World.of_scenario(server, "influx", "influx")
    with rig.command("fleet", server, "--world", "influx"):
        world.settle(processes=20)
        page = visit(world.rollbacks_url)
        page.locator("#quantities").get_by_text("flow").click()
        page.locator("#link").fill("eb10")
        expect(page.locator("#variable-title")).to_have_text("Forecast of flow:eb10")
        expect(page.locator(".lane")).to_have_count(20)
        assert forecast_shown(page) < 150

        rig.inject(page, "eb0", 500).click()
        expect(page.locator("#outcome")).to_contain_text("rolled back 10 clients")
        expect(page.locator(".rollback.peer[data-process=client-20]").first).to_be_visible()
        world.settle(processes=20)
        marks = page.locator(".rollback").evaluate_all(
            "marks => marks.map(m => [+m.dataset.id, m.dataset.process, m.classList[1]])"
        )
        first_wave = [(f"client-{n:02}", "sensor" if n <= 10 else "peer") for n in range(1, 21)]
        assert [(process, cause) for _, process, cause in sorted(marks)[:20]] == first_wave
        assert page.locator(".led-to").count() >= 10
        # 339.5 veh/h in the long run, less the minutes that the first vehicles take to get there.
        expect(page.locator("#variable-summary b")).to_have_text(re.compile(r"^(2[3-9]|3[0-5])\d veh/h"))
        expect(page.locator("#chart .legend")).to_contain_text("before the last rollback")

        page.locator(".rollback.peer[data-process=client-15]").first.locator("circle").last.click()
        expect(page.locator(".sentence")).to_contain_text(re.compile("client-15 went back.*flow:eb5.*client-01.*Rule"))

        page.get_by_role("button", name="Take back").click()
        expect(page.locator("#variable-summary b")).to_have_text(re.compile(r"^(\d\d(\.\d)?|1[0-4]\d) veh/h"))
        expect(page.locator("#standing li")).to_have_count(0)


def test_a_world_without_roads_gets_the_chart_the_timeline_the_form_and_scores(server, visit):
    world = rig.World(server, "river", threshold=1)
    world.publish("upper", {"level:weir": 2.5}, reads=["rain:hill"])
    world.publish("lower", {"level:mouth": 1.5}, reads=["level:weir"])
    for minute in range(1, 4):
        world.call("PUT", "/clock", now=60 * minute)
        world.call("POST", "/measurements", variable="level:weir", value=2.75, start=60 * minute - 60, end=60 * minute)
    page = visit(world.rollbacks_url)
    page.get_by_label("Variable", exact=True).first.select_option("level:mouth")
    expect(page.locator("#variable-summary b")).to_have_text("1.5")
    expect(page.locator("#scores tbody tr").first.locator("td")).to_contain_text(["level", "1 min", "0.25"])
    expect(page.locator("#map-panel")).to_be_hidden()

    rig.inject(page, "rain:hill", 500).click()
    expect(page.locator("#settling")).to_have_text("The cascade is waiting for upper")
    expect(page.locator("#status")).to_have_text("Settling")
    expect(page.locator(".sentence")).to_contain_text("rain:hill as no data, but measurements made it 500")
    page.locator("#variable").select_option("level:weir")
    expect(page.locator("#variable-summary")).to_contain_text("(stale)")

    world.publish("upper", {"level:weir": 9}, reads=["rain:hill"])
    expect(page.locator("#settling")).to_have_text("The cascade is waiting for lower")


def test_names_with_markup_stay_text_on_the_page_and_in_the_command(server, visit):
    network = json.loads(motorway().model_dump_json().replace('"eb0"', json.dumps(MARKUP)))
    world = with_roads(server, "markup", network, title=MARKUP)
    world.publish(MARKUP, {f"speed:{MARKUP}": 80}, reads=[f"flow:{MARKUP}"])
    page = visit(world.rollbacks_url)
    expect(page.locator("h1")).to_have_text(MARKUP)
    expect(page.locator("#variable-title")).to_have_text(f"Forecast of speed:{MARKUP}")
    rig.inject(page, MARKUP, 500).click()
    for place in (".sentence", "#standing", "#settling", "#route-title", ".lane title"):
        expect(page.locator(place)).to_contain_text(MARKUP)
    assert page.locator("img").count() == 0
    words = shlex.split(page.locator("#curl").inner_text().replace("\\\n", ""))
    assert words[:2] == ["curl", f"{server}/v1/worlds/markup/measurements"]
    assert json.loads(words[-1]) == {"variable": f"flow:{MARKUP}", "value": 500}


def test_everything_works_from_the_keyboard(server, visit):
    world = with_roads(server, "keys")
    for name in ("first", "second"):
        world.publish(name, {"speed:eb3": 50}, reads=["capacity:eb3"])
    world.call("PUT", "/clock", speed=60)
    page = visit(world.rollbacks_url)
    expect(page.locator("#travel-time")).to_contain_text("6.6 km")

    def tab_to(selector, *keys):
        for _ in range(60):
            if page.evaluate("selector => document.activeElement.matches(selector)", selector):
                return [page.keyboard.press(key) for key in keys]
            page.keyboard.press("Tab")
        pytest.fail(f"Tab does not reach {selector}")

    tab_to("#pause", "Enter")
    expect(page.locator("#status")).to_have_text("Paused")
    assert world.call("GET", "")["speed"] == 0
    for key, legend in (("ArrowRight", "veh/h"), ("ArrowLeft", "standstill")):
        tab_to("#quantities input", key)
        expect(page.locator("#map-legend")).to_contain_text(legend)
    for key in ("+", "ArrowLeft"):
        before = picture(page, "#map")
        tab_to(".map-view", key)
        await_change(page, "#map", before)
    tab_to("#when", "ArrowRight", "ArrowRight")
    expect(page.locator("#when-text")).to_have_text("0:02, in 2 min")
    tab_to("#link", *"eb3")
    expect(page.locator("#variable-summary b")).to_have_text("50 km/h")
    tab_to("#kinds input", "ArrowRight")
    tab_to("[name=amount]", "1")
    tab_to("[name=lasts]", "9", "Enter")
    expect(page.locator("#standing")).to_contain_text(
        f"capacity:eb3 is {motorway().link['eb3'].saturation_vph / 2:,.0f} veh/h"
    )
    expect(page.locator("#map-legend")).to_contain_text("incident")
    expect(page.locator(".sentence")).to_contain_text("first went back")
    tab_to("#standing button", "Enter")
    expect(page.locator("#outcome")).to_contain_text("Taken back")
    tab_to(".timeline", "ArrowRight")
    expect(page.locator(".sentence")).to_contain_text("second went back")


def test_a_phone_shows_every_panel_without_scrolling_sideways(server, visit):
    world = with_roads(server, "phone")
    world.publish("a-client-with-a-name-that-is-far-too-long-for-a-phone", {"speed:eb0": 50, "flow:eb0": 900})
    page = visit(world.rollbacks_url)
    page.set_viewport_size({"width": 340, "height": 700})
    page.reload()
    for drawing in ("#map canvas", "#chart canvas", "#time-space canvas", ".timeline svg", "#inject"):
        expect(page.locator(drawing)).to_be_visible()
        box = page.locator(drawing).bounding_box()
        assert box["width"] > 250 and box["x"] + box["width"] <= 340
    assert page.evaluate("document.documentElement.scrollWidth") <= 340


def test_the_slider_and_a_click_work_on_five_thousand_links(server, visit):
    network = grid(35)
    world = with_roads(server, "city", network.model_dump(mode="json"))
    world.publish("all", {f"speed:{link.id}": 40 for link in network.links}, steps=2)
    page = visit(world.rollbacks_url)
    expect(page.locator("#variable-summary b")).to_have_text("40 km/h")
    page.locator("#map .map-view").hover()
    expect(page.locator("#map .map-view .tip")).to_contain_text("40 km/h (simulated)")
    page.locator("#map .map-view").click()
    expect(page.locator("#link")).to_have_value(re.compile(r"^..1[78]\.1[78]$"))
    page.locator("#when").fill("5")
    page.locator("#map .map-view").hover()
    expect(page.locator("#map .map-view .tip")).to_contain_text("no data")


def test_colours_only_darken_so_that_they_can_be_told_apart_without_hue(server, visit):
    ramps = visit(server).evaluate(
        "import('./static/draw/colours.js').then(({ Scale }) => ['flow', 'speed'].map(name => new Scale(name).shades))"
    )
    for shades in ramps:
        channels = [[int(part) / 255 for part in re.findall(r"\d+", shade)] for shade in shades]
        luminance = [0.2126 * r**2.2 + 0.7152 * g**2.2 + 0.0722 * b**2.2 for r, g, b in channels]
        assert luminance == sorted(luminance, reverse=True) and luminance[0] > 10 * luminance[-1]


def test_a_flood_of_events_costs_the_server_one_request_at_a_time_and_a_hidden_tab_none(server, visit):
    world = with_roads(server, "flood")
    page = visit(world.rollbacks_url)
    expect(page.locator("#status")).to_have_text("Live")
    page.evaluate("""() => {
        const [plain, open] = [window.fetch, new Set()];
        Object.assign(window, { asked: 0, overlaps: 0 });
        window.fetch = async (url, how) => {
            if (!url.endsWith("/flood")) return plain(url, how);
            asked += 1;
            overlaps += open.size;
            open.add(how);
            return plain(url, how).finally(() => open.delete(how));
        };
    }""")
    for second in range(1, 101):
        world.call("PUT", "/clock", now=second)
    expect(page.locator("#seconds")).to_have_text("t = 100 s")
    assert page.evaluate("overlaps") == 0

    rig.set_hidden(page, hidden=True)
    asked = page.evaluate("asked")
    world.call("PUT", "/clock", now=200)
    page.wait_for_timeout(700)
    assert page.evaluate("asked") == asked > 0
    rig.set_hidden(page, hidden=False)
    expect(page.locator("#seconds")).to_have_text("t = 200 s")


def test_a_clock_that_stops_is_called_stale(server, visit):
    world = with_roads(server, "stopped")
    world.call("PUT", "/clock", now=60, speed=60)
    page = visit(world.rollbacks_url)
    expect(page.locator("#status")).to_have_text("Live")
    page.evaluate("() => { const later = performance.now() + 20_000; performance.now = () => later; }")
    expect(page.locator("#status")).to_have_text("Stale")
    expect(page.locator("#banner")).to_contain_text("stood still for 2")
    world.call("PUT", "/clock", now=120)
    expect(page.locator("#banner")).to_be_hidden()


def test_a_world_that_does_not_exist_yet_appears_when_it_does(server, visit):
    page = visit(f"{server}/?world=later", expected="404")
    expect(page.locator("#banner")).to_contain_text("unknown world 'later'")
    rig.World(server, "later")
    expect(page.locator("#status")).to_have_text("Empty")
    with_roads(server, "later")
    page.get_by_role("link", name="Rollbacks").click()
    expect(page.locator("#map canvas")).to_be_visible()
    expect(page.locator("#timeline")).to_contain_text("No client has joined")


def test_it_reconnects_to_a_server_that_started_afresh(visit):
    def roll_back(url, process):
        world = rig.World(url)
        world.publish(process, {}, reads=["rain"])
        world.call("POST", "/measurements", variable="rain", value=1)

    with rig.serving() as url:
        roll_back(url, "before")
        page = visit(url, expected="net::ERR_")
        expect(page.locator(".sentence")).to_contain_text("before went back")
    expect(page.locator("#status")).to_have_text("Disconnected")
    with rig.serving(port=url.rpartition(":")[2]):
        roll_back(url, "after")
        expect(page.locator(".sentence")).to_contain_text("after went back")
        expect(page.locator("#banner")).to_be_hidden()
        expect(page.locator(".lane")).to_have_count(1)
        page.close()


def test_it_asks_for_a_token_and_keeps_it_for_the_tab(visit, tmp_path):
    secret = "a-token-for-this-test"
    (tmp_path / "tokens.toml").write_text(f'[wall]\nrole = "viewer"\ntoken = "{secret}"\n')
    with rig.serving("--tokens", str(tmp_path / "tokens.toml")) as url:
        page = visit(url, expected="status of 40")
        for attempt, place, text in (("wrong", "#token-refused", "refused"), (secret, "#status", "Empty")):
            page.get_by_label("Token").fill(attempt)
            page.keyboard.press("Enter")
            expect(page.locator(place)).to_contain_text(text)
        page.reload()
        rig.inject(page, "rain", 1).click()
        expect(page.locator("#outcome")).to_contain_text("needs the role sensor")
        expect(page.locator("#curl")).to_contain_text("$ADHOCSIM_TOKEN")
        assert secret not in page.content()
        page.close()


def test_the_api_page_works_without_the_internet(server, visit):
    page = visit(f"{server}/docs")
    page.locator(".opblock-summary", has_text="/healthz").click()
    page.get_by_role("button", name="Try it out").click()
    page.get_by_role("button", name="Execute").click()
    expect(page.locator(".live-responses-table")).to_contain_text('"ok"')
