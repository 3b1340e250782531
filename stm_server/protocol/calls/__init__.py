"""Every call on a world. A call knows its route and its reply, so all transports share one `send`."""

from stm_server.protocol.calls.base import Call, ProcessCall, Query, Reply
from stm_server.protocol.calls.measurements import Conclude, GetMeasurements, GetSensors, Measure, Report, Retract
from stm_server.protocol.calls.processes import (
    AntiWrite,
    GetProcesses,
    GetValue,
    Join,
    Leave,
    Read,
    Release,
    Wait,
    Write,
)
from stm_server.protocol.calls.results import (
    GetDetail,
    GetForecast,
    GetPast,
    GetRollbacks,
    GetScores,
    GetTable,
    GetWarnings,
    TableQuery,
)
from stm_server.protocol.calls.series import Input, Inputs, PublishOutlooks, ReadSeries, SeriesCall, WriteSeries
from stm_server.protocol.calls.worlds import Configure, GetDigest, GetDocument, GetWorld, Keep, SetClock

__all__ = [
    "AntiWrite",
    "Call",
    "Conclude",
    "Configure",
    "GetDetail",
    "GetDigest",
    "GetDocument",
    "GetForecast",
    "GetMeasurements",
    "GetPast",
    "GetProcesses",
    "GetRollbacks",
    "GetScores",
    "GetSensors",
    "GetTable",
    "GetValue",
    "GetWarnings",
    "GetWorld",
    "Input",
    "Inputs",
    "Join",
    "Keep",
    "Leave",
    "Measure",
    "ProcessCall",
    "PublishOutlooks",
    "Query",
    "Read",
    "ReadSeries",
    "Release",
    "Reply",
    "Report",
    "Retract",
    "SeriesCall",
    "SetClock",
    "TableQuery",
    "Wait",
    "Write",
    "WriteSeries",
]
