"""The former names of `clients.traffic.document`."""

from clients.traffic.document import Assignment, await_document
from clients.traffic.document import TrafficDocument as Briefing

await_briefing = await_document
__all__ = ["Assignment", "Briefing", "await_briefing"]
