"""`adhocsim serve`."""

from typing import Annotated

import typer


def serve(
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="The port, or 0 for any free one.")] = 8000,
    as_child: Annotated[bool, typer.Option(hidden=True, help="Stay quiet, and stop when stdin closes.")] = False,
) -> None:
    """Run the Space-Time Memory server and its dashboard."""
    from adhocsim.web.serving import serve_until_stopped

    serve_until_stopped(host, port, as_child=as_child)
