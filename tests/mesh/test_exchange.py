import pytest
from pydantic import ValidationError

from stm_server.journal import Journal
from stm_server.mesh import meet
from stm_server.mesh.exchange import STALE_S
from stm_server.mesh.giving import PARCEL_ROWS
from stm_server.protocol import calls, peers
from stm_server.protocol.errors import InvalidError
from stm_server.protocol.settings import Prior, Profile
from tests.mesh.linked import Memory, crossed, flush, link, posted


async def test_a_write_rolls_back_a_reader_elsewhere_and_its_anti_write_removes_the_value():
    west, east = await link("west", "east")
    await east.read("reader", "x")
    written = await west.write("writer", "x", 400)
    await flush(west, east)
    [rollback] = east.rollbacks
    assert (rollback.process, rollback.cause, rollback.origin.memory, rollback.became) == (
        "reader",
        "peer",
        "west",
        400,
    )
    await west.send(calls.AntiWrite(id=written.id))
    await flush(west, east)  # The reader has not read again, but it still lives.
    assert (await east.value("x")).value is None


async def test_only_what_is_wanted_crosses_and_nothing_comes_back():
    west, east, north = await link("west", "east", "north")
    await west.read("own", "x")
    await east.read("reader", "x")
    await east.series(calls.ReadSeries, "reader", inputs={"y": calls.Input(variable="y", view="measured")})
    for name in "xyz":
        await west.write("writer", name, 400)
    await west.measure("x", 500, start=60)
    assert crossed(await flush(west, east, north)) == {("west", "east", "x")}
    assert list((await west.send(calls.GetDetail(variable="x"))).estimates) == ["writer"]
    assert len((await west.send(calls.GetMeasurements())).items) == 1
    await east.send(calls.Leave(process="reader"))
    await flush(west, east, north)
    assert (await east.value("x")).value is None
    await west.write("writer", "x", 900)
    assert await flush(west, east, north) == []


@pytest.mark.parametrize(("composite", "value"), [("mean", 300), ("weighted_mean", 200)])
async def test_the_composite_is_that_of_one_memory(composite, value):
    west, east = await link("west", "east", composite=composite, watch=["x"])
    await west.write("a", "x", 100, weight=4)
    await west.write("b", "x", 200, end=45)
    await east.write("c", "x", 600)
    await flush(west, east)
    assert [(await memory.value("x")).value for memory in (west, east)] == pytest.approx([value] * 2)


async def test_a_reader_waits_for_the_rolled_back_writers_of_all_memories():
    feed, first, second, east = memories = await link("feed", "first", "second", "east")
    for memory in (first, second):
        await memory.read("writer", "in")
        await memory.series(calls.WriteSeries, "writer", values={"out": [100]})
    await east.read("reader", "out")
    await flush(*memories)
    await east.read("reader", "out")
    before = len(east.rollbacks)
    await feed.measure("in", 500, start=0)
    await flush(*memories)
    assert (first.rollbacks[0].cause, first.rollbacks[0].origin.memory) == ("sensor", "feed")
    await first.series(calls.WriteSeries, "writer", values={"out": [500]})
    await flush(*memories)
    assert (await east.value("out")).model_dump() == {"value": 100, "source": "composite", "stale": True}
    await second.series(calls.WriteSeries, "writer", values={"out": [500]})
    await flush(*memories)
    [rollback] = east.rollbacks[before:]
    assert (rollback.became, rollback.origin.memory, rollback.origin.rollback) == (500, "second", 1)


async def test_a_cycle_through_two_memories_that_cannot_converge_is_damped():
    west, east = await link("west", "east")
    for _ in range(40):
        for memory, source, target, sign in ((west, "x", "y", -1), (east, "y", "x", 1)):
            if memory.world("default").processes.get("p") is None or not memory.world("default").processes["p"].reads:
                read = (await memory.read("p", source)).value
                await memory.series(calls.WriteSeries, "p", values={target: [sign * (read or 100)]})
                await flush(west, east)
    assert len(west.rollbacks) < 25
    assert west.world("default").damped | east.world("default").damped == {"p"}


async def test_measurements_cross_with_their_corrections_and_are_taken_back_where_they_were_posted():
    centre, region = await link("centre", "region")
    await region.series(calls.ReadSeries, "p", inputs={"c": calls.Input(variable="cap:", view="measured", family=True)})
    [number] = (await centre.measure("cap:a", 900, start=0)).ids
    await flush(centre, region)
    await centre.measure("cap:a", 600, start=0)
    await flush(centre, region)
    [copy] = (await region.send(calls.GetMeasurements())).items
    assert (copy.value, copy.memory) == (600, "centre")
    with pytest.raises(InvalidError, match="posted to the memory 'centre'"):
        await region.send(calls.Retract(id=copy.id))
    await centre.send(calls.Retract(id=number))
    await flush(centre, region)
    assert (await region.send(calls.GetMeasurements())).items == []


async def test_values_posted_to_two_memories_read_alike_in_both():
    west, east = await link("west", "east", watch=["x"])
    await west.measure("x", 1, start=10)
    await east.measure("x", 2, start=0)
    await east.measure("x", 3, start=10)
    await flush(west, east)
    assert [[(await memory.value("x", time)).value for time in (5, 30)] for memory in (west, east)] == [[2, 3]] * 2


async def test_outlooks_cross_and_leave_with_their_forecaster():
    west, east = await link("west", "east", watch=["x"])
    await west.series(calls.PublishOutlooks, "forecaster", values={"x": [70]}, lows={"x": [60]}, highs={"x": [90]})
    await flush(west, east)
    row = (await east.send(calls.GetForecast())).items[0]
    assert (row.low, row.value, row.high) == (60, 70, 90)
    await west.send(calls.Leave(process="forecaster"))
    await flush(west, east)
    assert (await east.value("x")).value is None


async def test_what_was_last_heard_goes_stale_then_gives_way_to_the_outlook_and_returns():
    priors = {"x": Prior(usual=Profile(starts=[0], values=[100]))}
    west, east = await link("west", "east", watch=["x"], priors=priors, lease=60)
    await west.write("writer", "x", 400)
    await flush(west, east)
    await flush(east, moment=STALE_S + 1)
    assert (await east.value("x")).model_dump() == {"value": 400, "source": "composite", "stale": True}
    assert (await east.send(calls.GetForecast())).items[0].stale
    await flush(east, moment=STALE_S + 61)
    assert (await east.value("x")).model_dump() == {"value": 100, "source": "outlook", "stale": False}
    assert east.states == {"west": "lost"}
    await west.write("writer", "x", 700)
    posted(west)
    await flush(west, east, moment=STALE_S + 62)
    assert (await east.value("x")).model_dump() == {"value": 700, "source": "composite", "stale": False}


@pytest.mark.parametrize("heard_before", [True, False])
async def test_the_late_letters_of_a_restarted_memory_never_beat_its_new_ones(heard_before):
    old, east = Memory("west"), Memory("east")
    await east.send(calls.Configure(watch=["x", "y"]))
    await old.write("writer", "x", 1)
    await old.write("writer", "y", 1)
    if heard_before:
        await flush(old, east)
        await old.write("writer", "x", 2)
    else:
        east.greet("west")
        await old.deliver(*posted(east), 0)
    late = posted(old)
    new = Memory("west")
    await new.write("writer", "x", 3)
    await flush(new, east)
    for letter in late:
        await east.deliver(letter, 0)
        assert (await east.value("x")).value == 3
    assert crossed(await flush(new, east)) == set()
    assert (await east.value("y")).value is None


async def test_a_memory_that_comes_back_under_another_name_displaces_its_old_self():
    old, east = await link("old", "east", watch=["x"])
    await old.write("writer", "x", 100)
    await flush(old, east)
    east.part("old")
    await (new := Memory("new")).write("writer", "x", 900)
    await flush(new, east, moment=1)
    assert (await east.value("x")).model_dump() == {"value": 900, "source": "composite", "stale": False}


async def test_first_series_cross_together_or_at_the_deadline():
    west, east = await link("west", "east", watch=["x"], settle_deadline=3)
    for name in ("quick", "slow"):
        await west.send(calls.Join(name=name, awaited=True))
    await west.series(calls.WriteSeries, "quick", values={"x": [100]})
    assert crossed(await flush(west, east, moment=1)) == set()
    assert crossed(await flush(west, east, moment=4)) == {("west", "east", "x")}


async def test_a_store_keeps_what_was_heard_and_learns_what_has_gone_meanwhile(tmp_path):
    west, journal = Memory("west"), Journal(tmp_path)
    east = Memory("east", journal)
    await east.read("reader", "x")
    written = await west.write("writer", "x", 400)
    await west.measure("x", 500, start=60)
    await flush(west, east)
    journal._store.close()  # As a crash leaves it.
    await west.send(calls.AntiWrite(id=written.id))
    with Journal(tmp_path) as journal:
        again = Memory("east", journal)
        await again.tick(0)
        assert again.rollbacks == east.rollbacks != []
        assert (await again.value("x")).stale
        await flush(west, again)
        assert [(await again.value("x", time)).value for time in (30, 90)] == [None, 500]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"interval": 300}, "the interval is"),
        ({"clock": "wall"}, "the clock is"),
        ({"origin": "2026-01-01T00:00:00Z"}, "2026-01-01"),
    ],
)
async def test_worlds_that_disagree_are_refused_with_the_cause_until_they_agree(settings, cause):
    west, east = await link("west", "east", watch=["x"])
    await west.write("writer", "x", 400)
    await flush(west, east)
    await east.send(calls.Configure(**settings))
    await flush(west, east)
    for memory in (west, east):
        [peer] = memory.peers("default").items
        assert peer.state == "refused"
        assert cause in peer.reason
    assert (await east.value("x")).value is None
    await east.send(calls.Configure(interval=60, clock="manual", origin=None))
    for _ in range(2):
        await flush(west, east)
    assert (await east.value("x")).value == 400


async def test_a_clock_that_nobody_sets_follows_and_one_that_is_far_behind_is_refused():
    west, east, centre = await link("west", "east", "centre")
    await east.send(calls.SetClock(now=10))
    await west.send(calls.SetClock(now=600))
    await flush(west, east, centre)
    assert [memory.world("default").now for memory in (east, centre)] == [10, 600]
    await west.send(calls.SetClock(now=6000))
    await east.read("reader", "x")
    await flush(west, east, centre)
    assert (west.states["east"], east.states["west"], centre.states["west"]) == ("refused", "refused", "linked")


async def test_a_centre_gets_everything_in_parcels_of_a_bounded_size():
    west, names = Memory("west"), [f"x{i}" for i in range(2 * PARCEL_ROWS)]
    await west.series(calls.WriteSeries, "writer", values={name: [1] for name in names})
    letters = await flush(west, centre := Memory("centre", centre=True))
    assert set(centre.world("default").variables) == set(names)
    assert max(len(letter.parcel.estimated) for letter in letters if letter.parcel) <= PARCEL_ROWS


async def test_the_newest_late_letter_alone_is_enough():
    west, east = Memory("west"), Memory("east")
    await east.send(calls.Configure(watch=["x", "y"]))
    await meet(west, east, 0)
    await west.write("writer", "x", 1)
    west.letters(late=True)
    await west.write("writer", "y", 2)
    await east.deliver(*west.letters(late=True), 0)
    assert [(await east.value(name)).value for name in "xy"] == [1, 2]
    await west.deliver(*east.letters(late=True), 0)
    assert crossed(west.letters(late=True)) == set()


async def test_a_state_that_was_not_asked_for_is_ignored():
    west, east = await link("west", "east", watch=["x"])
    await west.write("writer", "x", 1)
    [letter] = posted(west)
    stray = letter.parcel.estimated[0].model_copy(update={"variable": "y"})
    await east.deliver(letter.model_copy(update={"parcel": peers.Parcel(estimated=[stray])}), 0)
    assert "y" not in east.world("default").variables


@pytest.mark.parametrize(
    "pieces",
    [
        [(0, 0, 1, 0, 1)],
        [(0, 9, 1, 0, 1), (5, 20, 1, 0, 1)],
        [(-5, 9, 1, 0, 1)],
        [(0, 9, 1e13, 0, 1)],
        [(0, 9, 1, 0, 0)],
    ],
)
def test_a_malformed_state_is_refused(pieces):
    with pytest.raises(ValidationError):
        peers.Estimated(variable="x", since=0, pieces=pieces)


@pytest.mark.parametrize(("count", "rules"), [(17, []), (90, ["refuted"] * 2)])
async def test_counts_judge_the_writers_of_all_memories_together(count, rules):
    prior = Prior(usual=Profile(starts=[0], values=[1000]), sensor="loop")
    feed, low, high = memories = await link("feed", "low", "high", priors={"x": prior})
    for memory, value in ((low, 100), (high, 1900)):
        await memory.series(calls.WriteSeries, "writer", values={"x": [value]})
    await flush(*memories)
    await feed.send(calls.SetClock(now=60))
    await feed.measure("x", count=count, start=0, end=60)
    await flush(*memories)
    assert [rollback.rule for rollback in low.rollbacks + high.rollbacks] == rules
