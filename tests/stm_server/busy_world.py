"""Seeded calls that between them reach every part of a world's state."""

import random

from stm_server.protocol import calls
from stm_server.protocol.errors import StmError
from stm_server.protocol.settings import Prior, Profile, Rule, Term, Trend

VARIABLES = ["flow:a", "flow:b", "flow:c", "speed:a", '=odd "name"/é']
PROCESSES = ["p0", "p1", "p2", "p3"]


def configure(**changes):
    trend = Trend(step=60, terms=[Term(variable="flow:a", smoothing=0.5)], weights=[[[0.5, 1]], [[0.25, 1]]])
    priors = {
        "flow:a": Prior(usual=Profile(starts=[0, 600], values=[200, 400]), sensor="loop-a", maximum=3000),
        "flow:b": Prior(usual=Profile(starts=[0], values=[300]), trend=trend),
        "speed:a": Prior(sensor="radar", suspect="it was knocked over"),
    }
    settings = {"horizon": 180, "max_lateness": 120, "watch": ["flow:c"], "document": {"links": ["a", 1.5, None]}}
    return calls.Configure(rules={"flow:*": Rule(minimum=0)}, priors=priors, **settings | changes)


def next_call(draw: random.Random, world):
    """Mostly valid in this world, but stale and unknown things turn up too."""
    name, variable = draw.choice(PROCESSES), draw.choice(VARIABLES)
    process = world.processes.get(name)
    if process is None:
        return calls.Join(name=name)
    who = {"process": name, "epoch": max(process.epoch - (draw.random() < 0.05), 0)}
    start, value = world.now // 60 * 60 + 60 * draw.randrange(-1, 3), draw.uniform(0, 600)
    span = who | {"serial": process.serial + 1, "start": start, "step": 60, "steps": 3}
    inputs = {
        v: calls.Input(variable=v, default=draw.choice([None, 100]), logged=draw.random() < 0.8)
        for v in draw.sample(VARIABLES, 2)
    }
    series = {v: [draw.uniform(0, 600) for _ in range(3)] for v in draw.sample(VARIABLES, 2)}
    counts = [
        calls.Report(variable=v, count=draw.randrange(12), start=start - 60, end=start, revision=draw.randrange(2))
        for v in VARIABLES[:2]
    ]
    weighted = [
        (6, calls.ReadSeries(**span, inputs=inputs)),
        (6, calls.WriteSeries(**span, values=series, spreads=series, replications=1000)),
        (1, calls.PublishOutlooks(**span, values=series, lows=series, highs=series, revision=world.revision)),
        (3, calls.Write(**who, variable=variable, value=value, start=start, end=start + 60, weight=2)),
        (2, calls.Read(**who, variable=variable, time=start + 7)),
        (1, calls.AntiWrite(id=draw.randint(0, world.last_write))),
        (4, calls.Measure(items=counts)),
        (1, calls.Measure(items=[calls.Report(variable="speed:a", value=value)])),
        (1, calls.Retract(id=draw.randint(0, world.last_measurement))),
        (4, calls.SetClock(now=world.now + draw.choice([20, 60]), speed=draw.choice([None, 2]))),
        (0.5, calls.Release(process=name)),
        (0.3, calls.Leave(process=name)),
        (0.2, calls.Configure(composite=draw.choice(["mean", "median", "sample"]))),
        (0.2, calls.Configure(cancellation=draw.choice(["eager", "settled"]))),
    ]
    return draw.choices([call for _, call in weighted], [weight for weight, _ in weighted])[0]


async def outcome(hub, call, key=None, caller=None, world="default"):
    try:
        return await hub.call(world, call, key, caller)
    except StmError as error:
        return type(error), error.body()


async def drive(hubs, seed, count):
    """Make the same calls on each hub, and insist on the same outcomes."""
    draw = random.Random(seed)
    for _ in range(count):
        call = next_call(draw, hubs[0].world("default"))
        key = str(draw.randrange(20)) if draw.random() < 0.1 else None
        caller = "intruder" if draw.random() < 0.02 and not isinstance(call, calls.Join) else "fleet"
        first, *others = [await outcome(hub, call, key, caller) for hub in hubs]
        assert all(other == first for other in others), call


async def everything_visible(hub):
    queries = [
        calls.GetWorld(),
        calls.GetDocument(),
        calls.GetProcesses(variables=True),
        calls.GetMeasurements(),
        calls.GetSensors(),
        calls.GetRollbacks(),
        calls.GetForecast(),
        calls.GetScores(),
        *(calls.GetDetail(variable=variable) for variable in VARIABLES),
    ]
    return [await hub.call("default", query) for query in queries] + list(hub.world("default").events)
