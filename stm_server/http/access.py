"""Who may ask for what: hosts, origins, tokens and roles."""

import hashlib
import ipaddress
import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Literal

from pydantic import Field

from stm_server.protocol.base import Message
from stm_server.protocol.errors import DeniedError

Role = Literal["viewer", "sensor", "operator", "simulator", "admin"]

_ROLES: dict[str, Role] = {
    "POST /tables": "viewer",
    "POST /past": "viewer",
    "POST /measurements": "sensor",
    "DELETE /measurements": "sensor",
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
}
"""By method and the first step of the path under a world. Any other GET needs a viewer, and all else an admin."""

_UNDER_A_WORLD = re.compile(r"/v1/worlds/[^/]+(/[^/]*)")
_HOST = re.compile(r"(?:\[(?P<address>[0-9a-f:.]+)\]|(?P<name>[^:\[\]]+))(?::\d*)?")


class UnknownCallerError(DeniedError):
    status = 401


class Token(Message):
    role: Role
    token: Annotated[str, Field(min_length=16, max_length=512, pattern=r"^[!-~]+$", repr=False)]


class Access:
    def __init__(
        self,
        tokens: Mapping[str, Token] | None = None,
        hosts: Iterable[str] = (),
        roles: Mapping[str, Role] | None = None,
    ) -> None:
        """`tokens` are by their holder's name; without any, every caller is an admin.

        `hosts` are the server's names. `roles` opens added routes to more than admins, as `{"POST /x": "sensor"}`.
        """
        self.needs_tokens = tokens is not None
        # Looking up a digest takes no longer for a secret that is nearly right.
        self._holders = {_digest(held.token): (name, held.role) for name, held in (tokens or {}).items()}
        self._hosts = {"localhost", *map(_host_name, hosts)}
        self._roles = _ROLES | dict(roles or {})

    def role_for(self, method: str, path: str) -> Role | None:
        """The role that a request needs. The dashboard's files and /healthz need none."""
        under = _UNDER_A_WORLD.match(path)
        if under and (role := self._roles.get(f"{method} {under[1]}")):
            return role
        if method not in ("GET", "HEAD"):
            return "admin"
        return "viewer" if path.startswith(("/v1", "/metrics")) else None

    def admit(self, method: str, path: str, headers: Mapping[str, str]) -> str | None:
        """The caller's name, or None for one who may act as any process. Raises `DeniedError`."""
        self._check_site(headers.get("host", "localhost").lower(), headers.get("origin"))
        needed = self.role_for(method, path)
        if not (needed and self.needs_tokens):
            return None
        scheme, _, secret = headers.get("authorization", "").partition(" ")
        if scheme.lower() != "bearer":
            raise UnknownCallerError("this server needs a token, sent as `Authorization: Bearer TOKEN`")
        holder = self._holders.get(_digest(secret.strip()))
        if holder is None:
            raise UnknownCallerError("this server does not know that token")
        name, role = holder
        if role != "admin" and needed not in ("viewer", role) and (role, needed) != ("operator", "sensor"):
            raise DeniedError(f"this needs the role {needed}, and the token of {name!r} has the role {role}")
        return None if role == "admin" else name

    def _check_site(self, host: str, origin: str | None) -> None:
        # A foreign page can point its own name at this server, but cannot make the browser call it by address.
        name = _host_name(host)
        if name not in self._hosts and not _is_address(name):
            raise DeniedError(f"Host: this server is not known as {name[:255]!r}. Name it with --allow-host")
        if origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}"):
            raise DeniedError(f"Origin: a page from {origin[:255]!r} may not call this server")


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
