"""A fortnight across a change of daylight saving, in local time without offsets. Each count says its time of day."""

import csv
from collections import Counter
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import httpx

from adhocsim.scenario.loading import load_scenario
from adhocsim.scenario.plan import make_plan
from adhocsim.web.app import create_app
from benchmarks.feeding.inside import transport_to
from clients.feeds.feed import Feed
from clients.feeds.spool import Delivery, Spool
from clients.forecaster.history import History
from sim_core.formats.export import csv_chunks
from sim_core.formats.read_options import ReadOptions
from stm_server.hub import Hub
from stm_server.journal import Journal
from stm_server.protocol import calls

CHANGES = {"spring": datetime(2025, 3, 30, 1, tzinfo=UTC), "autumn": datetime(2025, 10, 26, 1, tzinfo=UTC)}
_ZONE = ZoneInfo("Europe/Berlin")
_SCENARIO = Path(__file__).resolve().parents[2] / "examples/bypass/live.toml"
_HEADER = "time,detector,count\n"


async def fortnight(change: datetime, folder: Path, step_s: int, rows_at_once: int = 1) -> Counter[str]:
    """How many readings were sent, and how many are right in each place. Near the change, each is sent alone."""

    def count(clock: datetime) -> int:
        return 100 + (clock.hour * 3600 + clock.minute * 60) // step_s

    def local(start_s: float) -> datetime:
        return (origin.astimezone(UTC) + timedelta(seconds=start_s)).astimezone(_ZONE)

    def row(start_s: float) -> str:
        return f"{local(start_s):%Y-%m-%d %H:%M},D1,{count(local(start_s))}\n"

    origin = (change - timedelta(days=7)).astimezone(_ZONE).replace(hour=0)
    (folder / "history.csv").write_text(_HEADER + "".join(map(row, range(-7 * 86400, 0, step_s))))
    keys = {"timezone": _ZONE.key, "holidays": [], "interval": step_s, "detectors.history": folder / "history.csv"}
    # The clock is set by hand, or the fortnight would take two weeks.
    configure = make_plan(load_scenario(_SCENARIO, keys), origin).configure.model_copy(update={"clock": "manual"})
    starts_s, change_s = range(0, 14 * 86400, step_s), change.timestamp() - origin.timestamp()
    with Journal(folder / "data") as journal, Spool(None) as spool:
        app = create_app(hub := Hub(journal), write_csv=csv_chunks)
        feed, waiting = Feed(None, spool, transport_to(app), ReadOptions()), ""
        await hub.call("default", configure)
        for number, start_s in enumerate(starts_s, 1):
            waiting += row(start_s)
            if number % rows_at_once == 0 or abs(start_s - change_s) < 3 * 3600 or number == len(starts_s):
                await hub.call("default", calls.SetClock(now=start_s + step_s))
                spool.add(Delivery("a message", (_HEADER + waiting).encode()))
                waiting = ""
                while await feed.step():
                    pass
        table = calls.GetTable(variables=["flow:approach"], start=0, step=step_s, steps=len(starts_s), view="usual")
        usual_vph = (await hub.call("default", table)).values["flow:approach"]
        async with httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://127.0.0.1") as http:
            export = (await http.get("/v1/worlds/default/exports/measurements.csv")).text
    calendar, right = History.unpack(configure.history).calendar, Counter(sent=len(starts_s))
    for stored in csv.DictReader(export.splitlines()):
        start_s, counted = float(stored["start"]), float(stored["count"])
        right.update(
            stored=1,
            archive=counted == count(local(start_s)) and stored["start_iso"] == local(start_s).isoformat(),
            profile=round(usual_vph[int(start_s // step_s)] * step_s / 3600) == counted,
            forecaster=100 + calendar.clock_s(start_s) % 86400 // step_s == counted,
        )
    return right
