"""The commands that keep to a clock: demo, client, fleet and real-world."""

from collections.abc import Callable, Mapping
from contextlib import AbstractAsyncContextManager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from adhocsim.commands.links import Listen, NoTls, Peer, ServerUrl, Tls, check_one_place, endpoints
from adhocsim.commands.measurements import with_reading_flags
from adhocsim.commands.options import ScenarioName, Seed, Set, Speed, Token, Url, World, overrides
from sim_core.errors import InputError
from sim_core.formats.read_options import ReadOptions

if TYPE_CHECKING:
    from adhocsim.running.connections import Connect
    from clients.traffic.document import Assignment, GetSurroundings, TrafficDocument


def demo(
    scenario: ScenarioName = "influx",
    speed: Speed = 60,
    port: Annotated[int, typer.Option(min=0, max=65535, help="The dashboard's port, or 0 for any.")] = 8000,
    seed: Seed = None,
    assignments: Set = None,
) -> None:
    """Start a server, the clients and the real world, and watch the rollbacks cascade."""
    from rich.console import Console

    from adhocsim.running.demo import demo as show
    from adhocsim.running.live import until_stopped
    from adhocsim.scenario.loading import load_scenario
    from adhocsim.scenario.plan import make_plan

    plan = make_plan(load_scenario(scenario, overrides(assignments, {"seed": seed})))
    until_stopped(show(plan, speed, port, Console(markup=False, highlight=False, emoji=False, soft_wrap=True)))


def client(
    url: ServerUrl = None,
    name: Annotated[
        str | None, typer.Option(help="A client of the scenario, forecaster, or with --area any name.")
    ] = None,
    area: Annotated[list[str] | None, typer.Option(metavar="NODES", help="Nodes to model, such as x1,x2,x3.")] = None,
    engine: Annotated[str | None, typer.Option(help="ca, san, queue, sumo, or an installed one.")] = None,
    replications: Annotated[int | None, typer.Option(min=1, max=1000, help="Runs to average.")] = None,
    world: World = "default",
    token: Token = None,
    listen: Listen = None,
    peer: Peer = None,
    tls: Tls = None,
    no_tls: NoTls = False,
) -> None:
    """Run one simulator, which gets the network from the server or, with a memory of its own, from a peer."""
    import uuid

    from adhocsim.running.connections import over_http
    from adhocsim.scenario.loading import suggest
    from adhocsim.scenario.networks import check_known
    from clients.forecaster.client import NAME
    from clients.traffic.document import Assignment, GetSurroundings

    check_one_place(url, linked := endpoints(listen, peer, tls, no_tls))
    if not (name or area):
        raise InputError("say who this client is with --name, or what it models with --area")

    forecasts = name == NAME and not area

    def choose(document: "TrafficDocument") -> dict[str, Assignment]:
        if forecasts:
            return {}
        known = document.network.node
        nodes = tuple(node for given in area or () for node in ([given] if given in known else given.split(",")))
        check_known("--area", "node", nodes, known)
        if not nodes and name not in document.clients:
            hint = suggest(name or "", document.clients) or ". Say what it models with --area"
            raise InputError(f"--name: the world's scenario has no client {name!r}{hint}")
        part = Assignment(nodes=nodes) if nodes else document.clients[name or ""]
        changes = {"engine": engine or part.engine, "replications": replications or part.replications}
        return {name or f"client-{uuid.uuid4().hex[:8]}": part.model_copy(update=changes)}

    if linked:
        from adhocsim.running.own_memory import client_memory

        _run_clients(client_memory(linked, world, name, listed=not (area or forecasts)), choose, forecaster=forecasts)
    else:
        candidates = [node for given in area or () for node in dict.fromkeys([given, *given.split(",")])]
        around = GetSurroundings(client=name or "", node=candidates)
        _run_clients(over_http(url or "", world, token), choose, forecaster=forecasts, around=around)


def fleet(url: Url, world: World = "default", token: Token = None) -> None:
    """Run the clients of the world's scenario, and its forecaster. Under mpiexec or srun, each rank runs its share."""
    from adhocsim.running.connections import over_http
    from adhocsim.running.ranks import my_share

    with my_share() as share:
        _run_clients(
            over_http(url, world, token),
            lambda document: dict(list(document.clients.items())[share]),
            forecaster=not share.start,
        )


def _run_clients(
    place: AbstractAsyncContextManager["Connect"],
    choose: Callable[["TrafficDocument"], Mapping[str, "Assignment"]],
    *,
    forecaster: bool,
    around: "GetSurroundings | None" = None,
) -> None:
    from adhocsim.running.live import run_clients, until_stopped

    async def work() -> None:
        async with place as connect:
            await run_clients(connect, choose, forecaster=forecaster, around=around)

    until_stopped(work())


@with_reading_flags
def real_world(
    url: ServerUrl = None,
    scenario: ScenarioName = "influx",
    speed: Speed = 1,
    replay: Annotated[Path | None, typer.Option(metavar="FILE", help="Replay this detector file.")] = None,
    wait: Annotated[
        bool, typer.Option("--wait", help="Start the clock once the scenario's clients are ready.")
    ] = False,
    stay: Annotated[bool, typer.Option("--stay", help="Keep running after the end, as a supervisor expects.")] = False,
    seed: Seed = None,
    assignments: Set = None,
    world: World = "default",
    token: Token = None,
    region: Annotated[
        str | None, typer.Option(metavar="NAME", help="Set up and feed only this region, or set up the centre.")
    ] = None,
    listen: Listen = None,
    peer: Peer = None,
    tls: Tls = None,
    no_tls: NoTls = False,
    *,
    reading: ReadOptions,
) -> None:
    """Give a world its scenario, then send it the clock and the measurements."""
    import asyncio

    from adhocsim.running.connections import over_http
    from adhocsim.running.live import AS_LIVE, await_clients, plan_for, run_real_world, until_stopped
    from adhocsim.running.own_memory import OwnTransport, feed_memory
    from adhocsim.scenario.loading import load_scenario
    from adhocsim.scenario.regions import Regions

    linked = endpoints(listen, peer, tls, no_tls)
    if linked and url and "://" not in url:  # With no server to name, the only argument is the scenario.
        scenario, url = url, ""
    check_one_place(url, linked)
    flags: dict[str, object] = {"seed": seed}
    flags |= {f"detectors.reading.{key}": value for key, value in reading.model_dump(exclude_defaults=True).items()}
    if replay:
        flags |= {"real_world.source": "replay", "real_world.measurements": replay.resolve(), "events": []}
    keys = overrides(assignments, flags)
    loaded = load_scenario(scenario, keys | AS_LIVE if keys.get("real_world.source") == "live" and not replay else keys)

    async def work() -> None:
        async with feed_memory(linked, world, region) if linked else over_http(url or "", world, token) as connect:
            transport = connect("real world")
            plan = await plan_for(loaded, transport)
            plan = Regions(plan).plan(region) if region else plan
            for note in plan.notes:
                typer.echo(f"note: {note}", err=True)
            own = transport if isinstance(transport, OwnTransport) else None
            ready = partial(own.await_clients, plan) if own else partial(await_clients, plan, transport)
            await run_real_world(plan, transport, speed, ready if wait else None)
            if stay:
                await asyncio.Event().wait()

    until_stopped(work())
