"""The demo: a server, the clients and the real world over HTTP, narrated in the terminal."""

import asyncio
from collections.abc import Iterator, Sequence
from itertools import groupby
from statistics import fmean

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from adhocsim.running.connections import over_http, own_server
from adhocsim.running.fleet import Fleet
from adhocsim.running.live import run_real_world
from adhocsim.running.runner import settle
from adhocsim.scenario.plan import Plan
from clients.steering.loop import Steering
from clients.transport import Transport, insist
from stm_server.protocol import calls
from stm_server.protocol.replies import Rollback

_GLANCE_S = 0.3
_COLOURS = {"sensor": "dark_orange", "peer": "dodger_blue1"}


async def demo(plan: Plan, speed: float, port: int, console: Console) -> None:
    console.print(plan.scenario.title, style="bold")
    for note in plan.notes:
        console.print(f"note: {note}", style="dim")
    async with own_server(port) as url, over_http(url) as connect, Fleet(plan.document, connect) as fleet:
        console.print(f"Dashboard: {url}/    API: {url}/docs    Ctrl-C stops everything.")
        narrator = _Narrator(plan, connect("narrator"), console)
        helpers: list[asyncio.Task[None]] = []

        async def ready() -> None:
            transport = connect("fleet")
            await fleet.update((await insist(transport, calls.GetWorld())).now)
            with console.status("Running ahead. The first run compiles the engines, which takes a minute."):
                await settle(transport)
            await narrator.tell_forecast()
            helpers.extend(map(asyncio.create_task, (fleet.follow(transport), narrator.follow())))
            if plan.scenario.steering:
                steering = Steering(plan.document.network, plan.scenario.steering, connect("steering"))
                helpers.append(asyncio.create_task(steering.run(lambda item: console.print(str(item), style="green"))))

        try:
            await run_real_world(plan, connect("real world"), speed, ready)
            live = plan.scenario.real_world.source == "live"
            if not live:
                await settle(narrator.transport)
                await narrator.tell_forecast()
                console.print("The scenario is over." + console.is_terminal * " The dashboard stays up until Ctrl-C.")
            if live or console.is_terminal:
                await asyncio.gather(*helpers)
        finally:
            for helper in helpers:
                helper.cancel()
            await asyncio.gather(*helpers, return_exceptions=True)


class _Narrator:
    def __init__(self, plan: Plan, transport: Transport, console: Console) -> None:
        self.transport = transport
        self._plan = plan
        self._console = console
        self._told = 0

    async def follow(self) -> None:
        """Show the clock, and tell each cascade as it happens."""
        plan, console = self._plan, self._console
        columns = TextColumn("t = {task.fields[now]:.0f} s"), BarColumn(), TextColumn("{task.fields[told]} rollbacks")
        with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
            task = bar.add_task("", total=plan.end - plan.start, now=plan.start, told=0)
            while True:
                await asyncio.sleep(_GLANCE_S)
                rollbacks = (await insist(self.transport, calls.GetRollbacks(after=self._told))).items
                if rollbacks:
                    await insist(self.transport, calls.GetWorld(settle=2))
                    rollbacks = (await insist(self.transport, calls.GetRollbacks(after=self._told))).items
                    self._told = rollbacks[-1].id
                    for sentence, colour in _waves(rollbacks):
                        console.print(sentence, style=colour)
                    await self.tell_forecast()
                now = (await insist(self.transport, calls.GetWorld())).now
                bar.update(task, completed=now - plan.start, now=now, told=self._told)

    async def tell_forecast(self) -> None:
        means, now = [], 0.0
        for variable in [name for name in self._plan.configure.watch if name.startswith("flow:")][:3]:
            forecast = await insist(self.transport, calls.GetForecast(variable=variable))
            now, values = forecast.issued_at, [row.value for row in forecast.items if row.value is not None]
            means.append(f"{variable} {fmean(values):.0f} veh/h" if values else f"{variable} unknown")
        minutes = self._plan.scenario.horizon / 60
        self._console.print(f"t = {now:<6.0f} forecast for the next {minutes:.0f} minutes: {', '.join(means)}")


def _waves(rollbacks: Sequence[Rollback]) -> Iterator[tuple[str, str]]:
    """A sentence and a colour for each run of rollbacks with one cause."""
    for (cause, variable), group in groupby(rollbacks, key=lambda rollback: (rollback.cause, rollback.variable)):
        wave = list(group)
        first, names = wave[0], sorted({rollback.process for rollback in wave})
        who = names[0] if len(names) == 1 else f"{len(names)} clients, {names[0]} to {names[-1]},"
        was, became = ("no data" if value is None else f"{value:.0f}" for value in (first.was, first.became))
        back = f"back to {min(rollback.time for rollback in wave):.0f}"
        yield f"t = {first.at:<6.0f} {cause}: {variable} {was} -> {became}; {who} {back}", _COLOURS[cause]
