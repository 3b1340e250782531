"""Each kind of report, opened from a file as its reader would."""

import json
import math
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta

import pytest

from adhocsim.running import jobs

expect = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed").expect

MARKUP = "</script><!--<img src=x onerror=alert(1)>"


@pytest.fixture
def report(visit, tmp_path):
    """Runs a job and opens its report alone in a folder. Returns the summary, the page, and its blocks by title."""

    def open_report(job, *arguments):
        with ThreadPoolExecutor(1) as pool:
            results = pool.submit(job, *arguments).result()
        results.write(tmp_path / "out")
        page = visit((tmp_path / "out/report.html").rename(tmp_path / "report.html").as_uri())
        blocks = json.loads(page.locator("#content").text_content())["blocks"]
        expect(page.locator(".uplot canvas")).to_have_count(sum(block["kind"] == "chart" for block in blocks))
        page.set_viewport_size({"width": 360, "height": 700})
        page.reload()
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        return results.summary, page, {block.get("title"): block for block in blocks}

    return open_report


def lines(block):
    return {line["label"]: line["values"] for line in block["plots"][0]["series"]}


def test_influx_redraws_the_comparisons(report):
    fleet = [{"clients": 2, "nodes": [f"x{k}" for k in ks]} for ks in (range(1, 6), range(6, 11))]
    events = [{"time": 0, "link": "eb0", "flow_vph": 500}]
    overrides = {"duration": 720, "horizon": 300, "fleet": fleet, "events": events, "title": MARKUP}
    summary, page, blocks = report(jobs.run, "influx", overrides)
    against = lines(blocks["Clients against replicated runs: flow:eb5"])
    assert list(against) == ["mean of 20 replicated runs", "a single client, client-01", "client mean"]
    # From 100 to about 410 veh/h, each as a mean over a whole cycle.
    assert all(values[0] < 250 < values[-1] for values in against.values())
    coupling = lines(blocks["Coupled against uncoupled: flow:eb10"])
    assert coupling["coupled"] != coupling["uncoupled"]
    expect(page.locator(".rollback")).to_have_count(summary["rollbacks"]["total"])
    expect(page.locator(".sentence")).to_contain_text("client-01 went back")
    expect(page.locator("h1")).to_have_text(MARKUP)


def test_a_backtest_shows_errors_by_horizon_and_the_worst_stations(report, tmp_path):
    data = tmp_path / "data"
    (data / "network").mkdir(parents=True)
    (data / "network/node.csv").write_text("node_id,x_coord,y_coord\n1,0,0\n2,1000,0\n3,2000,0\n")
    (data / "network/link.csv").write_text("link_id,from_node_id,to_node_id,lanes,free_speed\na,1,2,2,90\nb,2,3,2,90\n")
    (data / "detectors.csv").write_text(f"detector,link\ncalm,a\n{MARKUP},b\n")
    rows = ["time,detector,count"]
    for step in range(24):
        stamp = (datetime(2024, 5, 6, 7) + timedelta(minutes=5 * step)).isoformat()
        rows += [f"{stamp},calm,{100 + step % 3}", f"{stamp},{MARKUP},{round(100 + 40 * math.sin(2 * step))}"]
    (data / "measurements.csv").write_text("\n".join(rows))

    summary, page, blocks = report(jobs.backtest, data, {"simulators": False})
    nearest = [score for score in summary["scores"] if score["horizon"] == 300]
    drawn = lines(blocks["Error of flow by horizon"])
    for label, field in (("forecast", "error"), ("last value", "persistence"), ("without clients", "outlook")):
        assert drawn[label][0] == pytest.approx(sum(score[field] for score in nearest) / 2, abs=0.01)
    stations = page.locator(".card", has_text="Worst stations for flow").locator("td:first-child")
    expect(stations).to_have_text([f"{MARKUP} on b", "calm on a"])
    assert page.locator("img").count() == 0


def test_a_simulation_has_a_map_whose_slider_moves_through_the_run(report):
    _, page, blocks = report(jobs.simulate, "incident", {"duration": 1500})
    assert blocks["Longest queues"]["rows"][0][0] == "eb7"
    page.get_by_text("queue", exact=True).click()
    pictures = set()
    for step in ("0", "24"):
        page.get_by_role("slider").fill(step)
        page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
        pictures.add(page.locator(".map canvas").evaluate("canvas => canvas.toDataURL()"))
    assert len(pictures) == 2
    expect(page.locator("h3")).to_have_text("Along the route from eb0 to eb10")


@pytest.mark.parametrize("payment", [0.9, 1.5])
def test_the_toll_plots_its_queue_beside_theory_where_there_is_one(report, payment):
    summary, page, blocks = report(jobs.run, "toll", {"toll.payment": payment})
    assert lines(blocks["The queue at the booth"])["at the booth"][-1] == summary["final_queue"]
    expect(page.locator(".tiles-card")).to_contain_text("9 long-run" if payment < 1 else "unbounded")
    expect(page.locator(".legend .key")).to_have_count(2 if payment < 1 else 1)


def test_v2v_draws_the_delays_and_one_message(report):
    keys = {"duration": 600, "network.size": 1, "radio.destination": "eb2", "radio.penetrations": [0]}
    summary, page, blocks = report(jobs.run, "v2v", keys)
    heavy, light = (lines(blocks[f"Delay in {traffic} traffic"]) for traffic in ("heavy", "light"))
    assert list(heavy) == list(light) == ["0% equipped", "10% equipped"]
    assert heavy["10% equipped"][-1] == 100 * summary["messages"]["received"] / summary["messages"]["sent"]
    diagram = page.get_by_role("img", name="One message, jumping and riding")
    pixels = "canvas.getContext('2d').getImageData(0, 0, canvas.width, canvas.height).data.buffer"
    assert diagram.evaluate(f"canvas => new Uint32Array({pixels}).includes(0xff005ed5)")  # The orange of a jump.
