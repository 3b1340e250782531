"""What a fleet of processes relies on: arrays, its writers' noise, its start, its names, and being told of trouble."""

import asyncio
import math

import numpy as np
import pytest
from pydantic import ValidationError

import adhocsim
from stm_server.hosting import host
from stm_server.hub import Hub
from stm_server.protocol import calls, replies
from stm_server.protocol.base import SERIAL_LEAP
from stm_server.protocol.errors import DuplicateError
from stm_server.protocol.settings import Rule
from tests.stm_server.memory_rig import Rig

SPAN = {"process": "p", "epoch": 0, "serial": 1, "start": 0, "step": 60, "steps": 2}


def over_the_wire(message):
    return type(message).model_validate_json(message.model_dump_json(exclude_unset=True))


def test_arrays_carry_what_lists_do():
    rig, table = Rig(), np.array([[[1.5, 2], [3, 4]], [[0.25, 0], [5, 6]]])
    write = calls.WriteSeries(**rig._series("w", 0, 2), variables=["a", "b"], table=table, values={"c": [7, 8]})
    rig.call(over_the_wire(write))
    groups = [
        calls.Inputs(variables=["b", "c", "unknown"], defaults=[0, 0, 9]),
        calls.Inputs(variables=["a", "unknown"], spread=True),
    ]
    reply = over_the_wire(rig.call(over_the_wire(calls.ReadSeries(**rig._series("r", 0, 3), groups=groups))))
    expected = [[3, 4, 0], [7, 8, 0], [9, 9, 9], [0.25, 0, math.nan], [math.nan] * 3]
    np.testing.assert_array_equal(reply.table, expected)
    assert [r.variable for r in rig.measure("unknown", 99, start=0).rollbacks] == ["unknown"]
    assert "table" not in replies.Series(values={}).model_dump_json(), "released clients refuse unknown fields"


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (None, "must have the shape"),
        (np.zeros((2, 1, 3)), r"must have the shape \[2, 1, 2\]"),
        (np.array([[[0, math.nan]], [[0, 0]]]), "'a' has a negative spread, or a number"),
        (np.array([[[0, 0]], [[0, -1]]]), "'a' has a negative spread"),
        ({"shape": [2, 1, 2], "base64": "AAAA"}, "3 bytes are not 8 for each"),
        ({"shape": [0, 10**30], "base64": ""}, "table"),
        ({"shape": [2, 1, 2], "base64": "é"}, "ASCII"),
        ([1, 2], "an array has a `shape`"),
    ],
)
def test_a_bad_array_is_refused_with_its_cause(table, message):
    with pytest.raises(ValidationError, match=message):
        calls.WriteSeries(**SPAN, variables=["a"], table=table)


@pytest.mark.parametrize(
    ("window", "replications", "change", "rolled_back"),
    [
        (0, None, 60, True),
        (0, 4, 190, False),  # Two standard errors are 2 * 200 / sqrt(4).
        (0, 4, 210, True),
        (240, 4, 90, False),  # Over four reads, half of that.
        (240, 4, 110, True),
    ],
)
def test_a_change_within_the_writers_own_noise_rolls_nobody_back(window, replications, change, rolled_back):
    rig = Rig(rules={"x": Rule(window=window)})
    rig.read_series("r", "x", steps=8, default=1000)
    series = {"values": {"x": [1000 + change] * 8}, "spreads": {"x": [200] * 8}}
    outcome = rig.call(calls.WriteSeries(**rig._series("w", 0, 8), **series, replications=replications))
    assert bool(outcome.rollbacks) == rolled_back


@pytest.mark.parametrize(("start", "rolled_back"), [(0, True), (60, False)])
def test_only_the_writers_of_an_interval_lessen_its_noise(start, rolled_back):
    rig = Rig()
    rig.read_series("r", "x", steps=1, default=1000)
    series = {"values": {"x": [1190]}, "spreads": {"x": [200]}, "replications": 4}
    outcomes = [
        rig.call(calls.WriteSeries(**rig._series(name, at, 1), **series)) for name, at in (("a", start), ("b", 0))
    ]
    assert [bool(outcome.rollbacks) for outcome in outcomes] == [False, rolled_back]


def test_a_successor_starts_past_the_serials_of_one_that_crashed_before_its_first_call():
    rig = Rig()
    first, again, second = (rig.call(calls.Join(name="p", instance=instance)).serial for instance in "aab")
    assert first == again == second - SERIAL_LEAP


@pytest.mark.parametrize(
    ("last_word", "rolled_back"),
    [
        (lambda rig: rig.publish("second", "x", [20]), []),
        (lambda rig: rig.publish("second", "x", [180]), ["r"]),
        (lambda rig: rig.call(calls.Leave(process="second")), ["r"]),
        (lambda rig: rig.call(calls.Release(process="second")), ["r"]),
    ],
)
def test_readers_are_judged_against_first_series_once_no_newcomer_is_awaited(last_word, rolled_back):
    rig = Rig()
    for name in ("first", "second"):
        rig.call(calls.Join(name=name, awaited=True))
    rig.read_series("r", "x", steps=1, default=100)
    assert rig.publish("first", "x", [180]).rollbacks == []
    assert [rollback.process for rollback in last_word(rig).rollbacks] == rolled_back


async def test_a_duplicate_is_refused_by_name_and_a_restart_is_let_in(monkeypatch):
    hub, poll = Hub(), calls.Wait(process="p", epoch=0, timeout=60)

    async def live():
        while True:
            await hub.call("default", poll)

    await hub.call("default", calls.Join(name="p", instance="first"))
    first = asyncio.create_task(live())
    with pytest.raises(DuplicateError, match="named 'p' is already running"):
        await hub.call("default", calls.Join(name="p", instance="second"))
    await hub.call("default", calls.Join(name="p", instance="first"))
    first.cancel()

    monkeypatch.setattr(host, "_CHALLENGE_S", 0.01)
    left_open = asyncio.create_task(hub.call("default", poll))
    claims = [hub.call("default", calls.Join(name="p", instance=name)) for name in ("third", "fourth")]
    _, *outcomes = await asyncio.gather(left_open, *claims, return_exceptions=True)
    assert {type(outcome) for outcome in outcomes} == {replies.Joined, DuplicateError}


@pytest.mark.parametrize(
    ("settings", "was", "became", "warned"),
    [
        ({}, 1, 2, True),
        ({}, 1, 1.01, False),
        ({}, 300, 340, False),
        ({"threshold": 5}, 1, 2, False),
        ({"rules": {"x": Rule(relative=0.1)}}, 1, 2, False),
    ],
)
async def test_a_variable_that_is_too_small_for_the_default_threshold_is_named(caplog, settings, was, became, warned):
    hub = Hub()
    for call in (
        calls.Configure(**settings),
        calls.Join(name="p"),
        calls.ReadSeries(**SPAN, inputs={"x": calls.Input(variable="x", default=was)}),
        calls.Measure(items=[calls.Report(variable="x", value=became)]),
    ):
        await hub.call("default", call)
    found = (await hub.call("default", calls.GetWarnings())).items
    assert [(item.kind, item.processes, item.variables) for item in found] == [("threshold", ["p"], ["x"])] * warned
    assert ("p read x as 1, which is now 2, and is not rolled back: the threshold is 50" in caplog.text) == warned


def test_a_cycle_that_cannot_converge_is_named():
    rig = Rig(horizon=60)
    for _ in range(30):
        for name, source, target, offset, sign in (("a", "x", "y", 0, 1), ("b", "y", "x", 1000, -1)):
            if name not in rig.world.processes or not rig.world.processes[name].ahead_to:
                (read,) = rig.read_series(name, source, steps=1, default=0) or [0]
                rig.publish(name, target, [offset + sign * read])
    (warning,) = rig.call(calls.GetWarnings()).items
    assert (warning.kind, sorted(warning.processes), sorted(warning.variables)) == ("cycle", ["a", "b"], ["x", "y"])
    assert rig.world.at_rest and not rig.world.settled


class Piece(adhocsim.Model):
    """Of a rod. Neighbours read each other, so every pair is a cycle."""

    def __init__(self, number, pieces):
        self.name, self.heat = f"heat:{number}", 0.0
        self.inputs = {f"heat:{other}": 0.0 for other in (number - 1, number + 1) if other <= pieces}

    def advance(self, start, end, inputs):
        self.heat += 0.3 * sum(other - self.heat for other in inputs.values())

    def observe(self):
        return {self.name: self.heat}

    def snapshot(self):
        return self.heat

    def restore(self, snapshot):
        self.heat = snapshot


def test_a_heated_rod_settles_at_the_solution_of_its_equations():
    pieces, heat = 12, np.zeros(12)  # The length at which the errors add up most.
    neighbours = np.eye(pieces, k=1) + np.eye(pieces, k=-1)
    kept, hot = 1 - 0.3 * np.r_[[2] * (pieces - 1), 1], 100 * np.eye(pieces)[0]
    for _ in range(30):
        heat = np.linalg.solve(np.eye(pieces) - 0.3 * neighbours, kept * heat + 0.3 * hot)
    rod = {f"piece-{number}": Piece(number, pieces) for number in range(1, pieces + 1)}
    with adhocsim.Sandbox(rod, threshold=0.01, interval=60, horizon=1800) as world:
        world.measure("heat:0", 100, start=0)
        assert world.value(f"heat:{pieces}", 1799) == pytest.approx(heat[-1], abs=0.1)
