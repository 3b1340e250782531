"""report.html: one self-contained page for each kind of result."""

from html import escape
from typing import Any

from adhocsim.running.comparison import Comparison
from adhocsim.running.records import LinkLog, Record
from sim_core.network import Network
from sim_core.toll import QueueLength


def of_run(summary: dict[str, Any], record: Record, comparison: Comparison | None) -> str:
    return _page(summary)


def of_simulation(summary: dict[str, Any], network: Network, links: LinkLog) -> str:
    return _page(summary)


def of_toll(summary: dict[str, Any], queue: QueueLength) -> str:
    return _page(summary)


def _page(summary: dict[str, Any]) -> str:
    return f"<!doctype html><title>{escape(summary['title'])}</title><pre>{escape(str(summary))}</pre>"
