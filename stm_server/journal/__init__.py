"""Keeps the worlds in SQLite. docs/store-format.md describes what is stored."""

from stm_server.journal.journal import Journal
from stm_server.journal.store import StoreError

__all__ = ["Journal", "StoreError"]
