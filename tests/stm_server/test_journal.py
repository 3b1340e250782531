import asyncio
import math
import os
import random
import shutil
import sqlite3
import subprocess
import sys
from contextlib import asynccontextmanager, closing
from pathlib import Path

import pytest

from stm_server.hub import Hub
from stm_server.journal import Journal, StoreError, snapshot
from stm_server.journal.archive import Selection
from stm_server.journal.forking import forked
from stm_server.memory import cascade
from stm_server.memory.rules import Verdict
from stm_server.protocol import calls
from stm_server.protocol.errors import InvalidError, NotFoundError, RolledBackError, UnavailableError
from tests.stm_server.busy_world import configure, drive, everything_visible
from tests.stm_server.test_snapshot import state_of

ALL = Selection("default", None, -math.inf, math.inf)


@pytest.fixture
def journal(tmp_path):
    with Journal(tmp_path / "data") as journal:
        yield journal


def rows(pages):
    return [row for page in pages for row in page]


def count(start, amount, revision=0, variable="flow:a"):
    return calls.Report(variable=variable, count=amount, start=start, end=start + 60, revision=revision)


async def post(hub, *reports, key=None):
    return await hub.call("default", calls.Measure(items=list(reports)), key)


def crashed(tmp_path):
    return shutil.copytree(tmp_path / "data", tmp_path / "crashed")


def statements_of(journal):
    statements = []
    journal._database.set_trace_callback(statements.append)
    return statements


async def test_calls_that_arrive_together_share_a_commit_and_only_measurements_wait_for_the_disk(journal):
    hub, statements = Hub(journal), statements_of(journal)
    await asyncio.gather(*(hub.call("default", calls.Join(name=f"p{i}")) for i in range(50)))
    assert len(hub.world("default").processes) == 50
    assert statements.count("COMMIT") == 2, "one for the calls, and one for their outcomes"
    assert journal._database.execute("PRAGMA journal_mode").fetchone() == ("wal",)
    assert "PRAGMA synchronous = FULL" not in statements
    await asyncio.gather(hub.call("default", calls.Join(name="q")), post(hub, count(0, 1)))
    assert statements.count("PRAGMA synchronous = FULL") == 1


async def test_a_full_disk_refuses_the_call_and_nobody_hears_of_it(journal, tmp_path):
    hub = Hub(journal)
    await hub.call("default", calls.Join(name="p"))
    await hub.call("default", calls.Read(process="p", epoch=0, variable="flow:a", time=5))
    poll = asyncio.create_task(hub.call("default", calls.Wait(process="p", epoch=0, timeout=30)))
    before, reports = (
        await everything_visible(hub),
        [calls.Report(variable="flow:a", value=i, start=i) for i in range(500)],
    )

    journal._database.execute("PRAGMA max_page_count = 1")
    with pytest.raises(UnavailableError, match="full"):
        await post(hub, *reports, key="k")
    with pytest.raises(UnavailableError):
        await hub.call("other", calls.Configure(document=random.Random(0).randbytes(20_000).hex()))
    assert await everything_visible(hub) == before
    assert journal.failing and not poll.done() and list(hub.worlds) == ["default"]

    journal._database.execute("PRAGMA max_page_count = 100000")
    assert (await post(hub, *reports, key="k")).ids == list(range(1, 501))
    with pytest.raises(RolledBackError):
        await poll
    with Journal(crashed(tmp_path)) as recovered:
        assert await everything_visible(Hub(recovered)) == await everything_visible(hub)


async def test_compaction_and_retention_bound_the_store(tmp_path, monkeypatch):
    monkeypatch.setattr("stm_server.journal.compaction._WORK_PER_SNAPSHOT", 0)
    monkeypatch.setattr("stm_server.journal.compaction._TAIL_BYTES", 4000)
    with Journal(tmp_path, retention_s=3600) as journal:
        hub, most = Hub(journal), dict.fromkeys(("calls", "measurements", "forecasts"), 0)
        await hub.call("default", calls.Configure(horizon=60))
        for now in range(60, 5 * 3600, 60):
            await hub.call("default", calls.SetClock(now=now))
            await post(hub, count(now - 60, now % 7), calls.Report(variable="sign", value=now))
            for table in most:
                most[table] = max(most[table], journal._database.execute(f"SELECT count(*) FROM {table}").fetchone()[0])
        # A round is two calls of over 100 bytes together, so compaction lags the hour's 60 rounds by under 40.
        assert most["calls"] <= 2 * 40 and most["forecasts"] <= 100 and most["measurements"] <= 2 * 100
        kept = rows(journal.measurements(ALL))
        assert [row[1] for row in kept if row[0] == "flow:a"] == list(range(now - 3600, now, 60))
        assert [row[1] for row in kept if row[0] == "sign"] == list(range(now - 3600, now + 1, 60))
        assert {row[0] for row in rows(journal.forecasts(ALL))} == set(range(now - 3600, now, 60))


async def test_a_half_full_journal_is_compacted_once_the_server_is_idle(journal):
    async with serving(journal) as hub:
        await hub.call("default", calls.Configure(document="x" * (3 << 20)))
        assert journal._database.execute("SELECT count(*) FROM calls").fetchone() == (1,)
        while journal._database.execute("SELECT count(*) FROM calls").fetchone() != (0,):
            await asyncio.sleep(0.05)


@asynccontextmanager
async def serving(journal=None):
    hub = Hub(journal)
    timekeeper = asyncio.create_task(hub.keep_time())
    await asyncio.sleep(0)
    try:
        async with asyncio.timeout(120):
            yield hub
    finally:
        timekeeper.cancel()
        await asyncio.wait([timekeeper, *hub._tasks])


async def test_calls_go_on_during_a_snapshot_and_a_crash_at_any_point_of_it_loses_nothing(
    journal, tmp_path, monkeypatch
):
    monkeypatch.setattr(snapshot, "_PART_BYTES", 1)
    hub, commit, expected = Hub(journal), journal._writer.commit, {}
    await hub.call("default", configure())
    await drive([hub], 0, 60)
    journal.save(journal.worlds["default"])
    await drive([hub], 1, 60)

    def commit_and_copy(changes, **how):
        changed = commit(changes, **how)
        if any("snapshots" in sql or "worlds" in sql for sql, _ in changes):
            copy = shutil.copytree(tmp_path / "data", tmp_path / str(len(expected)))
            expected[copy] = state_of(hub.world("default"))
        return changed

    journal._writer.commit = commit_and_copy
    saving = asyncio.create_task(journal._compactor.save_aside(journal.worlds["default"], journal._last_call))
    await asyncio.sleep(0)
    for seed in range(2, 30):
        await drive([hub], seed, 2)
    await saving
    journal._writer.commit = commit
    assert len(expected) > len(hub.world("default").variables)
    assert journal._database.execute("SELECT count(*) FROM calls").fetchone()[0] <= 2 * 28
    for copy, state in expected.items():
        with Journal(copy) as recovered:
            assert state_of(recovered.worlds["default"].world) == state


async def test_nothing_gets_in_between_asking_for_a_snapshot_and_the_fork():
    state = [b"before"]
    asyncio.get_running_loop().call_soon(state.append, b"after")
    assert [part async for part in forked(iter(state))] == [b"before"]


@pytest.mark.parametrize("fault", ["no fork", "the child dies"])
async def test_a_snapshot_that_cannot_be_taken_aside_is_taken_in_place(journal, tmp_path, monkeypatch, caplog, fault):
    hub, dump, parent = Hub(journal), snapshot.dump, os.getpid()
    await hub.call("default", configure())
    journal.save(journal.worlds["default"])
    await drive([hub], 0, 30)

    def dying(hosted):
        for part in dump(hosted):
            yield part
            if os.getpid() != parent:
                os._exit(9)

    monkeypatch.delattr(os, "fork") if fault == "no fork" else monkeypatch.setattr(snapshot, "dump", dying)
    journal._tails["default"].seconds = math.inf
    await journal.compact_aside(idle=False)
    assert "calls wait for a snapshot" in caplog.text
    assert journal._database.execute("SELECT count(*) FROM calls").fetchone() == (0,)
    with Journal(crashed(tmp_path)) as recovered:
        assert await everything_visible(Hub(recovered)) == await everything_visible(hub)


BACKFILL = [count(60 * (i // 30), i % 7, variable=f"v{i % 30}") for i in range(600)]


async def test_a_backfill_lets_other_calls_in_and_ends_as_one_call_would(journal, tmp_path):
    whole, seen = Hub(), set()
    async with serving(journal) as hub:
        for either in (whole, hub):
            await either.call("default", calls.SetClock(now=1500))
        posting = asyncio.create_task(post(hub, *BACKFILL, key="k"))
        while not posting.done():
            await hub.call("default", calls.Join(name="p"))
            seen.add(len(hub.world("default").measurements))
        assert seen - {0, len(BACKFILL)}
        stored = [hub.world("default").measurements[number] for number in posting.result().ids]
        assert [(m.variable, m.start, m.count) for m in stored] == [(r.variable, r.start, r.count) for r in BACKFILL]
        assert len(posting.result().archived) == len((await post(whole, *BACKFILL)).archived) > 0
        assert await hub.call("default", calls.GetForecast()) == await whole.call("default", calls.GetForecast())
        await post(hub, count(0, 99, variable="v0"))
    with Journal(crashed(tmp_path)) as recovered:
        async with serving(recovered) as hub:
            assert await post(hub, *BACKFILL, key="k") == posting.result()
            assert hub.world("default").measurements[1].count == 99, "a repeat must not undo the correction"


async def test_a_backfill_with_one_bad_report_changes_nothing(journal):
    async with serving(journal) as hub:
        await hub.call("default", calls.SetClock(now=100))
        with pytest.raises(InvalidError, match="measurement 601: end"):
            await post(hub, *BACKFILL, calls.Report(variable="sign", value=1, end=50))
        assert hub.world("default").variables == {}


async def test_a_backfill_that_a_crash_cut_short_is_finished_at_the_next_start(journal, tmp_path):
    async with serving(journal) as hub:
        posting = asyncio.create_task(post(hub, *BACKFILL))
        while not hub.world("default").measurements:
            await asyncio.sleep(0)
        folder = crashed(tmp_path)
        await posting
    with Journal(folder) as recovered:
        assert 0 < len(rows(recovered.measurements(ALL))) < len(BACKFILL)
        async with serving(recovered) as again:
            await asyncio.sleep(0)
            await again.call("default", calls.GetWorld(settle=60))
            assert again.world("default").measurements == hub.world("default").measurements
        assert recovered._database.execute("SELECT count(*) FROM backlog").fetchone() == (0,)


@pytest.mark.parametrize("name", ["default", "other"])
async def test_event_ids_go_on_after_a_gap_when_a_world_is_made_anew(journal, tmp_path, name):
    hub, plain = Hub(journal), Hub()
    for either in (hub, plain):
        await either.call(name, calls.Configure(threshold=1))
        await either.call(name, calls.SetClock(now=5))
        either.remove(name)
    with Journal(crashed(tmp_path)) as recovered:
        for either in (hub, plain, Hub(recovered)):
            await either.call(name, calls.Configure(threshold=2))
            assert (await anext(either.events(name, 2))).id == 4
    assert (await anext(plain.events(name, 99))).id == 4, "an id from a forgotten life must skip nothing"


async def test_a_fault_of_the_store_shows_until_it_is_over_even_if_no_call_comes(journal, tmp_path):
    journal._database.execute("PRAGMA max_page_count = 1")
    with pytest.raises(UnavailableError):
        await Hub(journal).call("default", calls.Configure(document="x" * 20_000))
    journal.probe()
    assert "full" in journal.fault
    journal._database.execute("PRAGMA max_page_count = 100000")
    journal.probe()
    assert journal.fault is None
    (tmp_path / "data/store.sqlite").unlink()
    assert "deleted" in journal.fault


FAILING_SYNC = """
#include <errno.h>
#include <stdlib.h>
int fsync(int file) { errno = EIO; return getenv("FAIL") ? -1 : 0; }
int fdatasync(int file) { return fsync(file); }
"""
REFUSED_THEN_KILLED = """
import asyncio, os, pathlib, sys
from tests.stm_server.test_journal import Hub, Journal, UnavailableError, count, post
hub = Hub(Journal(pathlib.Path(sys.argv[1])))
asyncio.run(post(hub, count(0, 1)))
os.environ["FAIL"] = "1"
try:
    asyncio.run(post(hub, count(60, 2)))
except UnavailableError as error:
    print(error, flush=True)
os._exit(0)
"""


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="making fsync fail takes Linux and cc")
def test_a_call_that_was_refused_because_fsync_failed_does_not_appear_after_a_restart(tmp_path):
    library = tmp_path / "failing.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-xc", "-", "-o", library], input=FAILING_SYNC, text=True, check=True)
    command = [sys.executable, "-c", REFUSED_THEN_KILLED, tmp_path / "data"]
    said = subprocess.check_output(
        command, env=os.environ | {"LD_PRELOAD": str(library)}, cwd=Path(__file__).parents[2]
    )
    assert b"has changed nothing: disk I/O error" in said
    with Journal(tmp_path / "data") as recovered:
        assert [m.count for m in recovered.worlds["default"].world.measurements.values()] == [1]


@pytest.mark.parametrize("seed", range(3))
async def test_late_duplicate_corrected_and_shuffled_measurements_export_as_orderly_ones(tmp_path, seed):
    draw = random.Random(seed)
    final = [count(600 * i, draw.randrange(9), draw.randrange(3), v) for i in range(40) for v in ("flow:a", "flow:b")]
    drafts = [count(r.start, 99, revision, r.variable) for r in final for revision in range(r.revision)]
    unruly = final + drafts + draw.sample(final, 30)
    draw.shuffle(unruly)
    exports = []
    for name, reports in (("orderly", final), ("unruly", unruly)):
        with Journal(tmp_path / name) as journal:
            hub = Hub(journal)
            for number, report in enumerate(reports):
                await hub.call("default", calls.SetClock(now=300 * number + 600))
                await post(hub, report)
            assert len(hub.world("default").measurements) < len(final), "the memory must have forgotten some"
            exports.append(rows(journal.measurements(ALL)))
    assert exports[0] == exports[1] == [(r.variable, r.start, r.end, None, r.count, r.revision) for r in final]


async def test_the_archive_skips_repeats_refusals_and_retractions_also_after_a_crash(journal, tmp_path):
    hub, sign = Hub(journal), calls.Report(variable="sign", value=80)
    await post(hub, sign, key="once")
    await hub.call("default", calls.SetClock(now=100))
    await post(hub, sign, key="once")
    with pytest.raises(InvalidError):
        await post(hub, count(0, 5), calls.Report(variable="sign", value=1, end=50))
    await hub.call("default", calls.Retract(id=(await post(hub, count(0, 3))).ids[0]))
    await post(hub, count(60, 4))
    with Journal(crashed(tmp_path)) as recovered:
        for either in (journal, recovered):
            assert rows(either.measurements(ALL)) == [("flow:a", 60, 120, None, 4, 0), ("sign", 0, None, 80, None, 0)]


async def test_a_measurement_that_the_memory_has_forgotten_can_still_be_taken_back(journal):
    hub = Hub(journal)
    wrong, _ = (await post(hub, count(0, 999), count(60, 4))).ids
    await hub.call("default", calls.SetClock(now=86400))
    assert hub.world("default").measurements == {}
    await hub.call("default", calls.Retract(id=wrong))
    assert rows(journal.measurements(ALL)) == [("flow:a", 60, 120, None, 4, 0)]
    past = await hub.call("default", calls.GetPast(variables=["flow:a", "flow:b"], start=0, step=60, steps=3))
    assert (past.archived, past.values) == (True, {"flow:a": [None, 240, None]})


def held_by_processes(hub):
    world = hub.world("default")
    estimates = {
        (name, writer): list(line.overlapping())
        for name, variable in world.variables.items()
        for writer, line in variable.estimates.by_writer.items()
    }
    return estimates, {name: process.epoch for name, process in world.processes.items()}


def suspect_everyone(variable, start, end, committed):
    return [Verdict(reader, committed, variable.name, "threshold", 0, 1, 0) for reader in variable.reads]


OTHER_RULES = {"lenient": lambda *_: [], "strict": suspect_everyone}


@pytest.mark.parametrize("rule", OTHER_RULES)
async def test_recovery_does_not_depend_on_the_rules_of_the_day(journal, tmp_path, monkeypatch, rule):
    hub = Hub(journal)
    await hub.call("default", configure())
    await drive([hub], 1, 150)
    assert len(hub.world("default").rollbacks) > 5
    monkeypatch.setattr(cascade, "judge_readers", OTHER_RULES[rule])
    with Journal(crashed(tmp_path)) as recovered:
        assert held_by_processes(Hub(recovered)) == held_by_processes(hub)
        assert Hub(recovered).world("default").rollbacks == hub.world("default").rollbacks


@pytest.mark.parametrize("rule", OTHER_RULES)
async def test_without_outcomes_the_epochs_of_later_calls_overrule_the_rules(journal, tmp_path, monkeypatch, rule):
    hub, serials = Hub(journal), iter(range(1, 99))
    await hub.call("default", calls.Join(name="p"))

    async def run_ahead(value):
        span = {"process": "p", "epoch": hub.world("default").processes["p"].epoch, "start": 0, "step": 60, "steps": 1}
        inputs = {"it": calls.Input(variable="in", default=0)}
        await hub.call("default", calls.ReadSeries(**span, serial=next(serials), inputs=inputs))
        await hub.call("default", calls.WriteSeries(**span, serial=next(serials), values={"out": [value]}))

    await run_ahead(1)
    for measured in (10, 900) if rule == "lenient" else (10,):
        await post(hub, calls.Report(variable="in", value=measured))
        await run_ahead(measured)
    journal._database.execute("DELETE FROM outcomes")
    monkeypatch.setattr(cascade, "judge_readers", OTHER_RULES[rule])
    with Journal(crashed(tmp_path)) as recovered:
        assert held_by_processes(Hub(recovered)) == held_by_processes(hub)


async def test_an_accepted_call_that_cannot_be_repeated_refuses_the_store(journal, tmp_path, monkeypatch):
    await post(Hub(journal), count(0, 1))
    monkeypatch.setattr("stm_server.memory.world.MAX_VARIABLES", 0)
    with pytest.raises(StoreError, match=r"had accepted \(POST /measurements: a world holds at most 0 .* Ctrl-C"):
        Journal(crashed(tmp_path))


async def test_an_export_pages_and_filters(journal):
    hub = Hub(journal)
    await post(hub, *(count(60 * (i // 700), 1, variable=f"v{i % 700}") for i in range(2100)))
    assert len(set(rows(journal.measurements(ALL)))) == len(rows(journal.measurements(ALL))) == 2100
    assert rows(journal.measurements(Selection("default", "v9", 60, 120))) == [("v9", 60, 120, None, 1, 0)]


async def test_the_archive_holds_the_forecasts_as_issued(journal):
    hub, said = Hub(journal), []
    await hub.call("default", configure())
    for now in range(60, 400, 60):
        forecast = await hub.call("default", calls.GetForecast())
        said += [(forecast.issued_at, r.variable, r.start, r.end, r.value, r.low, r.high) for r in forecast.items]
        await hub.call("default", calls.SetClock(now=now))
        await post(hub, count(now - 60, now % 11))
    assert rows(journal.forecasts(ALL)) == said != []


async def test_created_and_deleted_worlds_stay_so(journal, tmp_path):
    hub = Hub(journal)
    await post(hub, count(0, 1))
    for name in ("kept", "deleted"):
        await hub.call(name, calls.Configure(threshold=7))
    joining = asyncio.create_task(hub.call("deleted", calls.Join(name="p")))
    await asyncio.sleep(0)
    hub.remove("deleted")
    hub.remove("default")
    await joining
    await hub.call("default", calls.SetClock(now=5))
    with Journal(crashed(tmp_path)) as recovered:
        hub = Hub(recovered)
        assert (hub.world("kept").settings.threshold, hub.world("default").now) == (7, 5)
        assert rows(recovered.measurements(ALL)) == []
        with pytest.raises(NotFoundError):
            hub.world("deleted")


async def test_a_backup_of_a_running_server_can_be_served(journal, tmp_path):
    hub = Hub(journal)
    await drive([hub], 0, 50)
    (tmp_path / "backup").mkdir()
    run_sql(f"VACUUM INTO '{tmp_path}/backup/store.sqlite'")(tmp_path / "data/store.sqlite")
    with Journal(tmp_path / "backup") as restored:
        assert await everything_visible(Hub(restored)) == await everything_visible(hub)
        assert restored._database.execute("PRAGMA journal_mode").fetchone() == ("wal",)


def run_sql(sql):
    def spoil(file):
        with closing(sqlite3.connect(file, isolation_level=None)) as database:
            database.execute(sql)

    return spoil


def overwrite(offset, content):
    def spoil(file):
        with file.open("r+b") as handle:
            handle.seek(offset)
            handle.write(content)

    return spoil


SPOILERS = {
    "newer": (run_sql("PRAGMA user_version = 4"), "format 4, newer"),
    "foreign": (run_sql("PRAGMA application_id = 7"), "not an adhocsim store"),
    "changed call": (run_sql("UPDATE calls SET caller = 'x'"), "checksum"),
    "changed snapshot": (run_sql("UPDATE snapshots SET body = substr(body, 1, length(body) - 1)"), "checksum"),
    "lost table": (run_sql("DROP TABLE measurements"), "damaged"),
    "garbage": (lambda file: file.write_bytes(b"garbage" * 999), "damaged"),
    "empty": (lambda file: file.write_bytes(b""), "damaged"),
    "cut short": (lambda file: file.write_bytes(file.read_bytes()[:9000]), "damaged"),
    "bad page": (overwrite(4096 * 4, b"\xff" * 4096), "damaged"),
}


@pytest.mark.parametrize("how", SPOILERS)
async def test_a_newer_or_damaged_store_is_refused_and_left_untouched(journal, tmp_path, how):
    hub, (spoil, message) = Hub(journal), SPOILERS[how]
    await hub.call("default", configure())
    journal.save(journal.worlds["default"])
    await drive([hub], 0, 20)
    folder = crashed(tmp_path)
    run_sql("PRAGMA wal_checkpoint")(folder / "store.sqlite")
    spoil(folder / "store.sqlite")
    before = {file.name: file.read_bytes() for file in folder.iterdir()}
    with pytest.raises(StoreError, match=message):
        Journal(folder)
    assert {file.name: file.read_bytes() for file in folder.iterdir()} == before


@pytest.mark.parametrize("spoil", ["newer", "emptied", "deleted"])
async def test_the_wal_of_a_refused_store_is_left_untouched_too(journal, tmp_path, spoil):
    await drive([Hub(journal)], 0, 20)
    if spoil == "newer":
        journal._database.execute("PRAGMA user_version = 4")
    folder = crashed(tmp_path)
    if spoil != "newer":
        (folder / "store.sqlite").unlink()
    if spoil == "emptied":
        (folder / "store.sqlite").touch()
    files = [file for file in folder.iterdir() if not file.name.endswith("-shm")]  # That is SQLite's scratch.
    before = [file.read_bytes() for file in files]
    with pytest.raises(StoreError, match=r"newer|damaged"):
        Journal(folder)
    assert [file.read_bytes() for file in files] == before


def test_a_file_is_no_folder_for_a_store(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(StoreError, match="writable folder"):
        Journal(tmp_path / "file")
