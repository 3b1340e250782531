"""Structured logs: one JSON object a line."""

import json
import logging
from datetime import UTC, datetime

from stm_server.memory.world import World
from stm_server.protocol.replies import Event

_log = logging.getLogger(__name__)
_BUILT_IN = {*vars(logging.makeLogRecord({})), "message", "color_message"}


class JsonFormatter(logging.Formatter):
    """Whatever is passed as `extra` becomes a field. Users' text is escaped, so it cannot forge a line."""

    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "message": record.getMessage(),
        }
        line |= {name: value for name, value in vars(record).items() if name not in _BUILT_IN}
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return json.dumps(line, default=str)


def log_event(world: World, event: Event) -> None:
    """What an operator should hear of is info. The daily traffic is debug."""
    if event.data.get("state") == "damped":
        _log.warning("a cycle does not converge", extra={"world": world.name, "data": event.data})
        return
    notable = event.kind in ("sensor", "settings") or event.data.get("state") in ("left", "released")
    _log.log(logging.INFO if notable else logging.DEBUG, event.kind, extra={"world": world.name, "data": event.data})
