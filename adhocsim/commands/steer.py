"""The command that steers a live world."""

from typing import Annotated

import typer

from adhocsim.commands.options import Token, Url, World


def steer(
    url: Url,
    apply: Annotated[bool, typer.Option("--apply", help="Post the responses, and not only print them.")] = False,
    signal: Annotated[
        list[str] | None, typer.Option(metavar="NODE", help="A signal to retime. By default, all fixed-time ones.")
    ] = None,
    meter: Annotated[list[str] | None, typer.Option(metavar="LINK", help="A link with a meter at its end.")] = None,
    hold: Annotated[float, typer.Option(min=0, max=1e9, help="Seconds for which a response stands.")] = 300,
    least_gain: Annotated[float, typer.Option(min=0, max=1e9, help="Vehicle-hours that a response must save.")] = 2,
    world: World = "default",
    token: Token = None,
) -> None:
    """When a change is detected, try signal plans and meter rates as what-ifs, and recommend the best."""
    from adhocsim.running.connections import over_http
    from adhocsim.running.live import until_stopped
    from adhocsim.scenario.loading import build_record
    from clients.steering.loop import Steering
    from clients.steering.options import SteeringOptions
    from clients.traffic.document import await_document

    keys = {"apply": apply, "signals": signal, "meters": meter or (), "hold": hold, "least_gain_veh_h": least_gain}
    options = build_record(SteeringOptions, keys, "steer")

    async def work() -> None:
        async with over_http(url, world, token) as connect:
            transport = connect("steering")
            network = (await await_document(transport)).network
            await Steering(network, options, transport).run(lambda recommendation: typer.echo(str(recommendation)))

    until_stopped(work())
