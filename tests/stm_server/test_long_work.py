"""Work that would stall a server is done in pieces, or stops at a limit."""

import json

import pytest
from pydantic import ValidationError

from stm_server.forecasting import issuing
from stm_server.hosting import long_answers
from stm_server.http import batches
from stm_server.memory import transitions
from stm_server.protocol import calls
from stm_server.protocol.base import MAX_ISSUED_STEPS
from stm_server.protocol.errors import LimitError
from tests.stm_server.memory_rig import Rig
from tests.stm_server.test_journal import count, post, serving

NAMES = [f"v{i}" for i in range(20)]


@pytest.mark.parametrize("name", ["plain", 'a},{"variable":"b","value":1},{'])
@pytest.mark.parametrize("wrap", [lambda items: items, lambda items: {"items": items}])
def test_a_batch_reads_the_same_in_pieces_and_its_errors_keep_their_place(monkeypatch, name, wrap):
    monkeypatch.setattr(batches, "_PIECE_BYTES", 20)
    items = [{"variable": name, "value": float(i)} for i in range(30)]
    assert batches.parse_batch(json.dumps(wrap(items), indent=1).encode()) == calls.Measure(items=items).items
    with pytest.raises(ValidationError, match=r"items\.30\.value"):
        batches.parse_batch(json.dumps(wrap([*items, {"variable": name, "value": "x"}])).encode())


async def test_a_large_forecast_is_the_same_in_slices_and_one_past_the_limit_is_refused(monkeypatch):
    async with serving() as hub:
        await hub.call("default", calls.Configure(horizon=86_400))
        await hub.call("default", calls.SetClock(now=60))
        await post(hub, *(count(0, i, variable=name) for i, name in enumerate(NAMES[:10])))
        whole = transitions.apply(hub.world("default"), calls.GetForecast())
        assert await hub.call("default", calls.GetForecast()) == whole and len(whole.items) == 10 * 1440
        monkeypatch.setattr(long_answers, "MAX_FORECAST_ROWS", 10_000)
        with pytest.raises(LimitError, match="10 variables over 1440 intervals"):
            await hub.call("default", calls.GetForecast())
        assert (await hub.call("default", calls.GetForecast(variables=NAMES[:2]))).items == whole.items[: 2 * 1440]


async def test_tables_and_scores_are_the_same_in_slices(monkeypatch):
    monkeypatch.setattr(long_answers, "_WHOLE_ROWS", 0)
    async with serving() as hub:
        for minute in range(3):
            await hub.call("default", calls.SetClock(now=60 * minute + 60))
            await post(hub, *(count(60 * minute, i + minute, variable=name) for i, name in enumerate(NAMES)))
        for call in (calls.GetTable(variables=NAMES, start=0, step=60, steps=5), calls.GetScores()):
            reply = await hub.call("default", call)
            assert reply == transitions.apply(hub.world("default"), call) and NAMES[-1] in reply.model_dump_json()


@pytest.mark.parametrize(("cells", "leads"), [(10**9, MAX_ISSUED_STEPS), (20 * 5 * (5 + 20), 5)])
def test_only_so_many_leads_are_scored_and_later_ones_go_by_the_last(monkeypatch, cells, leads):
    monkeypatch.setattr(issuing, "MAX_SCORED_CELLS", cells)
    rig = Rig(horizon=86_400)
    for minute in range(8):
        rig.count(60, **dict.fromkeys(NAMES, 5 + minute % 3))
    assert rig.world.forecasting.scores.leads == leads
    assert len(rig.call(calls.GetScores(variable="v0")).items) == min(leads, 7)
    rows = rig.forecast("v0")
    assert len(rows) == 1440 and rows[-1].high == rows[leads - 1].high != rows[0].high


def test_a_sensor_that_arrives_later_leaves_the_scores_of_the_others_as_they_were():
    rig, twin = Rig(horizon=180), Rig(horizon=180)
    for minute in range(30):
        twin.count(60, b=minute % 7)
        rig.count(60, b=minute % 7, **{"a": 3} if minute > 9 else {})
    assert rig.call(calls.GetScores(variable="b")).items == twin.call(calls.GetScores(variable="b")).items != []
    assert rig.call(calls.GetScores(variable="a")).items[0].samples == 19


def test_remembered_replies_are_bounded_in_size(monkeypatch):
    monkeypatch.setattr(transitions, "_REPLY_BYTES", 200)
    rig = Rig()
    for minute in range(20):
        rig.call(calls.Measure(items=[count(60 * minute, 1)]), key=str(minute))
    assert 100 < sum(map(len, rig.world.replies.values())) <= 200
    assert "POST /measurements 19" in rig.world.replies
