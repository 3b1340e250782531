"""Clients that move, come and go, and leave gaps."""

from statistics import fmean

import pytest

from adhocsim.running.connections import in_memory
from adhocsim.running.fleet import Fleet
from adhocsim.running.runner import settle
from adhocsim.scenario.loading import load_scenario
from adhocsim.scenario.plan import make_plan
from benchmarks import measures
from stm_server.protocol import calls
from tests.scenarios.runs import runs


async def test_a_fleet_that_moves_and_is_half_replaced_is_nearly_as_good_as_a_fixed_one():
    errors = [
        fmean(measures.flow_error(record, ["eb5", "eb10"]) for record in await runs(name, seeds=1, duration=2400))
        for name in ("mobile", "influx")
    ]
    assert errors[0] <= 1.15 * errors[1]


async def test_a_gap_falls_back_to_the_outlook_and_a_late_client_starts_from_the_jam():
    everything = [f"x{k}" for k in range(1, 11)]
    fleet = [{"nodes": everything, "leaves": 1260}, {"nodes": everything, "joins": 1200, "leaves": 1320}]
    plan = make_plan(load_scenario("incident", {"fleet": fleet, "engine": "queue"}))
    async with in_memory() as connect, Fleet(plan.document, connect, threaded=False) as clients:
        user = connect("user")
        await user.send(plan.configure)
        await user.send(calls.Measure(items=[calls.Report(variable="capacity:eb8", value=1200, start=0)]))

        async def at(now, variable):
            await user.send(calls.SetClock(now=now))
            await clients.update(now)
            await settle(user)
            return await user.send(calls.GetValue(variable=variable, time=1260))

        await at(0, "density:eb6")
        jam = await at(1140, "density:eb6")
        await at(1200, "density:eb6")
        inherited = await at(1260, "density:eb6")
        assert jam.value > 100
        assert inherited.value == pytest.approx(jam.value, rel=0.15)
        gap = await at(1320, "flow:eb9")
        assert (gap.value, gap.source) == (2400, "outlook")


def test_a_moving_client_keeps_the_vehicles_of_the_links_that_it_still_covers():
    document = make_plan(load_scenario("mobile")).document
    model = document.model("client-01", document.clients["client-01"])
    defaults = {name: item.default for name, item in model.initial.items() if item.default is not None}
    model.begin(0, 60, defaults)
    vehicles = model.states.vehicles * float("nan")
    vehicles[model.area.index["eb1"]] = 60
    model.populate(vehicles, vehicles * 0)
    successor = model.successor(60)
    successor.begin(60, 120, {name: 0.0 for name, item in successor.initial.items() if item.default is not None})
    assert successor.area.nodes != model.area.nodes
    successor.advance(60, 61, {name: i.default for name, i in successor.inputs.items() if i.default is not None})
    assert successor.states.vehicles[successor.area.index["eb1"]] == pytest.approx(60, abs=3)


def test_a_client_that_joins_behind_signals_loses_no_platoon():
    """The memory's densities are means over an interval, and the vehicles at its start are not."""
    plan = make_plan(load_scenario("steady", {"replications": 64}))
    usual = {name: prior.usual.values[0] for name, prior in plan.configure.priors.items() if prior.usual}

    def first_minutes(name, densities):
        model = plan.document.model(name, plan.document.clients[name])

        def read(declared, known):
            return {
                key: known[i.variable]
                for key, i in declared.items()
                if i.variable in known and i.view != "measured" and not i.spread
            }

        model.begin(0, 60, read(model.initial, usual | densities))
        for start in range(0, 360, 60):
            model.advance(start, start + 60, read(model.inputs, usual))
            yield {variable: value for variable, (value, _) in model.observe().items()}

    first = list(first_minutes("client-01", {}))
    second = first_minutes("client-02", {name: value for name, value in first[0].items() if "density" in name})
    # Each mean counts 41 vehicles in 64 replications, so their ratio has a standard deviation of 2.8%.
    assert fmean(minute["flow:eb5"] for minute in second) == pytest.approx(
        fmean(m["flow:eb5"] for m in first), rel=0.085
    )
