"""A forward, until the last importer has moved to `stm_server.http.routes`."""

from stm_server.http.routes import Key, World

__all__ = ["Key", "World"]
