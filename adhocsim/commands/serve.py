"""`adhocsim serve`."""

import signal
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from adhocsim.commands.links import Listen, NoTls, Peer, Tls, endpoints
from sim_core.errors import InputError


class _Level(StrEnum):
    DEBUG = "debug"
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


def serve(
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="The port, or 0 for any free one.")] = 8000,
    data: Annotated[Path | None, typer.Option(metavar="DIR", help="Keep the worlds here, across restarts.")] = None,
    retention_days: Annotated[
        float, typer.Option(help="Days of world time for which --data keeps measurements and forecasts.")
    ] = 30,
    tokens: Annotated[
        Path | None, typer.Option(metavar="FILE", envvar="ADHOCSIM_TOKENS", help="Admit only the tokens in this file.")
    ] = None,
    no_auth: Annotated[bool, typer.Option("--no-auth", help="Listen beyond loopback without tokens.")] = False,
    allow_host: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A host name that clients call this server by.")
    ] = None,
    listen: Listen = None,
    peer: Peer = None,
    tls: Tls = None,
    no_tls: NoTls = False,
    name: Annotated[str | None, typer.Option(help="What linked memories call this one.")] = None,
    centre: Annotated[bool, typer.Option("--centre", help="Take in all that the linked memories hold.")] = False,
    log_level: Annotated[_Level, typer.Option(help="Logs go to stderr, as JSON lines.")] = _Level.INFO,
    as_child: Annotated[bool, typer.Option(hidden=True, help="Stay quiet, and stop when stdin closes.")] = False,
) -> None:
    """Run the Space-Time Memory server and its dashboard."""
    from adhocsim.web import listening

    if tokens and no_auth:
        raise InputError("--tokens and --no-auth contradict each other. Give one of them")
    if not retention_days > 0:
        raise InputError(f"--retention-days: {retention_days:g} would keep nothing. Give a number above 0")
    if (name is not None or centre) and not (listen or peer):
        raise InputError("--name and --centre are for linked memories. Give --listen or --peer too")
    if name is not None and not (0 < len(name) <= 128 and name.isprintable()):
        raise InputError("--name: give 1 to 128 printable characters")
    for allowed in allow_host or ():
        if "/" in allowed or "*" in allowed:
            raise InputError(f"--allow-host: {allowed!r} is not a host's name, such as traffic.example.org")
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: sys.exit())  # Until the server is up and takes them over.
    with listening.listen(host, port, may_be_public=bool(tokens or no_auth)) as listener:
        from adhocsim.web.serving import Links, serve_until_stopped

        linked = endpoints(listen, peer, tls, no_tls)
        serve_until_stopped(
            listener,
            data=data,
            retention_days=retention_days,
            tokens=tokens,
            hosts=(host, *(allow_host or ())),
            links=Links(linked, name, centre) if linked else None,
            log_level=log_level,
            as_child=as_child,
        )
