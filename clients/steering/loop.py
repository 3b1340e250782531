"""The closed loop: after a change is detected, try responses as what-ifs, and recommend or apply the best."""

import asyncio
import logging
import math
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from clients.steering.options import SteeringOptions
from clients.steering.recommendation import Recommendation
from clients.steering.responses import Device, RampMeter, Response, Signals
from clients.traffic.costs import DELAY
from clients.traffic.posted_controls import FAMILY, as_report, in_order
from clients.transport import Transport, insist
from sim_core.flows import Flows
from sim_core.network import Network
from sim_core.network.controls import Control
from stm_server.protocol import branches, calls
from stm_server.protocol.errors import LimitError, NotFoundError
from stm_server.protocol.replies import WorldState

_log = logging.getLogger(__name__)

_ALERT_S = 900.0
"""For this long after a detection it keeps looking, since the forecast is still learning how large the change is."""
_REVIEW_S = 120.0
_AHEAD_S = 900.0
"""A response is sized for the demand of this long, and for working the present queues off within it."""
_GLANCE_S = 0.25


class Steering:
    """It knows the world only through the memory, as any client does."""

    def __init__(self, network: Network, options: SteeringOptions, transport: Transport) -> None:
        options.check(network)
        self._network, self._options, self._transport = network, options, transport
        self._flows = Flows(network.links, network.turns)
        self._devices: list[Device] = [Signals(network, options.signals)]
        self._devices += [RampMeter(network, link) for link in options.meters]
        self._posted: dict[str, list[tuple[int, calls.Report, Control]]] = {}
        """By device, its own controls that are in force, with their measurements."""
        self._due_at: dict[str, float] = {}
        self._detected_at = -math.inf
        self._last_rollback = 0

    async def run(self, tell: Callable[[Recommendation], None]) -> None:
        """Keep to the world's clock until cancelled."""
        while True:
            try:
                for recommendation in await self.review():
                    tell(recommendation)
            except (LimitError, NotFoundError) as error:
                _log.warning("steering skips a review: %s", error)
            await asyncio.sleep(_GLANCE_S)

    async def review(self) -> list[Recommendation]:
        """Look for better ways to run the network, if it is time to."""
        world = await insist(self._transport, calls.GetWorld(), also=(NotFoundError,))
        for rollback in (await insist(self._transport, calls.GetRollbacks(after=self._last_rollback))).items:
            self._last_rollback = rollback.id
            if rollback.cause == "sensor" and not rollback.variable.startswith(FAMILY):
                self._detected_at = rollback.at
        alert = world.now - self._detected_at <= _ALERT_S
        found = []
        for device in self._devices:
            if world.now >= self._due_at.get(device.name, -math.inf) and (alert or device.name in self._posted):
                choice = await self._choose(device)
                found += [choice] if choice else []
                steered = choice or device.name in self._posted
                self._due_at[device.name] = world.now + max(self._options.hold if steered else 0, _REVIEW_S)
        return found

    async def _choose(self, device: Device) -> Recommendation | None:
        """A new response must clearly gain. Going back to usual need only not lose, or a control would never end."""
        world = await insist(self._transport, calls.GetWorld(settle=5))
        posted = (await insist(self._transport, calls.GetMeasurements(prefix=FAMILY))).items
        controls = (*self._network.controls, *in_order(((x.variable, x.value) for x in posted), self._network))
        holding = [control for control in controls if control.span[0] <= world.now < control.span[1]]
        responses = device.responses(await self._demand_vph(world), holding, world.now)
        release = device.release(holding, world.now) if device.name in self._posted else None
        tried = await self._try([*responses, *filter(None, [release])], world)
        least = self._options.least_gain_veh_h
        good = [
            (total.change - (response is release) * least / 2, number)
            for number, (response, total) in tried.items()
            if (total.change < least / 2 if response is release else total.change < -least and (total.high or -1) < 0)
        ]
        best = min(good)[1] if good else None
        for number in tried.keys() - {best}:
            with suppress(NotFoundError):
                await insist(self._transport, branches.CloseBranch(id=number))
        if best is None:
            return None
        response, total = tried[best]
        if self._options.apply:
            await self._apply(device, response, world, ends=response is release)
        applied = self._options.apply
        return Recommendation(time=world.now, **response._asdict(), delay_veh_h=total, applied=applied)

    async def _demand_vph(self, world: WorldState) -> dict[str, float]:
        """What would use each link if nothing held it up. Behind a queue, the forecast flow is less than that."""

        async def forecast(quantity: str, seconds: float) -> list[float]:
            names = [f"{quantity}:{link}" for link in self._network.link]
            table = await insist(self._transport, calls.GetTable(variables=names, start=world.now, step=seconds))
            return [table.values[name][0] or 0.0 for name in names]

        flow_vph, queue = np.array([await forecast("flow", _AHEAD_S), await forecast("queue", _REVIEW_S)])
        unhindered_vph = self._flows.steady(flow_vph * ~self._flows.fed + queue * 3600 / _AHEAD_S)
        return dict(zip(self._network.link, np.maximum(flow_vph, unhindered_vph).tolist(), strict=True))

    async def _try(
        self, responses: Sequence[Response], world: WorldState
    ) -> dict[int, tuple[Response, branches.Total]]:
        """By the id of its what-if, each response with its change in delay."""
        opened = {}
        for response in responses:
            changes = [control.model_dump(mode="json", exclude_none=True) for control in response.controls]
            request = {"title": f"Steering: {response.title}", "changes": changes}
            call = branches.OpenBranch(changes=_reports(response.controls, world), request=request)
            opened[(await insist(self._transport, call)).id] = response
        tried = {}
        for number, response in opened.items():
            if total := await self._await_delay(number, response):
                tried[number] = response, total
        return tried

    async def _await_delay(self, number: int, response: Response) -> branches.Total | None:
        call = branches.GetBranch(id=number, timeout=20, variables=False)
        try:
            while (branch := await insist(self._transport, call)).state == "running":
                pass
            cause = " ".join(branch.notes)
        except NotFoundError as error:
            cause = str(error)
        else:
            if DELAY in branch.totals:
                return branch.totals[DELAY]
        _log.warning("steering cannot judge whether to %s: %s", response.title, cause)
        return None

    async def _apply(self, device: Device, response: Response, world: WorldState, *, ends: bool) -> None:
        """Post the response, and give an end to the controls that it replaces. With `ends`, do only the latter."""
        old, new = self._posted.pop(device.name, []), () if ends else response.controls
        handover = {_place(control): control.span[0] for control in response.controls}
        ended = [
            as_report(control.model_copy(update={"end": end}), report.value or 0.0, world.interval)
            for _, report, control in old
            if (end := handover.get(_place(control), world.now)) > control.span[0]
        ]
        reports = _reports(new, world)
        ids = (await insist(self._transport, calls.Measure(items=[*reports, *ended]))).ids
        for number, *_ in old:
            await insist(self._transport, calls.Retract(id=number))
        if new:
            self._posted[device.name] = list(zip(ids, reports, new, strict=False))


def _reports(controls: Sequence[Control], world: WorldState) -> list[calls.Report]:
    return [as_report(control, world.last_event, world.interval) for control in controls]


def _place(control: Control) -> str:
    return control.node if control.kind == "plan" else control.link
