"""Completes the OpenAPI description with what admission and the routes do by themselves: bodies, errors and roles."""

import re
from typing import Any

from pydantic.json_schema import models_json_schema

from stm_server.hosted import CALLS
from stm_server.http.access import Access
from stm_server.http.times import GIVEN, IN_SECONDS, TAKEN
from stm_server.protocol import branches, calls, feed_calls
from stm_server.protocol.base import MAX_BATCH, Message

_REFERENCE = "#/components/schemas/{model}"
_ERRORS = {
    "400": "The body cannot be read.",
    "401": "The token is missing or unknown.",
    "403": "The role, the token's limits, the Host or the Origin do not allow it, or it concerns another token's own.",
    "404": "There is no such world, process, write or measurement.",
    "413": "The request is beyond a limit.",
    "422": "The request is malformed.",
    "503": "The server cannot store, or is stopping. The request may be repeated.",
}
_EXAMPLES = {"process": "example", "epoch": 0}
"""For parameters, to match the examples of the bodies."""
_ISO = {"type": "string", "format": "date-time", "description": "In a world with an origin. Without an offset, local."}
_GIVEN_IF = "The same by the local clock, in a world with a time zone."
_CALLS = (*CALLS.values(), *branches.CALLS, *feed_calls.CALLS)
_CARRY_AN_EPOCH = {kind.route for kind in _CALLS if issubclass(kind, calls.ProcessCall)}


class Refusal(Message):
    """The request has changed nothing."""

    detail: str
    """The place and the cause."""


class RolledBack(Refusal):
    """The process must restore its state at `time`, and carry on under `epoch`. The clock says `now`."""

    time: float
    epoch: int
    now: float


def _schema(kind: type[Message]) -> dict[str, str]:
    return {"$ref": _REFERENCE.format(model=kind.__name__)}


def _content(kind: type[Message], schema: dict[str, Any] | None = None) -> dict[str, Any]:
    extra: Any = kind.model_config.get("json_schema_extra")
    return {
        "application/json": {"schema": schema or _schema(kind)} | ({"example": extra["examples"][0]} if extra else {})
    }


def body_of(kind: type[Message]) -> dict[str, Any]:
    required = any(field.is_required() for field in kind.model_fields.values())
    return {"requestBody": {"required": required, "content": _content(kind)}}


_REPORTS = {"type": "array", "items": _schema(calls.Report), "maxItems": MAX_BATCH}
MEASURE_BODY = {
    "requestBody": {
        "required": True,
        "content": _content(calls.Report, {"anyOf": [_schema(calls.Report), _REPORTS, _schema(calls.Measure)]})
        | {"text/csv": {"schema": {"type": "string"}, "example": "time,detector,count\n0,eb0,3\n20,eb0,2\n"}},
    }
}


def _describe_times(description: dict[str, Any]) -> None:
    """Wherever a route takes or gives world seconds, `LocalTimes` does ISO 8601 too."""
    schemas = description["components"]["schemas"]

    def named_in(part: Any, found: set[str]) -> set[str]:
        for name in set(re.findall(r"schemas/([^']+)'", repr(part))) & schemas.keys() - found:
            found.add(name)
            named_in(schemas[name], found)
        return found

    taking, giving = set[str](), set[str]()
    for path, operations in description["paths"].items():
        if (under := path.partition("{world}")[2]) and not under.startswith(IN_SECONDS):
            for method, operation in operations.items():
                named_in(operation.get("requestBody"), taking)
                named_in(operation["responses"] if method == "get" else None, giving)
                for parameter in operation.get("parameters", ()):
                    if parameter["name"] in TAKEN:
                        parameter["schema"] = {"anyOf": [parameter["schema"], _ISO]}
    for name in taking | giving:
        fields = schemas[name].get("properties", {})
        for field in [field for field in fields if "'number'" in repr(fields[field])]:
            if name in taking and field in TAKEN:
                fields[field] = {"anyOf": [fields[field], _ISO]}
            if name in giving and field in GIVEN:
                fields[f"{field}_iso"] = {"type": ["string", "null"], "readOnly": True, "description": _GIVEN_IF}


def complete(description: dict[str, Any], access: Access) -> None:
    bodies: list[type[Message]] = [kind for kind in _CALLS if kind.route.startswith(("POST", "PUT"))]
    bodies += [Refusal, RolledBack]
    _, found = models_json_schema([(kind, "validation") for kind in bodies], ref_template=_REFERENCE)
    components = description.setdefault("components", {})
    components["schemas"] = components.get("schemas", {}) | found["$defs"]
    for name in ("HTTPValidationError", "ValidationError"):
        components["schemas"].pop(name, None)
    _describe_times(description)
    components["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    for path, operations in description["paths"].items():
        for method, operation in operations.items():
            if not (role := access.role_for(method.upper(), path)):
                operation["responses"].pop("422", None)
                continue
            operation["x-role"] = role
            operation["security"] = [{"token": []}] if access.needs_tokens else []
            for parameter in operation.get("parameters", ()):
                if parameter.get("required") and parameter["name"] in _EXAMPLES:
                    parameter["example"] = _EXAMPLES[parameter["name"]]
            responses = operation["responses"]
            responses |= {
                status: {"description": text, "content": _content(Refusal)} for status, text in _ERRORS.items()
            }
            if f"{method.upper()} {path.removeprefix('/v1/worlds/{world}')}" in _CARRY_AN_EPOCH:
                responses["409"] = {"description": "The process has been rolled back.", "content": _content(RolledBack)}
            if (method, path.rpartition("/")[2]) == ("post", "processes"):
                responses["423"] = {"description": "A running process has the name.", "content": _content(Refusal)}
            if path.endswith("/notices"):
                responses["412"] = {"description": "The settings have changed.", "content": _content(Refusal)}
