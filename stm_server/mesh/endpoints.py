"""Where a memory listens, whom it calls, and the configuration that keeps Zenoh to just that."""

import ipaddress
import re
import ssl
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from stm_server.protocol.errors import InvalidError

MAX_MESSAGE_BYTES = 64 << 20
"""As for a request. A world's settings may come near it, a letter never does."""
TLS_FILES = ("ca.pem", "cert.pem", "key.pem")

# Zenoh's own syntax also takes options after `#` and `?`, with which an endpoint could turn mutual TLS off.
_ENDPOINT = re.compile(r"(?P<protocol>tcp|tls)/(?:\[(?P<address>[0-9A-Fa-f:.]+)\]|(?P<host>[\w.-]+)):(?P<port>\d{1,5})")
_LEASE_MS = 10_000
_RETRY_MS = (100, 1_000)
"""The first and the longest pause between attempts to connect."""


@dataclass(frozen=True)
class Endpoints:
    """Raises `InvalidError`, in the words of the commands' flags."""

    listen: tuple[str, ...] = ()
    peers: tuple[str, ...] = ()
    tls: Path | None = None
    """A folder with `TLS_FILES`: the authority that signs every memory's certificate, and this one's with its key."""
    no_tls: bool = False
    """Allow plain TCP beyond loopback."""

    def __post_init__(self) -> None:
        if self.tls and self.no_tls:
            raise InvalidError("--tls and --no-tls contradict each other. Give one of them")
        if not self and (self.tls or self.no_tls):
            raise InvalidError("--tls and --no-tls are for links between memories. Give --listen or --peer too")
        for flag, endpoints in (("--listen", self.listen), ("--peer", self.peers)):
            for endpoint in endpoints:
                self._check(flag, endpoint)
        if self.tls:
            _check_certificates(self.tls)

    def __bool__(self) -> bool:
        return bool(self.listen or self.peers)

    def _check(self, flag: str, endpoint: str) -> None:
        parts = _ENDPOINT.fullmatch(endpoint)
        if not parts or not 0 < int(parts["port"]) < 2**16:
            raise InvalidError(f"{flag}: {endpoint!r} is not an endpoint, such as tcp/127.0.0.1:7447 or tls/west:7447")
        if parts["protocol"] == "tls" and not self.tls:
            raise InvalidError(f"{flag} {endpoint} needs certificates. Give their folder with --tls")
        if parts["protocol"] == "tcp" and not (self.no_tls or _is_loopback(parts["address"] or parts["host"])):
            raise InvalidError(
                f"{flag} {endpoint} reaches beyond this machine, where a link needs mutual TLS. "
                f"Write tls/{endpoint.removeprefix('tcp/')} and give --tls DIR, or give --no-tls to trust the network"
            )

    def zenoh_config(self) -> dict[str, Any]:
        """Only routers pass messages on. Left alone, one would listen on every interface and scout by multicast."""
        first_ms, longest_ms = _RETRY_MS
        link: dict[str, Any] = {
            "protocols": ["tcp", "tls"],
            "rx": {"max_message_size": MAX_MESSAGE_BYTES},
            # The queue holds several parcels, so a letter is dropped only when its link is as good as down.
            "tx": {"lease": _LEASE_MS, "queue": {"size": {"data": 16}}},
        }
        if self.tls:
            authority, certificate, key = (str(self.tls.resolve() / name) for name in TLS_FILES)
            link["tls"] = {"root_ca_certificate": authority, "enable_mtls": True, "verify_name_on_connect": True}
            link["tls"]["close_link_on_expiration"] = True
            for side in ("listen", "connect"):
                link["tls"] |= {f"{side}_certificate": certificate, f"{side}_private_key": key}
        return {
            "mode": "router",
            "listen": {"endpoints": list(self.listen)},
            "connect": {
                "endpoints": list(self.peers),
                "retry": {"period_init_ms": first_ms, "period_max_ms": longest_ms, "period_increase_factor": 2},
            },
            "scouting": {"multicast": {"enabled": False}, "gossip": {"enabled": False}, "delay": 0},
            "timestamping": {"enabled": False},
            "transport": {
                "link": link,
                "shared_memory": {"enabled": False},
                "unicast": {"compression": {"enabled": True}},
            },
        }


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _check_certificates(folder: Path) -> None:
    """Zenoh would find out only as it connects, and then try again in silence."""
    authority, certificate, key = paths = [folder / name for name in TLS_FILES]
    for path in paths:
        if not path.is_file():
            raise InvalidError(f"--tls: {path} is missing. The folder must hold {', '.join(TLS_FILES)}")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        context.load_verify_locations(authority)
    except OSError:
        raise InvalidError(f"--tls: {authority} cannot be read as a certificate in PEM") from None
    try:
        context.load_cert_chain(certificate, key, password=b"")
    except OSError:
        raise InvalidError(
            f"--tls: {certificate} and {key} must be a certificate and its key, in PEM and without a password"
        ) from None
