"""How right and how quick what-ifs are: `python -m benchmarks.what_ifs [incident] [lima] [sumo]`.

- incident: ten minutes of 1,200 veh/h at `eb8`, beside the triangle of queueing theory.
- lima: the time that closures of busy links take.
- sumo: 20 random closures and surges on cologne8, beside what SUMO does with them.

The server and all clients share this one process, so a time is that of one core, in processor seconds.
"""

import argparse
import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing
from pathlib import Path
from typing import Any

import httpx
import numpy as np

from adhocsim.running.fleet import Fleet
from adhocsim.running.runner import settle
from adhocsim.scenario.loading import build_scenario, load_scenario
from adhocsim.scenario.plan import Plan, make_plan
from adhocsim.web.app import create_app
from clients.feeds.events import ScriptedEvent
from clients.feeds.real_world import RealWorld
from clients.feeds.realities import Script
from clients.traffic.costs import DELAY, costs, free_ms
from clients.transport import MemoryTransport
from sim_core.network.controls import Closure
from stm_server.hub import Hub

NETWORKS = Path(__file__).resolve().parents[2] / "shared/data/networks"
ASKED_AT_S, LASTS_S = 600, 600


@asynccontextmanager
async def live(plan: Plan, until_s: float = 0) -> AsyncIterator[httpx.AsyncClient]:
    hub = Hub()
    transport = MemoryTransport(hub.call)
    await transport.send(plan.configure)
    app = httpx.ASGITransport(create_app(hub))
    async with (
        httpx.AsyncClient(transport=app, base_url="http://localhost/v1/worlds/default") as http,
        Fleet(plan.document, lambda _: transport, threaded=False) as fleet,
    ):
        await fleet.update(0)
        await settle(transport)
        if until_s:
            with closing(plan.reality()) as reality:
                real_world = RealWorld(reality, transport, threaded=False)
                while real_world.now < until_s:
                    await real_world.tick()
                    await settle(transport)
        await ask(http)  # The first answer pays for imports.
        yield http


async def ask(http: httpx.AsyncClient, *changes: dict[str, Any]) -> tuple[dict[str, Any], float]:
    began = time.process_time()
    answer = (await http.post("/what-ifs", json={"changes": changes})).raise_for_status().json()
    while (answer := (await http.get(f"/what-ifs/{answer['id']}?wait=60")).json())["state"] == "running":
        pass
    return answer, time.process_time() - began


async def incident(overrides: dict[str, Any]) -> None:
    plan = make_plan(load_scenario("incident", {"events": []} | overrides))
    demand_vph, capacity_vph = 2400, plan.network.link["eb8"].saturation_vph
    queue = (demand_vph - 1200) * LASTS_S / 3600
    theory = queue * (LASTS_S / 3600 + queue / (capacity_vph - demand_vph)) / 2
    async with live(plan) as http:
        for _ in range(2):
            answer, seconds = await ask(http, {"link": "eb8", "capacity_vph": 1200, "end": LASTS_S})
            ratio = answer["delay_veh_h"]["change"] / theory
            print(f"incident: {answer['summary']}, {ratio:.2f} of the theory's {theory:.1f}, in {seconds:.2f} s")


async def lima(overrides: dict[str, Any]) -> None:
    plan = make_plan(load_scenario(NETWORKS / "lima.toml", overrides))
    async with live(plan) as http:
        names = [f"flow:{link}" for link in plan.network.link]
        flows = (await http.post("/tables", json={"variables": names, "start": 0, "step": 1800})).json()["values"]
        busiest = sorted(names, key=lambda name: -(flows[name][0] or 0))
        for link in (name.removeprefix("flow:") for name in busiest[:500:100]):
            for change in ({"capacity_vph": 0}, {"kind": "closure"}):
                answer, seconds = await ask(http, {"link": link, "end": LASTS_S} | change)
                reached = f"{len(answer['computed'])} of {len(plan.document.clients)} clients"
                print(
                    f"lima: {change} at {link} {answer['summary']}, by {reached} in {seconds:.2f} s", *answer["notes"]
                )


def delay_in_sumo(plan: Plan, change: ScriptedEvent | Closure | None) -> float:
    """What the real world itself loses, from when the what-if is asked to its horizon."""
    with closing(plan.script("real world").engine) as engine:
        script = Script(engine, [change] if isinstance(change, ScriptedEvent) else [])
        script.posted = [change] if isinstance(change, Closure) else []
        script.advance(ASKED_AT_S)
        ends_s, speeds_ms = (
            range(ASKED_AT_S + 60, ASKED_AT_S + plan.scenario.horizon + 1, 60),
            free_ms(engine.area.links),
        )
        return sum(float(costs(script.advance(end_s), 60, speeds_ms)[DELAY].sum()) for end_s in ends_s)


async def sumo(overrides: dict[str, Any]) -> None:
    [config] = (NETWORKS / "cologne8").glob("*.sumocfg")
    keys = {"network": {"file": config}, "real_world": {"engine": "sumo", "interval": 60}}
    plan = make_plan(build_scenario(keys, overrides, "cologne8", Path()))
    network, random, span = plan.network, np.random.default_rng(0), (ASKED_AT_S, ASKED_AT_S + LASTS_S)
    base = delay_in_sumo(plan, None)
    pairs = []
    async with live(plan, ASKED_AT_S) as http:
        table = {"variables": [f"flow:{link}" for link in network.link], "start": ASKED_AT_S, "step": LASTS_S}
        flows = (await http.post("/tables", json=table)).json()["values"]
        used = [link for link in network.link if (flows[f"flow:{link}"][0] or 0) >= 60]
        turned_into = {turn.target for turn in network.turns if turn.share}
        entries = [entry.link for entry in network.entries if entry.link in used and entry.link not in turned_into]
        for number in range(20):
            link = str(random.choice(entries if number % 2 else used))
            event: ScriptedEvent | Closure
            if number % 2:
                flow_vph = round(flows[f"flow:{link}"][0] + random.uniform(200, 900))
                change = {"variable": f"flow:{link}", "value": flow_vph}
                event = ScriptedEvent(link=link, flow_vph=flow_vph, time=span[0], until=span[1])
            elif number % 4:
                change = {"link": link, "capacity_vph": 0}
                event = ScriptedEvent(link=link, capacity_vph=0, time=span[0], until=span[1])
            else:
                change = {"kind": "closure", "link": link}
                event = Closure(link=link, start=span[0], end=span[1])
            answer, seconds = await ask(http, change | {"end": span[1]})
            real = delay_in_sumo(plan, event) - base
            pairs.append((answer["delay_veh_h"]["change"], real))
            print(f"cologne8: {change} {answer['summary']} in {seconds:.1f} s; SUMO {real:+.1f}", flush=True)
    print(f"cologne8: correlation {np.corrcoef(np.transpose(pairs))[0, 1]:.3f} over {len(pairs)} changes")


def main() -> None:
    parts = {part.__name__: part for part in (incident, lima, sumo)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), metavar="|".join(parts))
    parser.add_argument("--engine", help="of the clients")
    arguments = parser.parse_args()
    for name in arguments.parts:
        asyncio.run(parts[name]({"engine": arguments.engine} if arguments.engine else {}))


if __name__ == "__main__":
    main()
