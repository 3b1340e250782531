"""Where a feed's readings come from: a file, a folder, an HTTP address or an MQTT broker."""

import re
from collections.abc import Collection, Mapping
from pathlib import Path

from clients.feeds.feed import Source
from clients.feeds.sources.files import Files
from clients.feeds.sources.polling import Address, Polling
from sim_core.errors import InputError, missing_extra
from sim_core.formats.read_options import ReadOptions


def open_source(
    source: str,
    options: ReadOptions,
    *,
    every_s: float | None = None,
    headers: Mapping[str, str] | None = None,
    skipped: Collection[Path] = (),
) -> Source:
    """`skipped` are files of a folder that hold no readings."""
    scheme = match[1].lower() if (match := re.match(r"(\w+)://", source)) else None
    if scheme in ("http", "https"):
        return Polling(Address(source, headers or {}), every_s)
    if scheme in ("mqtt", "mqtts"):
        try:
            from clients.feeds.sources.mqtt import Subscription
        except ImportError:
            raise missing_extra("mqtt", "MQTT") from None
        return Subscription(source)
    if scheme:
        raise InputError(
            f"SOURCE: {scheme}:// is not known. Give a file, a folder, or an http(s):// or mqtt(s):// address"
        )
    return Files(Path(source), options, every_s, skipped)
