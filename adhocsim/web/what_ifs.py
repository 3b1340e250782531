"""The routes for what-ifs: asking, ranking and applying them."""

from collections.abc import Sequence
from typing import Annotated, Any

from fastapi import APIRouter, Path, Query, Request
from pydantic import ConfigDict, Discriminator, Field, Tag, ValidationError, field_validator

from adhocsim.web.controls import Posted, control_report, unheeded
from adhocsim.web.differences import WhatIf, describe, route_difference
from adhocsim.web.incidents import Incident
from adhocsim.web.networks import LONGEST_ROUTE, Networks, find_route
from clients.traffic.posted_controls import FAMILY, as_control
from sim_core.network import Network
from sim_core.network.controls import Control
from stm_server.http.routes import Key, World
from stm_server.hub import Hub
from stm_server.protocol import branches, calls, replies
from stm_server.protocol.base import Message, Name, Serial
from stm_server.protocol.errors import InvalidError

_SETTLE_S = 1.0
"""A what-if waits this long for a cascade to end, so that it starts from the forecast that people will see."""
_LINK_QUANTITIES = ("flow", "speed", "density", "capacity")

Id = Annotated[Serial, Path(examples=[1])]


def _kind_of(change: Any) -> str:
    fields = change if isinstance(change, dict) else getattr(change, "__dict__", {})
    return "control" if "kind" in fields else "measurement" if "variable" in fields else "incident"


Change = Annotated[
    Annotated[Incident, Tag("incident")]
    | Annotated[calls.Report, Tag("measurement")]
    | Annotated[Control, Tag("control")],
    Discriminator(_kind_of),
]


class Question(Message):
    """What would happen if these were posted now?"""

    model_config = ConfigDict(json_schema_extra={"examples": [{"changes": [{"link": "eb8", "lanes_closed": 1}]}]})
    changes: Annotated[list[Change], Field(max_length=branches.MAX_CHANGES)]
    """Each is a body for /incidents, /measurements or /controls."""
    title: Annotated[str, Field(max_length=200)] = ""
    routes: Annotated[
        list[Annotated[list[Name], Field(min_length=1, max_length=LONGEST_ROUTE)]], Field(max_length=20)
    ] = []
    """Lists of links whose travel times to compare."""

    @field_validator("changes", mode="before")
    @classmethod
    def _unpack(cls, changes: Any) -> Any:
        """A body for /measurements may itself be several."""
        if not isinstance(changes, list) or len(changes) > branches.MAX_CHANGES:
            return changes
        bodies = (body["items"] if isinstance(body, dict) and body.keys() == {"items"} else body for body in changes)
        return [change for body in bodies for change in (body if isinstance(body, list) else [body])]


class Ranking(Message):
    items: list[WhatIf]
    """The least delay first, and those without an answer last. They leave out links, routes and variables."""


def routes(hub: Hub, networks: Networks) -> APIRouter:
    router = APIRouter()

    async def answer(world: str, branch: branches.Branch, *, in_full: bool) -> WhatIf:
        network, question = await networks.of(world), _question(branch)
        controls = [c for item in branch.changes if network and (c := as_control(item.variable, network))]
        notes = [*branch.notes, *unheeded(hub, world, controls)]
        what_if = describe(branch, network, question.title, notes, in_full=in_full)
        for route in question.routes if in_full and network and branch.state == "done" else ():
            assert network
            names = [f"speed:{link}" for link in route]
            usual = calls.GetTable(variables=names, start=branch.start, step=branch.step, steps=branch.steps)
            speeds = (await hub.call(world, usual)).values
            what_if.routes.append(route_difference(find_route(network, route), branch, speeds))
        return what_if

    @router.post("/what-ifs")
    async def ask(world: World, question: Question, request: Request, key: Key = None) -> WhatIf:
        """Have the simulators work out what difference some changes would make. The live world is left as it is."""
        network = await networks.of(world)
        for place, route in enumerate(question.routes):
            find_route(await networks.need(world), route, f"routes.{place}")
        state = await hub.call(world, calls.GetWorld(settle=_SETTLE_S))
        reports = _reports(question.changes, network, state)
        call = branches.OpenBranch(changes=reports, request=question.model_dump(mode="json"))
        return await answer(world, await hub.call(world, call, key, request.state.caller), in_full=False)

    @router.get("/what-ifs")
    async def rank(
        world: World,
        id: Annotated[list[Serial] | None, Query(max_length=100, description="By default, all that are kept.")] = None,
    ) -> Ranking:
        """Rank what-ifs by the delay that they add."""
        numbers = dict.fromkeys(id or hub.branches(world).kept(hub.world(world)))
        found = [await hub.call(world, branches.GetBranch(id=number, variables=False)) for number in numbers]
        items = [await answer(world, branch, in_full=False) for branch in found]
        return Ranking(items=sorted(items, key=lambda x: (not x.delay_veh_h, x.delay_veh_h and x.delay_veh_h.change)))

    @router.get("/what-ifs/{id}")
    async def get_what_if(
        world: World,
        id: Id,
        wait: Annotated[float, Query(ge=0, le=60, description="Seconds to wait for it to finish.")] = 0,
    ) -> WhatIf:
        """Get the difference from doing nothing, from now to the horizon."""
        return await answer(world, await hub.call(world, branches.GetBranch(id=id, timeout=wait)), in_full=True)

    @router.post("/what-ifs/{id}/apply")
    async def apply(world: World, id: Id, request: Request, key: Key = None) -> Posted:
        """Post its changes to the live world, all or none. Those that name no start begin now."""
        network, branch = await networks.of(world), await hub.call(world, branches.GetBranch(id=id, variables=False))
        reports = _reports(_question(branch).changes, network, await hub.call(world, calls.GetWorld()))
        reply = await hub.call(world, calls.Measure(items=reports), key and f"what-if {key}", request.state.caller)
        controls = [c for item in reports if network and (c := as_control(item.variable, network))]
        return Posted(**dict(reply), notes=unheeded(hub, world, controls))

    @router.delete("/what-ifs/{id}", status_code=204)
    async def delete(world: World, id: Id) -> None:
        """Give a what-if up."""
        await hub.call(world, branches.CloseBranch(id=id))

    return router


def _question(branch: branches.Branch) -> Question:
    """A branch that was opened without one still has its measurements."""
    try:
        return Question.model_validate(branch.request)
    except ValidationError:
        return Question(changes=list(branch.changes))


def _reports(changes: Sequence[Change], network: Network | None, state: replies.WorldState) -> list[calls.Report]:
    reports = []
    for place, change in enumerate(changes):
        try:
            reports.append(_report(change, network, state, place / len(changes)))
        except InvalidError as error:
            raise InvalidError(f"changes.{place}: {error}") from None
        except ValidationError as error:
            raise InvalidError(f"changes.{place}: {error.errors()[0]['msg'].removeprefix('Value error, ')}") from None
    return reports


def _report(change: Change, network: Network | None, state: replies.WorldState, place: float) -> calls.Report:
    if isinstance(change, calls.Report):
        quantity, _, link = change.variable.partition(":")
        if network and quantity in _LINK_QUANTITIES and link not in network.link:
            raise InvalidError(f"variable: the network has no link {link!r}")
        if network and quantity in _LINK_QUANTITIES and (change.value or 0) < 0:
            raise InvalidError(f"value: a {quantity} is not negative")
        if network and change.variable.startswith(FAMILY) and not as_control(change.variable, network):
            raise InvalidError("variable: it names no control that fits the network")
        return change
    if network is None:
        raise InvalidError(f"world {state.name!r} has no road network, so a change needs a variable")
    return change.report(network) if isinstance(change, Incident) else control_report(change, network, state, place)
