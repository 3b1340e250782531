"""A feed's deliveries reach the world once, whatever they hold and whoever restarts."""

import json

import pytest

from clients.feeds.feed import Feed
from clients.feeds.spool import Delivery, Spool
from sim_core.errors import InputError
from sim_core.formats.detectors.datex import read_site_table
from sim_core.formats.read_options import ReadOptions
from stm_server.http.access import Access, Token
from stm_server.protocol.errors import DeniedError, UnavailableError
from tests.feeds.town import NOON_S, Town
from tests.sim_core.formats import test_datex as datex


class Piped:
    """A feed that is handed its deliveries, and can be killed between any two calls."""

    def __init__(self, town, path=None, transport=None, more=None, **options):
        self.spool = Spool(path)
        self.feed = Feed(None, self.spool, transport or town.transport(), ReadOptions(**options), **(more or {}))

    def add(self, *bodies):
        for body in bodies:
            text = body if isinstance(body, str | bytes) else json.dumps(body)
            self.spool.add(Delivery("the message", text.encode() if isinstance(text, str) else text))

    async def send(self, *bodies):
        self.add(*bodies)
        for _ in range(10):
            if not await self.feed.step():
                return
        pytest.fail("the feed does not come to rest")

    def kill(self):
        self.spool.__exit__(None, None, None)


def flows(*counts, link="eb0", step=300, last=0):
    """Of consecutive intervals, the last of which ends so long after noon."""
    starts = range(last - step * len(counts), last, step)
    return {(f"flow:{link}", start, start + step): n for start, n in zip(starts, counts, strict=True) if n is not None}


def row(town, at, *cells):
    return town.csv((at, *cells), header="time,detector,count")


async def test_reports_rows_and_objects_need_no_options_and_a_repeat_is_not_posted(town):
    report = {"variable": "flow:eb1", "count": 7, "start": town.iso(-60), "end": town.origin_s + NOON_S}
    objects = [{"time": town.iso(at), "detector": "eb2", "count": 5} for at in (-600, -300)]
    bodies = {"items": [report]}, town.csv((-600, "A", 30, 90), (-300, "A", 31, -1)), objects
    piped = Piped(town)
    await piped.send(*bodies)
    expected = flows(30, 31) | flows(7, link="eb1", step=60) | flows(5, 5, link="eb2") | {("speed:eb0", -600, -300): 90}
    assert town.measured() == expected
    revision = (await town.get("/feed"))["revision"]
    await piped.send(*bodies, "[]", "time,detector,count\n", "")
    assert ((await town.get("/feed"))["revision"], await town.faults()) == (revision, {})
    await piped.send(row(town, -300, "A", 32))
    assert town.measured() == expected | flows(32)


async def test_the_interval_is_learned_from_single_rows_even_out_of_order(town):
    piped = Piped(town)
    await piped.send(row(town, -1200, "A", 1))
    assert town.measured() == {}
    await piped.send(row(town, -600, "A", 3))
    assert town.measured() == flows(1, 3, step=600)
    await piped.send(row(town, -900, "A", 2))
    assert town.measured() == flows(1, 2, 3, None)


async def test_a_first_row_that_is_too_fresh_to_be_longer_has_the_world_s_interval(town):
    await Piped(town).send(row(town, -60, "A", 9))
    assert town.measured() == flows(9, step=60)


async def test_a_lone_count_is_an_error_code_only_if_no_road_could_carry_it(town):
    await Piped(town, interval_s=300).send(row(town, -600, "A", 511), row(town, -300, "A", 9999))
    assert town.measured() == flows(511, None)


async def test_running_totals_carry_over_from_one_message_to_the_next(town):
    piped = Piped(town, count_unit="cumulative")
    for at, total in [(-900, 1000), (-600, 1030), (-300, 1075), (0, 1080)]:
        await piped.send(row(town, at, "A", total))
    assert town.measured() == flows(30, 45, 5)


async def test_damaged_rows_are_named_and_the_others_posted(town):
    rows = [town.row(-1200, "A", 1), town.row(-900, "A", "ERR"), town.row(-900, "eb1", "ERR"), town.row(-600, '"A', 3)]
    lines = [json.dumps({"variable": "flow:eb2", "count": n, "start": NOON_S - 300, "end": NOON_S}) for n in (4, -1)]
    piped = Piped(town, interval_s=300)
    await piped.send("\n".join(["time,detector,count", *rows, town.row(-300, "A", 4)]))
    assert (await town.faults())["unreadable"]["count"] == 3
    await piped.send(
        "\n".join([lines[0], '{"variable": "flo', lines[1]]), "<html><h1>Bad gateway</h1></html>", b"\x1f\x8b"
    )
    assert town.measured() == flows(1, None, None, 4) | flows(4, link="eb2")
    assert (await town.faults())["unreadable"]["count"] == 7


async def test_rows_with_one_fault_count_as_one_however_many_and_accents_may_be_decomposed(town):
    nameless = [(-60 * minute, "", 1, "") for minute in range(1, 30)]
    await Piped(town, interval_s=60).send(town.csv(*nameless, (-60, "Su\u0308d", 9, "")))
    assert (town.measured(), (await town.faults())["unreadable"]["count"]) == (flows(9, link="eb3", step=60), 29)


async def test_faults_reach_the_server_and_not_the_forecast(town):
    speed = {"variable": "speed:eb0", "value": -1}
    await Piped(town, interval_s=60).send(row(town, 3600, "A", 1), row(town, -60, "D9", 1), speed)
    assert (town.measured(), set(await town.faults())) == ({}, {"future", "unknown", "impossible"})


async def test_what_needs_an_option_is_kept_for_the_next_start(town, tmp_path):
    piped = Piped(town, tmp_path / "state", interval_s=300)
    await piped.send(town.csv((-300, "A", 30, 50), header="time,detector,count,speed"))
    assert "--speed-unit" in (await town.faults())["unreadable"]["detail"] and not town.measured()
    piped.kill()
    await Piped(town, tmp_path / "state", interval_s=300, speed_unit="ignore").send()
    assert town.measured() == flows(30)


async def test_readings_wait_for_the_scenario(blank):
    piped = Piped(blank, interval_s=300)
    with pytest.raises(UnavailableError, match="no scenario"):
        await piped.send(row(blank, -600, "A", 30))
    assert not blank.hub.world("default").variables
    town = await blank.set_up()
    await piped.send()
    assert town.measured() == flows(30, None)


class KilledError(Exception):
    pass


async def test_a_feed_that_is_killed_after_any_call_loses_nothing_and_counts_nothing_twice(blank, tmp_path):
    class Doomed:
        """Each call is carried out, and the one that is fatal gets no reply."""

        def __init__(self, calls):
            self.transport, self.left = blank.transport(), calls

        async def send(self, call, key=None):
            reply, self.left = await self.transport.send(call, key), self.left - 1
            if self.left == 0:
                raise KilledError
            return reply

    for fatal in range(1, 100):
        blank.hub.remove("default")
        blank.rewind()
        town, state = await blank.set_up(), tmp_path / str(fatal)
        piped = Piped(town, state, doomed := Doomed(fatal))
        for at, counts in [(-1200, {"left": 1, "right": 2}), (-600, {"left": 5, "right": 6}), (-900, {"left": 3})]:
            try:
                await piped.send(*(row(town, at, *cells) for cells in counts.items()))
            except KilledError:
                piped.kill()
                await (piped := Piped(town, state)).send()
        doomed.left = -1 if doomed.left <= 0 else -100
        await piped.send(row(town, -900, "right", 4))
        piped.kill()
        assert town.measured() == flows(3, 7, 11, None, link="eb5"), fatal
        if doomed.left <= -100:
            break
    assert 10 < fatal < 99


async def test_two_feeds_cannot_share_their_state(town, tmp_path, monkeypatch):
    monkeypatch.setattr("clients.feeds.spool._LOCK_WAIT_S", 0)
    with Spool(tmp_path / "state"), pytest.raises(InputError, match="another feed is using it"):
        Spool(tmp_path / "state")


async def test_a_token_s_limits_cost_only_what_is_beyond_them_and_a_wrong_token_nothing():
    secret = "made-up-0123456789"
    town = await Town(Access({"van": Token(role="sensor", token=secret, variables=["flow:eb0"])})).set_up()
    piped = Piped(town, transport=town.transport("made-up-9876543210"), interval_s=300)
    with pytest.raises(DeniedError):
        await piped.send(row(town, -300, "eb1", 1), row(town, -300, "A", 30))
    piped.feed._transport = town.transport(secret)
    await piped.send()
    town.http.headers["Authorization"] = f"Bearer {secret}"
    assert town.measured() == flows(30) and "flow:eb1" in (await town.faults())["refused"]["detail"]


async def test_datex_is_read_with_its_site_table(town):
    async def sites(_):
        return read_site_table(datex.table(3), "the table")

    data = datex.measured(3, datex.VALUES).replace(datex.TIME.encode(), town.iso(-60).encode())
    await Piped(town, more={"site_table": sites, "ignores_unknown": True}).send(data, data.replace(b'"A"', b'"far"'))
    assert (town.measured(), await town.faults()) == (flows(4, step=60) | {("speed:eb0", -60, 0): 90}, {})
