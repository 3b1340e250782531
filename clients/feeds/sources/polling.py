"""Polls an HTTP address, with conditional requests and as seldom as the server asks."""

import asyncio
import hashlib
import re
import time
from collections.abc import Mapping
from typing import NamedTuple

import httpx

from clients.feeds.feed import Complain
from clients.feeds.spool import Delivery, Spool
from clients.transport import backoff, is_loopback, retry_after_s
from sim_core.errors import InputError
from sim_core.formats.text import MAX_BYTES

_EVERY_S = 5.0
_SILENCE_S, _DOWNLOAD_S = 30.0, 300.0
_LONGEST_PAUSE_S = 30.0
_PAGE = re.compile(
    rb"(\xef\xbb\xbf)?\s*(<\?xml[^>]*>\s*)?<(!doctype html|html|head|body|title|h1|p>|div|center)", re.IGNORECASE
)


class OutageError(Exception):
    def __init__(self, cause: str, pause_s: float = 0.0) -> None:
        super().__init__(cause)
        self.pause_s = pause_s


class Seen(NamedTuple):
    """What an address last gave."""

    etag: str | None = None
    modified: str | None = None
    digest: str = ""


class Address:
    def __init__(self, url: str, headers: Mapping[str, str]) -> None:
        try:
            self._url = httpx.URL(url)
        except httpx.InvalidURL:
            raise InputError("the source's address is not a URL, such as https://example.org/counts.csv") from None
        if not self._url.host or (self._url.port or 0) > 65535:
            raise InputError("the source's address needs a host, and a port under 65536")
        self.name = str(self._url.copy_with(userinfo=b"", query=None, fragment=None))
        """Without the parts that may hold a password or a key."""
        self._headers = {"User-Agent": "adhocsim", **headers}

    def client(self) -> httpx.AsyncClient:
        async def keep_headers_at_home(request: httpx.Request) -> None:
            if request.url.host != self._url.host:
                for name in self._headers.keys() - {"User-Agent"}:
                    request.headers.pop(name, None)

        return httpx.AsyncClient(
            headers=self._headers,
            timeout=_SILENCE_S,
            follow_redirects=True,
            trust_env=self._url.scheme == "https" or not is_loopback(self._url),
            event_hooks={"request": [keep_headers_at_home]},
        )

    async def fetch(self, client: httpx.AsyncClient, seen: Seen) -> tuple[bytes | None, Seen]:
        """The body, or None if it is as it was. Raises `OutageError`."""
        conditions = {b"If-None-Match": seen.etag, b"If-Modified-Since": seen.modified}
        headers = {name: value.encode("latin-1", "replace") for name, value in conditions.items() if value}
        try:
            async with asyncio.timeout(_DOWNLOAD_S), client.stream("GET", self._url, headers=headers) as response:
                if response.status_code in (204, 304):
                    return None, seen
                if not response.is_success:
                    status = f"{response.status_code} {httpx.codes.get_reason_phrase(response.status_code)}"
                    raise OutageError(f"{self.name} answers {status}.", retry_after_s(response))
                body = await self._body(response)
        except (httpx.HTTPError, httpx.InvalidURL, TimeoutError) as error:
            raise OutageError(f"{self.name} cannot be reached: {str(error) or type(error).__name__}") from None
        if _PAGE.match(body):
            raise OutageError(f"{self.name} gives a web page in place of data.", retry_after_s(response))
        modified = response.headers.get("last-modified")
        # A date has only whole seconds, so one of this very second could hide another change.
        modified = None if modified == response.headers.get("date") else modified
        now = Seen(response.headers.get("etag"), modified, hashlib.sha256(body).hexdigest())
        return None if now.digest == seen.digest else body, now

    async def _body(self, response: httpx.Response) -> bytes:
        body = bytearray()
        async for chunk in response.aiter_bytes():
            body += chunk
            if len(body) > MAX_BYTES:
                raise OutageError(f"{self.name} gives more than the limit of {MAX_BYTES >> 20} MiB.", _DOWNLOAD_S)
        return bytes(body)


class Polling:
    def __init__(self, address: Address, every_s: float | None) -> None:
        self._address, self._every_s = address, every_s

    async def run(self, spool: Spool, complain: Complain) -> None:
        every_s = self._every_s or _EVERY_S
        pauses = backoff(max(_LONGEST_PAUSE_S, every_s))
        async with self._address.client() as client:
            while True:
                began, before = time.monotonic(), Seen(*spool.places.get("address", ()))
                try:
                    body, seen = await self._address.fetch(client, before)
                except OutageError as error:
                    complain(str(error))
                    await asyncio.sleep(max(error.pause_s, next(pauses)))
                    continue
                if body or seen != before:
                    spool.add(Delivery(self._address.name, body) if body else None, {"address": seen})
                took_s, pauses = time.monotonic() - began, backoff(max(_LONGEST_PAUSE_S, every_s))
                # Unless told how often, it spends at most a fifth of its time on a slow address.
                await asyncio.sleep(
                    every_s - took_s if self._every_s else min(max(every_s, 4 * took_s), _LONGEST_PAUSE_S)
                )
