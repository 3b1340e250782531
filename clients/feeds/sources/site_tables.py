"""Keeps the site table of a DATEX II feed up to date, from a file or an HTTP address."""

import asyncio
import math
import re
import time
from collections.abc import Mapping
from pathlib import Path

from clients.feeds.feed import Complain
from clients.feeds.sources.polling import Address, OutageError, Seen
from sim_core.errors import InputError
from sim_core.formats.detectors.datex import SiteTable, read_site_table
from stm_server.protocol.errors import UnavailableError

_FETCHED_EVERY_S = 3600.0
_RETRY_S = 10.0


class SiteTables:
    def __init__(self, source: str, headers: Mapping[str, str]) -> None:
        self._source = Address(source, headers) if re.match("(?i)https?://", source) else Path(source)
        self._seen, self._due = Seen(), -math.inf
        self._table: SiteTable = {}
        if isinstance(self._source, Path):
            self._read_file(self._source)

    async def latest(self, complain: Complain) -> SiteTable:
        """The one before serves while a newer one cannot be read. Raises `UnavailableError` until there is a first."""
        try:
            if isinstance(self._source, Path):
                await asyncio.to_thread(self._read_file, self._source)
            elif time.monotonic() >= self._due:
                await self._fetch(self._source)
        except (InputError, OutageError) as error:
            complain(f"The site table is not up to date: {error}")
            self._due = time.monotonic() + max(_RETRY_S, getattr(error, "pause_s", 0.0))
        if not self._table:
            raise UnavailableError("the site table has not come yet")
        return self._table

    def _read_file(self, path: Path) -> None:
        seen = Seen(modified=str(path.stat().st_mtime_ns) if path.exists() else "gone")
        if seen != self._seen:
            self._table, self._seen = read_site_table(path), seen

    async def _fetch(self, address: Address) -> None:
        async with address.client() as client:
            body, seen = await address.fetch(client, self._seen)
        if body is not None or not self._table:
            self._table = await asyncio.to_thread(read_site_table, body or b"", address.name)
        self._seen, self._due = seen, time.monotonic() + _FETCHED_EVERY_S
