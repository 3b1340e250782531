"""Runs a feed, alone or with all else that a live forecast needs."""

import asyncio
import hashlib
import os
import sys
from collections.abc import Mapping
from pathlib import Path

from adhocsim.running.connections import over_http, own_server
from adhocsim.running.live import plan_for, run_clients, set_up
from adhocsim.scenario.schema import Scenario
from clients.feeds.feed import Feed, first_of
from clients.feeds.sources import open_source
from clients.feeds.sources.site_tables import SiteTables
from clients.feeds.spool import Spool
from clients.transport import Transport
from sim_core.formats.read_options import ReadOptions


def default_state(url: str, world: str, source: str) -> Path:
    """A file of its own for each source and world."""
    source = source if "://" in source else str(Path(source).absolute())
    name = hashlib.sha256(ascii((url.rstrip("/"), world, source)).encode()).hexdigest()[:16]
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state", "adhocsim", f"feed-{name}.sqlite")


class Feeding:
    """A feed's arguments, which are checked at once."""

    def __init__(
        self,
        source: str,
        options: ReadOptions,
        state: Path,
        every_s: float | None,
        headers: Mapping[str, str],
        site_table: str | None,
        ignores_unknown: bool,
        store: Path | None = None,
    ) -> None:
        """Neither the `state` nor a server's `store` is taken for readings, if it lies in a folder that is followed."""
        skipped = [state, *(Path(f"{state}{ending}") for ending in ("-wal", "-journal"))]
        skipped += [Path(path) for path in (site_table, store) if path]
        self._source = open_source(source, options, every_s=every_s, headers=headers, skipped=skipped)
        self._site_table = SiteTables(site_table, headers).latest if site_table else None
        self._options, self._state, self._ignores_unknown = options, state, ignores_unknown

    async def run(self, transport: Transport) -> None:
        with Spool(self._state) as spool:
            await Feed(
                self._source,
                spool,
                transport,
                self._options,
                site_table=self._site_table,
                ignores_unknown=self._ignores_unknown,
            ).run()


async def run_live(scenario: Scenario, feeding: Feeding, port: int, data: Path) -> None:
    """Until cancelled, or until any part fails."""
    async with own_server(port, "--data", str(data)) as url, over_http(url) as connect:
        plan = await plan_for(scenario, transport := connect("real world"))
        for note in plan.notes:
            print(f"note: {note}", file=sys.stderr)
        await set_up(plan, transport)
        print(f"Dashboard: {url}/    API: {url}/docs    Ctrl-C stops everything.", flush=True)
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(feeding.run(connect("feed")))
                tasks.create_task(run_clients(connect, lambda document: document.clients, forecaster=True))
        except ExceptionGroup as group:
            raise first_of(group) from None
