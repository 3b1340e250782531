"""`influx` on two regions and a centre that fail: `python -m benchmarks.outages`, as root.

Each server has a network namespace, a store and a certificate. Their links lose a fifth of all packets throughout. The
east is cut off for ten world minutes, then the west is killed, then the centre. After each healing the clock stands
until all agree. Links do not run faster when the world does, so that time is in seconds of the wall clock.
"""

import argparse
import asyncio
import logging
import math
import subprocess
import sys
import time
from contextlib import AsyncExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx

from adhocsim.running.connections import over_http
from adhocsim.running.runner import settle
from adhocsim.scenario.loading import load_scenario
from adhocsim.scenario.plan import make_plan
from adhocsim.scenario.regions import CENTRE, Regions
from benchmarks.faults.hosts import Switch, certify, namespace
from benchmarks.serving.servers import ADHOCSIM, Server
from clients.transport import Transport, insist
from stm_server.protocol import calls

REGIONS = {"west": ["x5"], "east": ["x6"]}
_BORDER = "flow:eb5"
_SPEED = 20
_LEASE_S = 15.0
"""So that the east's view of the west goes stale, and is then withdrawn, within the partition."""
_PATIENCE_S = 300


class _Trial:
    def __init__(self, switch: Switch, servers: dict[str, Server], memories: dict[str, Transport]) -> None:
        self._switch, self._servers, self._memories = switch, servers, memories
        keys = {"regions": REGIONS, "seed": 2, "events": [{"time": 180, "link": "eb0", "flow_vph": 500}]}
        self._plan = make_plan(load_scenario("influx", keys))
        self._regions, self._reality, self._now = Regions(self._plan), self._plan.reality(), 0.0
        self._acknowledged: dict[str, set[tuple[str, float | None, float | None]]] = {name: set() for name in memories}
        """By memory, the measurements that it must have."""
        self.failures: list[str] = []

    async def set_up(self) -> None:
        for name, memory in self._memories.items():
            await insist(memory, self._regions.plan(name).configure.model_copy(update={"lease": _LEASE_S}))

    async def play(self) -> None:
        for name in REGIONS:
            clients = len(self._regions.plan(name).document.clients)
            while len((await insist(self._memories[name], calls.GetProcesses())).items) < clients:
                await asyncio.sleep(0.25)
        await self._run(120)
        await self._agree("the start", math.inf)

        self._switch.cut_off = {"east"}
        await self._post_incident("eb8")
        seen = await self._run(600)
        print(f"  cut off, the east read {_BORDER} as: {', then '.join(seen)}")
        if list(seen)[-2:] != ["stale composite", "outlook"]:
            self.failures.append("the east did not mark what it had heard as stale, and then fall back")
        await settle(self._memories["east"])
        self._switch.cut_off = set()
        await self._agree("a partition of ten minutes", self._plan.interval)

        for name, link in (("west", "eb2"), (CENTRE, "eb3")):
            await self._run(60)
            await self._post_incident(link)
            self._servers[name].kill()
            await asyncio.sleep(2)
            await asyncio.to_thread(self._servers[name].start)
            await self._agree(f"kill -9 of the {name}", self._plan.interval)

    async def _run(self, seconds: float) -> dict[str, None]:
        """Each region is told the time, and its own detectors' counts. Returns how the east read the border."""
        seen, step, end = {}, self._reality.step, self._now + seconds
        while self._now < end:
            await asyncio.sleep(step / _SPEED)
            value = await insist(self._memories["east"], calls.GetValue(variable=_BORDER, time=self._now + 600))
            seen["stale " * value.stale + value.source] = None
            self._now += step
            reports = self._reality.observe_until(self._now)
            for name in REGIONS:
                own = [report for report in reports if self._regions.of_variable(report.variable) == name]
                await insist(self._memories[name], calls.SetClock(now=self._now))
                await insist(self._memories[name], calls.Measure(items=own))
                for holder in (name, CENTRE):
                    self._acknowledged[holder].update((r.variable, r.start, r.count) for r in own)
        return seen

    async def _post_incident(self, link: str) -> None:
        async with httpx.AsyncClient(trust_env=False, timeout=60) as client:
            body = {"link": link, "capacity_vph": 400, "start": self._now}
            (
                await client.post(f"{self._servers[CENTRE].url}/v1/worlds/default/incidents", json=body)
            ).raise_for_status()
        for holder in (CENTRE, self._regions.of_link(link)):
            self._acknowledged[holder].add((f"capacity:{link}", self._now, None))

    async def _agree(self, after: str, allowed_s: float) -> None:
        began = time.monotonic()
        while (difference := await self._difference()) and time.monotonic() - began < _PATIENCE_S:
            await asyncio.sleep(0.5)
        seconds, posted = time.monotonic() - began, len(self._acknowledged[CENTRE])
        verdict = f"still {difference}" if difference else f"all agree, with all {posted} acknowledged measurements,"
        print(f"  {verdict} {seconds:.1f} s after {after}", flush=True)
        if difference or seconds > allowed_s:
            self.failures.append(f"no agreement in time after {after}")

    async def _difference(self) -> str | None:
        """Whatever a region simulates or reads of any flow to come, the centre must have too."""
        names = [f"flow:{link}" for link in self._plan.network.link]
        query = calls.GetTable(variables=names, start=math.ceil(self._now / 60) * 60, step=60, steps=25)
        whole = await insist(self._memories[CENTRE], query)
        for name, memory in self._memories.items():
            world = await insist(memory, calls.GetWorld())
            if world.now != self._now or not world.settled:
                return f"the {name} is not settled at {self._now:g}"
            held = {(m.variable, m.start, m.count) for m in (await insist(memory, calls.GetMeasurements())).items}
            if missing := self._acknowledged[name] - held:
                return f"the {name} lacks {len(missing)} measurements"
            value = await insist(memory, calls.GetValue(variable=_BORDER, time=query.start))
            if value.stale or value.source != "composite":
                return f"the {name} has no fresh {_BORDER}"
            table = await insist(memory, query)
            for variable in (variable for variable in names if "composite" in table.sources[variable]):
                pairs = zip(table.values[variable], whole.values[variable], strict=True)
                if not all(a is not None and b is not None and math.isclose(a, b, abs_tol=1e-6) for a, b in pairs):
                    return f"the {name} and the centre differ on {variable}"
        return None


async def _trial(folder: Path, loss: float) -> list[str]:
    async with AsyncExitStack() as stack:
        switch = stack.enter_context(Switch([CENTRE, *REGIONS], loss))
        certify(folder / "tls", switch.lossy)
        servers, memories = dict[str, Server](), dict[str, Transport]()
        for name, address in switch.lossy.items():
            flags = ["--name", name, "--host", switch.sound[name], "--no-auth", "--data", str(folder / name)]
            flags += ["--tls", str(folder / "tls" / name), "--listen", f"tls/{address}:7447"]
            flags += [f"--peer=tls/{switch.lossy[other]}:7447" for other in servers] + ["--centre"] * (name == CENTRE)
            servers[name] = stack.enter_context(Server(*flags, command=(*switch.enter[name], *ADHOCSIM, "serve")))
            memories[name] = (await stack.enter_async_context(over_http(servers[name].url)))("trial")
        trial = _Trial(switch, servers, memories)
        await trial.set_up()
        for name in REGIONS:
            fleet = stack.enter_context(
                subprocess.Popen([*ADHOCSIM, "fleet", servers[name].url], stderr=subprocess.DEVNULL)
            )
            stack.callback(fleet.kill)
        await trial.play()
        print(f"  the switch dropped {switch.dropped} of {switch.dropped + switch.carried} packets, partition aside")
        return trial.failures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loss", type=float, default=0.2, help="the share of packets that is dropped, each way")
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if not options.inside:  # The machine's own network is never touched.
        with namespace("switch") as enter:
            sys.exit(subprocess.call([*enter, sys.executable, "-m", "benchmarks.outages", "--inside", *sys.argv[1:]]))
    logging.disable(logging.WARNING)
    with TemporaryDirectory() as folder:
        sys.exit("\n".join(asyncio.run(_trial(Path(folder), options.loss))) or None)


if __name__ == "__main__":
    main()
