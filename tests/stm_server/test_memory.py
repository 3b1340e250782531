"""Reads, writes, rollbacks and cascades."""

import pytest

from stm_server.memory.cascade import MOST_RETURNS
from stm_server.protocol import calls
from stm_server.protocol.errors import InvalidError, NotFoundError, RolledBackError
from stm_server.protocol.settings import Prior, Profile, Rule
from tests.stm_server.memory_rig import Rig


def test_a_read_prefers_a_value_then_a_count_then_the_composite_then_the_outlook():
    rig = Rig(priors={"x": Prior(usual=Profile(starts=[0], values=[1]))})
    assert (rig.value("y").value, rig.value("y").source) == (None, "none")
    seen = [rig.value("x")]
    rig.write("a", "x", 2)
    seen.append(rig.value("x"))
    rig.measure("x", count=3, start=0, end=3600)
    seen.append(rig.value("x"))
    rig.measure("x", 4, start=0, end=60)
    rig.measure("x", count=5, start=0, end=60)
    seen.append(rig.value("x"))
    assert [(v.value, v.source) for v in seen] == [
        (1, "outlook"),
        (2, "composite"),
        (3, "measurement"),
        (4, "measurement"),
    ]


def test_a_series_read_gives_the_mean_of_unaligned_pieces():
    rig = Rig()
    rig.write("a", "x", 100, 0, 45)
    rig.write("b", "x", 200, 15, 90)
    assert rig.read_series("r", "x", steps=2) == [(100 * 15 + 150 * 30 + 200 * 15) / 60, None]
    assert rig.read_series("r", "x", steps=2, default=0)[1] == 100


def test_a_sample_is_one_writers_value_and_stays_while_the_writers_do():
    rig = Rig(composite="sample", threshold=1)
    for writer in range(4):
        rig.write(f"w{writer}", "x", 100 * writer)
    draws = [rig.read(f"r{reader}", "x").value for reader in range(40)]
    assert set(draws) == {0, 100, 200, 300}
    assert rig.write("w0", "x", 0).rollbacks == []
    assert {r.process for r in rig.write("w0", "x", 50).rollbacks} == {f"r{i}" for i, v in enumerate(draws) if v == 0}


def test_slow_drift_is_compared_with_what_was_read():
    rig = Rig(threshold=50)
    rig.write("w", "x", 100)
    rig.read("r", "x")
    assert [len(rig.write("w", "x", value).rollbacks) for value in (130, 150, 151)] == [0, 0, 1]


def test_thresholds_go_by_variable_then_by_longest_prefix_and_may_be_relative():
    rules = {"a*": Rule(threshold=1), "ab*": Rule(threshold=500), "abc": Rule(threshold=0, relative=0.5)}
    rig = Rig(threshold=50, rules=rules)
    fired = {}
    for variable in ("z", "a1", "ab1", "abc"):
        rig.write("w", variable, 100)
        rig.read(variable, variable)
        fired[variable] = next(v for v in (102, 140, 160, 700) if rig.write("w", variable, v).rollbacks)
    assert fired == {"z": 160, "a1": 102, "ab1": 700, "abc": 160}


def test_a_window_passes_over_platoons_but_not_over_a_shift():
    rig = Rig(threshold=50, rules={"x": Rule(window=240)})
    rig.publish("w", "x", [400] * 12)
    rig.read_series("r", "x", steps=12)
    assert rig.publish("w", "x", [700, 100] * 6).rollbacks == []
    (rollback,) = rig.publish("w", "x", [400] * 6 + [500] * 6).rollbacks
    assert (rollback.time, rollback.rule) == (360, "window")


def test_a_platoon_at_the_edge_of_a_window_is_no_shift():
    rig = Rig(threshold=50, rules={"x": Rule(window=240)})
    rig.publish("w", "x", [400] * 12)
    rig.read_series("r", "x", steps=12)
    assert rig.publish("w", "x", [400] * 6 + [700, 100] * 3).rollbacks == []


def test_drafts_are_not_logged():
    rig = Rig()
    rig.read_series("r", "x", steps=2, drafts=1, default=0)
    assert rig.write("w", "x", 900, 60, 120).rollbacks == []
    assert rig.write("w", "x", 900, 0, 60).rollbacks != []


def test_a_stale_epoch_learns_the_earliest_time_that_it_missed_and_changes_nothing():
    rig = Rig()
    for time in (100, 200, 300):
        rig.read("r", "x", time)
    rig.measure("x", 1, start=300)
    rig.measure("x", 1, start=200, end=201)
    rig.read("r", "y", 250)
    rig.measure("y", 1, start=250)
    for epoch, time in ((0, 200), (1, 200), (2, 250)):
        with pytest.raises(RolledBackError) as refusal:
            rig.call(calls.Write(process="r", epoch=epoch, variable="z", value=1, start=0, end=60))
        assert (refusal.value.time, refusal.value.epoch) == (time, 3)
    assert rig.value("z").value is None


def test_an_overtaken_series_is_refused():
    rig = Rig()
    late = calls.WriteSeries(**rig.caller("w"), serial=1, start=0, step=60, steps=1, values={"x": [1]})
    rig.call(late.model_copy(update={"serial": 2, "values": {"x": [2]}}))
    with pytest.raises(InvalidError, match="overtaken"):
        rig.call(late)
    assert rig.value("x").value == 2


def west_and_east(cancellation):
    rig = Rig(cancellation=cancellation, threshold=50)
    for west in ("w1", "w2", "w3"):
        rig.read_series(west, "in", default=100)
        rig.publish(west, "mid", [100] * 30)
    rig.read_series("east", "mid")
    return rig


def test_settled_readers_see_the_old_composite_until_all_have_republished():
    rig = west_and_east("settled")
    causes = rig.measure("in", 500, start=600).rollbacks
    assert [(r.process, r.time, r.cause) for r in causes] == [(west, 600, "sensor") for west in ("w1", "w2", "w3")]
    for west in ("w1", "w2"):
        assert rig.publish(west, "mid", [500] * 20, start=600).rollbacks == []
        assert (rig.value("mid", 900).value, rig.value("mid", 900).stale, rig.value("mid", 0).stale) == (
            100,
            True,
            False,
        )
    (east,) = rig.publish("w3", "mid", [500] * 20, start=600).rollbacks
    assert (east.process, east.time, east.cause, east.parent) == ("east", 600, "peer", causes[0].id)
    assert (rig.value("mid", 900).value, rig.value("mid", 900).stale) == (500, False)


@pytest.mark.parametrize("call", [calls.Release, calls.Leave])
def test_a_writer_that_never_republishes_does_not_block_the_cascade(call):
    rig = west_and_east("settled")
    rig.measure("in", 500, start=600)
    for west in ("w1", "w2"):
        rig.publish(west, "mid", [500] * 20, start=600)
    assert [r.process for r in rig.call(call(process="w3")).rollbacks] == ["east"]


def test_a_direct_write_is_judged_at_once_even_while_a_cascade_settles():
    rig = west_and_east("settled")
    rig.measure("in", 500, start=600)
    (east,) = rig.write("outsider", "mid", 900, 660, 720).rollbacks
    assert (east.process, east.became, east.parent) == ("east", 300, None)


def test_eager_readers_follow_the_anti_writes_at_once():
    rig = west_and_east("eager")
    *west, east = rig.measure("in", 500, start=600).rollbacks
    assert (east.process, east.cause, east.parent in {r.id for r in west}) == ("east", "peer", True)
    assert (rig.value("mid", 599).value, rig.value("mid", 600).value) == (100, None)


def test_eager_anti_writes_do_not_get_a_mere_follower_damped():
    rig = Rig(cancellation="eager")
    rig.read_series("writer", "in", default=100)
    rig.publish("writer", "mid", [500] * 30)
    rig.read_series("follower", "mid", start=1740, steps=1, default=0)
    for turn in range(1, 2 * MOST_RETURNS):
        rig.publish("source", "in", [100 + 100 * turn] * (30 - turn), start=60 * turn)
        rig.read_series("follower", "mid", start=1740, steps=1, default=0)
        rig.read_series("writer", "in", start=60 * turn, steps=30 - turn, default=100)
        rig.publish("writer", "mid", [500] * (30 - turn), start=60 * turn)
        rig.read_series("follower", "mid", start=1740, steps=1, default=0)
    assert rig.world.processes["follower"].rollbacks == 4
    assert not rig.world.damped


def test_a_cycle_that_never_agrees_is_damped_visibly_and_judged_again_later():
    rig = Rig(threshold=1, horizon=60)
    behind, passes = ["a", "b"], 0
    while behind:
        name, passes = behind.pop(0), passes + 1
        (other,) = rig.read_series(name, "ba"[name == "b"], steps=1, default=0) or [0]
        behind += [r.process for r in rig.publish(name, name, [other + 10]).rollbacks]
        assert passes <= 2 * MOST_RETURNS + 8
    damped = [process.name for process in rig.call(calls.GetProcesses()).items if process.damped]
    assert len(damped) == 1
    (event,) = [event.data for event in rig.world.events if event.data.get("state") == "damped"]
    assert (sorted(event["cycle"]), sorted(event["variables"])) == (["a", "b"], ["a", "b"])
    assert rig.world.at_rest and not rig.call(calls.GetWorld()).settled
    rig.clock(1)
    assert rig.rollbacks()[-1] == (damped[0], 0, "peer")


@pytest.mark.parametrize("cancellation", ["settled", "eager"])
def test_a_cycle_that_converges_slowly_is_followed_to_its_end(cancellation):
    rig, behind = Rig(threshold=0.01, horizon=60, cancellation=cancellation), ["a", "b"]
    while behind:
        name = behind.pop(0)
        (other,) = rig.read_series(name, "ba"[name == "b"], steps=1, default=0) or [0]
        behind += [r.process for r in rig.publish(name, name, [0.9 * other + 10]).rollbacks if r.process not in behind]
    assert len(rig.world.rollbacks) > 4 * MOST_RETURNS and rig.call(calls.GetWorld()).settled
    # A read that is off by H leaves the fixed point of x = 0.9 x + 10 at most 0.9 H / (1 - 0.9) away.
    assert rig.value("a").value == pytest.approx(100, abs=0.09)


@pytest.mark.parametrize("mend", ["retract", "correct"])
def test_a_process_that_was_given_a_wrong_measurement_goes_back_even_if_that_was_not_logged(mend):
    rig = Rig()
    rig.read_series("early", "speed", steps=3, view="measured", logged=False)
    rig.clock(120)
    (wrong,) = rig.measure("speed", 5, start=60, end=120).ids
    rig.read_series("misled", "speed", steps=3, view="measured", logged=False)
    assert rig.measure("speed", 5, start=60, end=120).rollbacks == []
    rig.call(calls.Retract(id=wrong)) if mend == "retract" else rig.measure("speed", 100, start=60, end=120)
    assert rig.rollbacks() == [("misled", 60, "sensor")]


def test_a_family_is_read_by_its_prefix_and_any_change_of_a_member_rolls_back():
    rig, family = Rig(threshold=1000), {"it": calls.Input(variable="sign:", view="measured", family=True)}

    def read():
        return rig.call(calls.ReadSeries(**rig._series("r", 0, 3), inputs=family)).values

    assert read() == {}
    (posted,) = rig.measure("sign:7", 1, start=60, end=120).ids
    assert read() == {"it7": [None, 1, None]}
    rig.call(calls.Retract(id=posted))
    assert (read(), rig.rollbacks()) == ({}, [("r", 60, "sensor")] * 2)


def test_committed_time_is_freed_and_a_measurement_of_it_is_only_archived():
    rig = Rig(max_lateness=300)
    rig.publish("w", "x", [1] * 30)
    rig.read_series("r", "x")
    rig.clock(900)
    variable = rig.world.variables["x"]
    assert (variable.estimates.by_writer["w"].starts[0], variable.reads["r"].starts[0]) == (600, 600)
    old = rig.measure("x", 999, start=0, end=60)
    assert (old.archived, old.rollbacks) == (old.ids, [])
    assert {rollback.time for rollback in rig.measure("x", 999, start=0).rollbacks} == {600}


def test_a_process_that_returns_cannot_be_reached_by_its_old_calls():
    rig = Rig()
    old = calls.Write(**rig.caller("w"), variable="x", value=1, start=0, end=60)
    rig.call(old)
    rig.call(calls.Leave(process="w"))
    assert rig.value("x").value is None
    with pytest.raises(NotFoundError):
        rig.call(old)
    rig.caller("w")
    with pytest.raises(RolledBackError):
        rig.call(old)


def test_a_call_repeated_with_its_key_counts_once():
    rig = Rig()
    measure = calls.Measure(items=[calls.Report(variable="x", value=1)])
    first = rig.call(measure, key="k")
    rig.clock(10)
    assert (rig.call(measure, key="k"), len(rig.world.measurements)) == (first, 1)


def test_a_batch_with_one_bad_report_changes_nothing():
    rig = Rig()
    rig.clock(100)
    with pytest.raises(InvalidError, match="measurement 2"):
        rig.call(
            calls.Measure(items=[calls.Report(variable="x", value=1), calls.Report(variable="x", count=1, end=50)])
        )
    assert rig.world.variables == {}


def test_changing_one_setting_keeps_the_others_and_the_data():
    rig = Rig(threshold=500, composite="median")
    rig.write("w", "x", 100)
    rig.read("r", "x")
    rig.write("w", "x", 200)
    assert rig.call(calls.Configure(threshold=50)).composite == "median"
    assert rig.rollbacks() == [("r", 30, "peer")]
