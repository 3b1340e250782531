"""The flags that link a memory to others."""

from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sim_core.errors import InputError, missing_extra

if TYPE_CHECKING:
    from stm_server.mesh.endpoints import Endpoints

Listen = Annotated[
    list[str] | None, typer.Option(metavar="ENDPOINT", help="Let other memories link here, such as tcp/127.0.0.1:7447.")
]
Peer = Annotated[list[str] | None, typer.Option(metavar="ENDPOINT", help="Link to the memory that listens there.")]
Tls = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Holds ca.pem, cert.pem and key.pem, for tls/ endpoints.")
]
NoTls = Annotated[bool, typer.Option("--no-tls", help="Link beyond loopback without mutual TLS.")]
ServerUrl = Annotated[
    str | None,
    typer.Argument(metavar="URL", envvar="ADHOCSIM_URL", help="The server. Left out with --peer or --listen."),
]


def endpoints(listen: list[str] | None, peer: list[str] | None, tls: Path | None, no_tls: bool) -> "Endpoints | None":
    if not (listen or peer or tls or no_tls):
        return None
    if not find_spec("zenoh"):
        raise missing_extra("mesh", "Linking memories")
    from stm_server.mesh.endpoints import Endpoints

    return Endpoints(tuple(listen or ()), tuple(peer or ()), tls, no_tls)


def check_one_place(url: str | None, linked: "Endpoints | None") -> None:
    if url and linked:
        raise InputError(f"give either a server's URL ({url}), or else --peer or --listen for a memory of its own")
    if not (url or linked):
        raise InputError("give a server's URL, such as http://127.0.0.1:8000, or name other memories with --peer")
