"""Who may ask for what: hosts, origins, tokens, their roles and their limits."""

import hashlib
import ipaddress
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from stm_server.memory.world import family_of
from stm_server.protocol import branches, calls
from stm_server.protocol.base import Message, Name
from stm_server.protocol.errors import DeniedError

Role = Literal["viewer", "sensor", "operator", "simulator", "admin"]

_ROLES: dict[str, Role] = {
    "POST /tables": "viewer",
    "POST /past": "viewer",
    "POST /measurements": "sensor",
    "DELETE /measurements": "sensor",
    "POST /feed": "sensor",
    "POST /processes": "simulator",
    "DELETE /processes": "simulator",
    "POST /releases": "simulator",
    "GET /notices": "simulator",
    "POST /reads": "simulator",
    "POST /writes": "simulator",
    "DELETE /writes": "simulator",
    "POST /series": "simulator",
    "POST /outlooks": "simulator",
    "GET /tasks": "simulator",
    "POST /tasks": "simulator",
    "POST /branches": "operator",
    "DELETE /branches": "operator",
    "GET /webhooks": "admin",
}
"""By method and the first step of the path under a world. Any other GET needs a viewer, and all else an admin."""

_UNDER_A_WORLD = re.compile(r"/v1/worlds/(?P<world>[^/]+)(?P<step>/[^/]*)?")
_HOST = re.compile(r"(?:\[(?P<address>[0-9a-f:.]+)\]|(?P<name>[^:\[\]]+))(?::\d*)?")


class UnknownCallerError(DeniedError):
    status = 401


class Token(Message):
    role: Role
    token: Annotated[str, Field(min_length=16, max_length=512, pattern=r"^[!-~]+$", repr=False)]
    worlds: list[Name] | None = None
    """The only ones that it may see or change. In each of these lists, a `*` at the end stands for anything."""
    variables: list[Name] | None = None
    """The only ones that it may post or publish."""
    processes: list[Name] | None = None
    """The only names that it may act under."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.variables is not None and self.role in ("viewer", "admin"):
            raise ValueError("variables limits what a sensor, an operator or a simulator posts, and no other role")
        if self.processes is not None and self.role != "simulator":
            raise ValueError("processes limits the names of a simulator, and no other role")
        for name in (*(self.worlds or ()), *(self.variables or ()), *(self.processes or ())):
            if "*" in name[:-1]:
                raise ValueError(f"{name!r} has a * that is not at its end")
        return self

    def includes(self, role: Role) -> bool:
        return self.role in (role, "admin") or role == "viewer" or (self.role, role) == ("operator", "sensor")


class Admitted(NamedTuple):
    caller: str | None = None
    """The token's holder, or None for one who may act as anyone."""
    worlds: Sequence[str] | None = None

    def sees(self, world: str) -> bool:
        return _among(world, self.worlds)


class Access:
    def __init__(
        self,
        tokens: Mapping[str, Token] | None = None,
        hosts: Iterable[str] = (),
        roles: Mapping[str, Role] | None = None,
    ) -> None:
        """`tokens` are by their holder's name; without any, every caller is an admin.

        `hosts` are the server's names. `roles` opens added routes to more than admins, as `{"POST /x": "sensor"}`, and
        keeps the measuring of a family of variables for a role, as `{"control:": "operator"}`.
        """
        self.needs_tokens = tokens is not None
        self._tokens = dict(tokens or {})
        # Looking up a digest takes no longer for a secret that is nearly right.
        self._holders = {_digest(held.token): name for name, held in self._tokens.items()}
        self._hosts = {"localhost", *map(_host_name, hosts)}
        self._roles = _ROLES | dict(roles or {})

    def role_for(self, method: str, path: str) -> Role | None:
        """The role that a request needs. The dashboard's files and /healthz need none."""
        under = _UNDER_A_WORLD.match(path)
        if under and (role := self._roles.get(f"{method} {under['step']}")):
            return role
        if method not in ("GET", "HEAD"):
            return "admin"
        return "viewer" if path.startswith(("/v1", "/metrics")) else None

    def admit(self, method: str, path: str, headers: Mapping[str, str]) -> Admitted:
        """Raises `DeniedError`."""
        self._check_site(headers.get("host", "localhost").lower(), headers.get("origin"))
        needed = self.role_for(method, path)
        if not (needed and self.needs_tokens):
            return Admitted()
        scheme, _, secret = headers.get("authorization", "").partition(" ")
        if scheme.lower() != "bearer":
            raise UnknownCallerError("this server needs a token, sent as `Authorization: Bearer TOKEN`")
        name = self._holders.get(_digest(secret.strip()))
        if name is None:
            raise UnknownCallerError("this server does not know that token")
        token = self._tokens[name]
        self._check_role(name, needed, "this")
        if under := _UNDER_A_WORLD.match(path):
            _check_among(name, "world", under["world"], token.worlds)
        elif token.worlds is not None and path.startswith("/metrics"):
            raise DeniedError(f"the metrics tell of every world, and the token of {name!r} is limited to some")
        return Admitted(None if token.role == "admin" else name, token.worlds)

    def permit(self, caller: str, call: calls.Call[Any]) -> None:
        """Check what a call says, whichever route made it. Raises `DeniedError`."""
        token = self._tokens[caller]
        if process := call.name if isinstance(call, calls.Join) else getattr(call, "process", None):
            _check_among(caller, "process", process, token.processes)
        for variable in _changed_by(call) if token.variables is not None else ():
            _check_among(caller, "variable", variable, token.variables)
        for family in set(map(family_of, _changed_by(call))) if isinstance(call, calls.Measure) else ():
            if family in self._roles:
                self._check_role(caller, self._roles[family], f"posting a variable that begins with {family!r}")

    def _check_role(self, name: str, needed: Role, what: str) -> None:
        if not (token := self._tokens[name]).includes(needed):
            raise DeniedError(f"{what} needs the role {needed}, and the token of {name!r} has the role {token.role}")

    def _check_site(self, host: str, origin: str | None) -> None:
        # A foreign page can point its own name at this server, but cannot make the browser call it by address.
        name = _host_name(host)
        if name not in self._hosts and not _is_address(name):
            raise DeniedError(f"Host: this server is not known as {name[:255]!r}. Name it with --allow-host")
        if origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}"):
            raise DeniedError(f"Origin: a page from {origin[:255]!r} may not call this server")


def _changed_by(call: calls.Call[Any]) -> Iterator[str]:
    match call:
        case calls.Measure():
            yield from (report.variable for report in call.items)
        case branches.OpenBranch():
            yield from (report.variable for report in call.changes)
        case calls.Write():
            yield call.variable
        case calls.WriteSeries() | calls.PublishOutlooks():
            yield from call.values


def _among(name: str, allowed: Sequence[str] | None) -> bool:
    return allowed is None or name in allowed or any(one[-1] == "*" and name.startswith(one[:-1]) for one in allowed)


def _check_among(holder: str, kind: str, name: str, allowed: Sequence[str] | None) -> None:
    if not _among(name, allowed):
        raise DeniedError(f"the token of {holder!r} does not reach the {kind} {name[:512]!r}")


def _digest(secret: str) -> bytes:
    return hashlib.sha256(secret.encode()).digest()


def _host_name(host: str) -> str:
    parts = _HOST.fullmatch(host.lower())
    return (parts["address"] or parts["name"].removesuffix(".")) if parts else host


def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True
