import dataclasses
import json
import math
import re
import shutil
from collections import deque
from pathlib import Path

import numpy as np
import pytest

from stm_server.forecasting.state import Issue
from stm_server.hosted import HostedWorld
from stm_server.hub import Hub
from stm_server.journal import Journal, snapshot
from stm_server.journal.archive import Selection
from stm_server.memory.packed import Series
from stm_server.protocol import calls
from stm_server.protocol.errors import DeniedError, RolledBackError
from tests.stm_server.busy_world import configure, drive, everything_visible

HERE = Path(__file__).parent
PASSING = {"decisions", "dictated", "origins", "unheard", "spared", "unheeded"}
DERIVED = {"rule_prefixes", "families", "rule", "threshold", "method", "prior", "persists", "trusted", "offsets"}
DERIVED |= {
    "priors",
    "followers",
    "compared",
    "upcoming",
    "chances",
    "suspect",
    "fault",
    "measurements",
    "outlooks",
    "skills",
    "committed",
    "truths",
    "margins",
}


def state_of(value):
    """Every field but the caches, found by reflection, so that one that the format forgets shows up."""
    if dataclasses.is_dataclass(value):
        names = [f.name for f in dataclasses.fields(value) if f.name[0] != "_" and f.name not in PASSING]
        return {name: state_of(getattr(value, name)) for name in names}
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype, value.tobytes()
    if isinstance(value, Issue):
        return value.issued_at
    if isinstance(value, set):
        return value.copy()
    if isinstance(value, dict):
        return {key: state_of(item) for key, item in value.items()}
    if isinstance(value, list | deque | tuple):
        return type(value), [state_of(item) for item in value]
    return value


def records_in(value):
    if dataclasses.is_dataclass(value) and not isinstance(value, Series):
        yield value
        value = [getattr(value, f.name) for f in dataclasses.fields(value)]
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from records_in(item)


@pytest.mark.parametrize("seed", range(4))
async def test_a_snapshot_restores_every_field(seed):
    hub = Hub()
    await hub.call("default", configure())
    hosted = HostedWorld(hub.world("default"), {"p0": "van"})
    for part in range(12):
        await drive([hub], f"{seed} {part}", 25)
        assert state_of(snapshot.load(snapshot.dump(hosted))) == state_of(hosted)


async def test_every_field_is_stored_and_documented_or_else_derived():
    hub, fields, stored = Hub(), set(), set()
    await hub.call("default", configure())
    for part in range(8):
        await drive([hub], part, 25)
        world = hub.world("default")
        fields |= {f.name for record in records_in(world) for f in dataclasses.fields(record) if f.name[0] != "_"}
        stored |= set(re.findall(r'"(\w+)":', b"".join(snapshot.dump(HostedWorld(world))).decode("latin-1")))
    assert {"held", "truths", "findings", "published", "restores"} <= fields
    fields -= DERIVED | PASSING
    assert fields - stored == set()
    assert fields - set(re.findall(r"`(\w+)`", (HERE.parents[1] / "docs/store-format.md").read_text())) == set()


@pytest.mark.parametrize("seed", range(3))
async def test_stopping_and_crashing_equal_never_having_stopped(tmp_path, seed):
    steady, folder = Hub(), tmp_path / "0"
    await steady.call("default", configure())
    for life in range(1, 9):
        with Journal(folder) as journal:
            hub = Hub(journal)
            if life == 1:
                await hub.call("default", configure())
            assert await everything_visible(hub) == await everything_visible(steady)
            await drive([steady, hub], f"{seed} {life}", 50)
            if life % 3:  # A copy of the files as they stand is what a crash leaves.
                folder = shutil.copytree(folder, tmp_path / str(life))
    assert len(steady.world("default").rollbacks) > 10


async def test_a_world_of_many_parts_comes_back_whole():
    hub = Hub()
    await hub.call("default", calls.Join(name="p"))
    values = {f"v{i}": [i / 7] for i in range(2500)}
    await hub.call(
        "default", calls.WriteSeries(process="p", epoch=0, serial=1, start=0, step=1, steps=1, values=values)
    )
    parts = list(snapshot.dump(HostedWorld(hub.world("default"))))
    assert state_of(snapshot.load(iter(parts)).world) == state_of(hub.world("default"))
    with pytest.raises(ValueError, match="lacks a part"):
        snapshot.load(iter(parts[:-1]))


async def busy_snapshot():
    hub = Hub()
    await hub.call("default", configure())
    await drive([hub], 0, 200)
    hosted = HostedWorld(hub.world("default"))
    assert hosted.forecasts.scores.skills[0].any()
    return hosted, list(snapshot.dump(hosted))


async def test_fields_and_columns_that_a_later_release_has_dropped_are_passed_over():
    hosted, parts = await busy_snapshot()
    for known, dropped in ((b'"epoch":', b'"mood":1,'), (b'"fresh":', b'"age":2,'), (b'"usual":[', b'"x":[],')):
        assert any(known in part for part in parts)
        parts = [part.replace(b"," + known, b"," + dropped + known) for part in parts]
    assert state_of(snapshot.load(iter(parts))) == state_of(hosted)


async def test_scores_that_cannot_be_read_are_dropped_aloud_and_the_memory_stays_whole(caplog):
    hosted, parts = await busy_snapshot()
    loaded = snapshot.load(part.replace(b'"losses"', b'"regrets"') for part in parts)
    assert "the scores start afresh" in caplog.text
    for name, variable in hosted.world.variables.items():
        assert state_of(loaded.world.variables[name].estimates) == state_of(variable.estimates)
    samples = [either.forecasts.outlooks["flow:a"].level.samples[-1] for either in (hosted, loaded)]
    assert samples[0][:4] == samples[1][:4]


@pytest.mark.parametrize("version", [1, 2, 3])
async def test_the_committed_store_of_each_version_opens(tmp_path, version, caplog):
    """It holds a snapshot of a busy world and calls still to replay. Never regenerate it: add one for a new version."""
    shutil.copy(HERE / f"stores/version-{version}.sqlite", tmp_path / "store.sqlite")
    expected = json.loads((HERE / f"stores/version-{version}.json").read_text())
    with Journal(tmp_path) as journal:
        hub = Hub(journal)
        assert "afresh" not in caplog.text and (await hub.call("default", calls.GetScores())).items
        assert sorted(hub.worlds) == ["default", "town"]
        assert hub.world("default").now == expected["now"]
        assert {name: p.epoch for name, p in hub.world("default").processes.items()} == expected["epochs"]
        assert len((await hub.call("default", calls.GetRollbacks())).items) == expected["rollbacks"]
        for variable, pieces in expected["estimates"].items():
            detail = await hub.call("default", calls.GetDetail(variable=variable))
            assert detail.model_dump(mode="json")["estimates"] == pieces
        everything = Selection("default", None, -math.inf, math.inf)
        assert sum(map(len, journal.measurements(everything))) == expected["measurements"]
        assert sum(map(len, journal.forecasts(everything))) == expected["forecast_rows"]

        assert (await hub.call("town", calls.GetValue(variable="level", time=30))).value == 900
        with pytest.raises(RolledBackError):
            await hub.call("town", calls.Wait(process="van", epoch=0), caller="van")
        with pytest.raises(DeniedError):
            await hub.call("town", calls.Leave(process="van"), caller="another")
        repeat = calls.Measure(items=[calls.Report(variable="level", value=900)])
        assert len((await hub.call("town", repeat, "first")).rollbacks) == 1
        await drive([hub], 0, 50)
