"""What is posted to a live world is understood, or named in the reply, the log and the dashboard's route."""

import csv
import logging
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from prometheus_client.parser import text_string_to_metric_families

from stm_server.hub import Hub
from stm_server.journal import Journal
from stm_server.protocol import calls
from tests.feeds.town import NOON_S
from tests.stm_server.http_client import WORLD, client_of

SOUND = {"variable": "flow:eb1", "count": 7, "start": NOON_S - 60, "end": NOON_S}


def count(start, end, variable="flow:eb0", **fields):
    return {"variable": variable, "start": start, "end": end} | (fields or {"count": 30})


def local(town, after_noon_s):
    return datetime.fromisoformat(town.iso(after_noon_s)).astimezone(ZoneInfo("Asia/Tokyo"))


SPELLINGS = {
    "offset": lambda town, at: town.iso(at),
    "local": lambda town, at: local(town, at).replace(tzinfo=None).isoformat(),
    "Unix": lambda town, at: town.origin_s + NOON_S + at,
    "milliseconds": lambda town, at: round(1000 * (town.origin_s + NOON_S + at)),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
async def test_a_time_is_understood_in_bodies_files_and_queries(town, spelling):
    early, start, end = (SPELLINGS[spelling](town, at) for at in (-120, -60, 0))
    assert "faults" not in (await town.post(count(start, end))).raise_for_status().json()
    (await town.post(f"time,detector,count\n{early},A,20\n", interval_s=60)).raise_for_status()
    assert town.measured() == {("flow:eb0", -120, -60): 20, ("flow:eb0", -60, 0): 30}
    assert (await town.get("/values", variable="flow:eb0", time=start))["value"] == 1800
    incident = {"link": "eb8", "capacity_vph": 0, "start": start, "end": 1e9}
    (await town.http.post(f"{WORLD}/incidents", json=incident)).raise_for_status()
    assert town.measured()["capacity:eb8", -60, 1e9 - NOON_S] == 0


async def test_an_offset_needs_no_escaping_and_a_name_is_left_alone(town):
    name = '{"start": "2027-01-01", "end":5}'
    await town.post({"variable": name, "value": 3, "start": town.iso(-60)})
    reply = await town.http.get(f"{WORLD}/values?time={town.iso(-30)}&variable=" + name.replace('"', "%22"))
    assert reply.json()["value"] == 3
    assert [item["variable"] for item in (await town.get("/measurements"))["items"]] == [name]


async def test_replies_for_people_give_local_time_and_those_for_simulators_are_as_released(town):
    await town.post(SOUND)
    noon = local(town, 0).isoformat()
    forecast, clock = await town.get("/forecast", variable="flow:eb1"), await town.get("/clock")
    assert forecast["issued_at_iso"] == forecast["items"][0]["start_iso"] == clock["now_iso"] == noon
    assert clock["timezone"] == "Asia/Tokyo"
    assert not {"timezone", "now_iso"} & (await town.get("")).keys()
    assert (await town.transport().send(calls.GetForecast(variable="flow:eb1"))).issued_at == NOON_S


async def test_exports_give_local_time(tmp_path):
    with Journal(tmp_path) as journal:
        http = client_of(Hub(journal))
        await http.put(WORLD, json={"origin": "2027-03-28T00:00:00", "timezone": "Europe/Berlin"})
        await http.post(f"{WORLD}/measurements", json=count(3600, 7200))
        export = await http.get(f"{WORLD}/exports/measurements.csv", params={"start": "2027-03-28T01:30"})
    [row] = csv.DictReader(export.text.splitlines())
    assert (row["start_iso"], row["end_iso"]) == ("2027-03-28T01:00:00+01:00", "2027-03-28T03:00:00+02:00")


@pytest.mark.parametrize(
    ("settings", "start", "cause"),
    [
        ({}, "2027-02-30T07:00", "start: '2027-02-30T07:00' is not a date"),
        ({"origin": None}, "2027-02-03", "no origin"),
    ],
)
async def test_a_date_that_cannot_be_placed_is_refused(blank, settings, start, cause):
    town = await blank.set_up(clock="manual", **settings)
    reply = await town.post({"variable": "v", "value": 1, "start": start})
    assert reply.status_code == 422 and cause in reply.json()["detail"]


async def test_the_clock_takes_no_unix_time_unless_forced(town):
    for now in (town.origin_s + NOON_S, town.iso(86400)):
        assert "force" in (await town.http.put(f"{WORLD}/clock", json={"now": now})).json()["detail"]
    forced = await town.http.put(f"{WORLD}/clock", json={"now": town.iso(86400), "force": True})
    assert forced.json()["now"] == NOON_S + 86400


FAULTY = {
    "future": [count(NOON_S + 3600, NOON_S + 3660), count(NOON_S + 3600, NOON_S + 3660, "speed:eb0", value=20)],
    "impossible": [count(NOON_S - 60, NOON_S, "speed:eb0", value=-1)],
    "unknown": [count(NOON_S - 60, NOON_S, "flow:D9")],
}


@pytest.mark.parametrize("kind", FAULTY)
async def test_a_fault_is_left_out_and_named(town, kind, caplog):
    alone, mixed = await town.post(FAULTY[kind]), await town.post([SOUND, *FAULTY[kind]])
    [fault] = mixed.json()["faults"]
    assert (alone.status_code, fault["kind"], fault["count"]) == (422, kind, len(FAULTY[kind]))
    assert town.measured() == {("flow:eb1", -60, 0): 7}
    assert (await town.faults())[kind]["count"] == 2 * fault["count"]
    assert [record.data["kind"] for record in caplog.records if record.levelno == logging.WARNING] == [kind]


async def test_a_value_stated_for_the_future_stays_a_known_event(town):
    await town.post(count(town.iso(600), town.iso(900), "speed:eb0", value=20))
    assert (await town.get("/values", variable="speed:eb0", time=town.iso(700)))["value"] == 20


async def test_a_file_s_faulty_rows_are_named_and_the_rest_taken(town):
    reply = await town.post(town.csv((-60, "A", 9, -1), (-60, "D9", 5, 50), (7200, "A", 5, 50)), interval_s=60)
    assert {fault["kind"] for fault in reply.json()["faults"]} == {"unknown", "future"}
    assert town.measured() == {("flow:eb0", -60, 0): 9}


async def test_detectors_of_one_link_are_summed_though_posted_apart(town):
    held = await town.post(town.csv((-60, "left", 30, 100)), interval_s=60)
    assert "lacks 'right'" in held.json()["faults"][0]["detail"] and not town.measured() and not await town.faults()
    await town.post(
        [count(NOON_S - 60, NOON_S, "flow:right", count=10), count(NOON_S - 60, NOON_S, "speed:right", value=60)]
    )
    assert town.measured() == {("flow:eb5", -60, 0): 40, ("speed:eb5", -60, 0): 90}


async def test_rows_of_lanes_are_summed_though_posted_apart_and_one_that_never_comes_is_named(town):
    for row in [(-120, "A", 1, 30), (-120, "A", 2, 10), (-60, "A", 2, 11), (-60, "A", 2, 12)]:
        await town.post(town.csv(row, header="time,detector,lane,count"), interval_s=60)
    assert town.measured() == {("flow:eb0", -120, -60): 40}
    await town.clock(NOON_S + 900)
    await town.post(town.csv((0, "A", 2, 9), header="time,detector,lane,count"), interval_s=60)
    assert "lacks lane '1' of 'A'" in (await town.faults())["lanes"]["detail"]


async def test_today_s_readings_wait_for_the_scenario(blank):
    now_s = blank.origin_s + NOON_S
    for reply in (
        await blank.post(blank.csv((-60, "A", 9, 50)), interval_s=60),
        await blank.post(count(now_s - 60, now_s)),
    ):
        assert reply.status_code == 422 and "before the world had a scenario" in reply.json()["detail"]
    assert not blank.hub.world("default").variables and "early" in await blank.faults()


async def test_a_dead_feed_shows_in_the_api_the_metrics_and_the_log(town, caplog):
    async def seen():
        families = text_string_to_metric_families((await town.http.get("/metrics")).text)
        metrics = {sample.name: sample.value for family in families for sample in family.samples}
        feed = await town.get("/feed")
        assert (metrics.get("adhocsim_data_age_seconds"), metrics["adhocsim_data_stale"]) == (
            feed["age"],
            feed["state"] == "stale",
        )
        return feed["state"], feed["age"]

    assert await seen() == ("waiting", None)
    for now in range(NOON_S, NOON_S + 600, 60):
        await town.clock(now)
        await town.post(count(now - 660, now - 600))
        assert await seen() == ("fresh", 600)
    await town.post(count(now, now + 180, "flow:eb1", value=900))  # An operator's, and no sign of life.
    await town.clock(now + 181)
    assert await seen() == ("stale", 781)
    await town.post(count(now + 60, now + 120))
    assert await seen() == ("fresh", 61)
    assert caplog.messages == ["the data are stale", "the data are fresh again"]


async def test_a_feed_that_never_starts_or_is_hours_behind_is_stale(town):
    await town.clock(NOON_S + 901)
    assert (await town.get("/feed"))["summary"] == "No reading has arrived in 15 minutes."
    await town.post(count(NOON_S - 7200, NOON_S - 6900))
    assert "2 hours old, which is too late" in (await town.get("/feed"))["summary"]


async def test_a_source_s_fault_goes_once_readings_come_again_and_no_other_does(town):
    faults = [{"kind": kind, "detail": "It went wrong."} for kind in ("source", "unreadable")]
    (await town.http.post(f"{WORLD}/feed", json={"faults": faults})).raise_for_status()
    await town.clock(NOON_S + 600)
    assert (await town.faults()).keys() == {"source", "unreadable"}
    await town.post(count(NOON_S, NOON_S + 600))
    assert (await town.faults()).keys() == {"unreadable"}
