"""A motorway is closed during a replay. The forecast is set beside conservation and kinematic wave theory."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from adhocsim.running.connections import in_memory
from adhocsim.running.fleet import Fleet
from adhocsim.running.jobs import backtest_scenario
from adhocsim.running.runner import settle
from adhocsim.scenario.plan import make_plan
from clients.feeds.real_world import RealWorld
from sim_core.engines.base import Floats
from sim_core.network import Link, Network
from stm_server.protocol import calls

_REPLAYED_S = 1800
Forecast = dict[str, Floats]


class Closure(NamedTuple):
    network: Network
    interval_s: float
    before: Forecast
    after: Forecast
    """Each variable over the horizon, as forecast just before the closure was posted, and just after."""

    def queue_km(self, links: list[Link]) -> Floats:
        """The mean length of the standing queue on these links in each interval, by how full they are."""
        lengths_km: Floats = np.sum([link.length_m / 1000 * self._filled(link) for link in links], axis=0)
        return lengths_km

    def _filled(self, link: Link) -> Floats:
        free = self.before[f"flow:{link.id}"] / link.speed_kmh
        return np.clip((self.after[f"density:{link.id}"] - free) / (_jam_density(link) - free), 0, 1)

    def theory_km(self, links: list[Link]) -> Floats:
        """The same for a shock that runs through the links, nearest first, at flow over the rise in density."""
        seconds, reached_km = np.arange(len(self.after[f"flow:{links[0].id}"]) * int(self.interval_s)), [0.0]
        ends_km = np.cumsum([link.length_m / 1000 for link in links])
        for second in seconds:
            link = links[min(int(np.searchsorted(ends_km, reached_km[-1])), len(links) - 1)]
            flow_vph = self.before[f"flow:{link.id}"][int(second // self.interval_s)]
            wave_kmh = flow_vph / (_jam_density(link) - flow_vph / link.speed_kmh)
            reached_km.append(min(reached_km[-1] + wave_kmh / 3600, ends_km[-1]))
        means: Floats = np.reshape(reached_km[1:], (-1, int(self.interval_s))).mean(axis=1)
        return means


def _jam_density(link: Link) -> float:
    return link.storage / link.length_m * 1000


async def close_link(
    folder: Path, link: str, time_s: float, overrides: Mapping[str, Any] | None = None, *, forecaster: bool = True
) -> Closure:
    """Replay the half hour before `time_s`, and then post an open-ended closure."""
    scenario = backtest_scenario(folder, overrides)
    plan = make_plan(scenario)
    watch = [f"{quantity}:{name}" for name in plan.network.link for quantity in ("flow", "speed", "density")]
    async with in_memory() as connect, Fleet(plan.document, connect, threaded=False, forecaster=forecaster) as fleet:
        user = connect("user")

        async def forecast() -> Forecast:
            await settle(user)
            rows = (await user.send(calls.GetForecast())).items
            return {name: np.array([row.value for row in rows if row.variable == name], float) for name in watch}

        await user.send(plan.configure.model_copy(update={"watch": watch}))
        await user.send(calls.SetClock(now=time_s - _REPLAYED_S))
        real_world = RealWorld(plan.reality(), user, threaded=False)
        await real_world.resume()
        await fleet.update(real_world.now)
        while real_world.now < time_s:
            await settle(user)
            await real_world.tick()
        before = await forecast()
        await user.send(calls.Measure(items=[calls.Report(variable=f"capacity:{link}", value=0, start=time_s)]))
        return Closure(plan.document.network, plan.interval, before, await forecast())
