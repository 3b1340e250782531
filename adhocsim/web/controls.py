"""The routes for controls: signal plans, meters, speed limits, closures and diversions."""

from collections.abc import Sequence
from typing import Annotated

from fastapi import APIRouter, Body, Request

from adhocsim.web.networks import Networks
from clients.traffic.posted_controls import FAMILY, IGNORES, as_control, as_report
from sim_core.controller import FIELDS, check_control, ignored
from sim_core.errors import InputError
from sim_core.network import Network
from sim_core.network.controls import Control
from stm_server.http.routes import Key, World
from stm_server.hub import Hub
from stm_server.protocol import calls, replies
from stm_server.protocol.base import Message
from stm_server.protocol.errors import InvalidError, LimitError

_MOST_CONTROLS = 2_000
"""That have been posted and have not ended. Every client reads them all."""
_EXAMPLE = {"kind": "speed_limit", "link": "eb8", "speed_kmh": 60, "start": 0, "end": 600}


class Posted(replies.Measured):
    notes: list[str]
    """Which simulators do not carry the control out."""


class PostedControl(Message):
    id: int
    """Of its measurement."""
    control: Control


class PostedControls(Message):
    items: list[PostedControl]
    """Of two of one kind in one place, the later holds."""


def routes(hub: Hub, networks: Networks) -> APIRouter:
    router = APIRouter()

    @router.post("/controls")
    async def post_control(
        world: World, control: Annotated[Control, Body(examples=[_EXAMPLE])], request: Request, key: Key = None
    ) -> Posted:
        """Run the network differently, by default from now. It becomes a measurement; deleting that takes it back."""
        network, state = await networks.need(world), await hub.call(world, calls.GetWorld())
        if len(await posted(hub, world, network)) >= _MOST_CONTROLS:
            raise LimitError(f"a world holds at most {_MOST_CONTROLS} controls; take some back, or give them an end")
        call = calls.Measure(items=[control_report(control, network, state)])
        reply = await hub.call(world, call, key and f"control {key}", request.state.caller)
        return Posted(**dict(reply), notes=unheeded(hub, world, [control]))

    @router.get("/controls")
    async def get_controls(world: World) -> PostedControls:
        """List the posted controls, but for those that ended before the committed time."""
        return PostedControls(items=await posted(hub, world, await networks.need(world)))

    return router


def control_report(control: Control, network: Network, state: replies.WorldState, place: float = 0.0) -> calls.Report:
    """The measurement that stands for a control. `place`, under 1, orders those that are posted together."""
    if control.start is None:
        if control.end is not None and control.end <= state.now:
            raise InvalidError(f"end ({control.end:g}) must be after start, which is now ({state.now:g})")
        control = control.model_copy(update={"start": state.now})
    try:
        check_control(control, network)
        return as_report(control, state.last_event + place, state.interval)
    except InputError as error:
        raise InvalidError(str(error)) from None


async def posted(hub: Hub, world: str, network: Network) -> list[PostedControl]:
    items = (await hub.call(world, calls.GetMeasurements(prefix=FAMILY))).items
    return [
        PostedControl(id=item.id, control=control)
        for item in sorted(items, key=lambda item: item.value or 0)
        if (control := as_control(item.variable, network))
    ]


def unheeded(hub: Hub, world: str, controls: Sequence[Control]) -> list[str]:
    """A sentence for each kind of these controls that some simulators of the world do not carry out."""
    groups: dict[tuple[str, ...], list[str]] = {}
    for name, process in sorted(hub.world(world).processes.items()):
        if any(variable.startswith("density:") for variable in process.writes):
            reads = FAMILY in process.reads
            obeys: tuple[str, ...] = tuple(
                field for field in FIELDS.values() if reads and IGNORES + field not in process.writes
            )
            groups.setdefault(obeys if reads else ("nothing",), []).append(name)
    notes = []
    for obeys, names in groups.items():
        who = names[0] if len(names) == 1 else f"Each of {len(names)} clients, {names[0]} to {names[-1]},"
        if obeys == ("nothing",):
            notes += [f"{who} reads no controls."] if controls else []
        else:
            notes += ignored((control.kind for control in controls), obeys, who)
    return notes
