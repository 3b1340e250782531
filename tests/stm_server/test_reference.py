"""Hypothesis drives the memory beside a naive one that follows the slides, in eager mode."""

from statistics import mean, median

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from stm_server.memory.transitions import apply
from stm_server.memory.world import World
from stm_server.protocol import calls

H = 10
END = 8
PROCESSES = ["a", "b", "c"]
VARIABLES = ["x", "y"]


class Slides:
    """Whole seconds, one dictionary entry for each, and every read looked at again after every call."""

    def __init__(self, composite):
        self.composite = composite
        self.estimates = {}  # (process, variable, second): (value, weight, write)
        self.measurements = {}  # (variable, start, end): (value, id), in the order of posting
        self.reads = {}  # (process, variable, second): value
        self.epochs = dict.fromkeys(PROCESSES, 0)
        self.rollbacks = []

    def value(self, variable, time):
        for (name, start, end), (value, _) in reversed(self.measurements.items()):
            if name == variable and start <= time < (end or END + 1):
                return value
        found = [estimate for (_, *place), estimate in self.estimates.items() if place == [variable, time]]
        if not found:
            return None
        if self.composite == "weighted_mean":
            return sum(value * weight for value, weight, _ in found) / sum(weight for _, weight, _ in found)
        return (mean if self.composite == "mean" else median)(value for value, _, _ in found)

    def broken(self, variable, time, read):
        now = self.value(variable, time)
        return now != read if None in (now, read) else abs(now - read) > H

    def settle(self, refuted=()):
        wrong = [*refuted, *((p, t) for (p, variable, t), read in self.reads.items() if self.broken(variable, t, read))]
        for process in sorted({process for process, _ in wrong}):
            time = min(t for p, t in wrong if p == process)
            self.reads = {key: read for key, read in self.reads.items() if key[0] != process or key[2] < time}
            self.estimates = {key: e for key, e in self.estimates.items() if key[0] != process or key[2] < time}
            self.epochs[process] += 1
            self.rollbacks.append((process, time))
        if wrong:
            self.settle()


processes, variables = st.sampled_from(PROCESSES), st.sampled_from(VARIABLES)
times = st.integers(0, END - 1)
spans = st.tuples(times, st.integers(1, END)).map(lambda span: (span[0], min(sum(span), END)))
values = st.sampled_from([0.0, 5.0, 10.0, 15.0, 60.0, 120.0])


class Twins(RuleBasedStateMachine):
    @initialize(composite=st.sampled_from(["mean", "weighted_mean", "median"]))
    def begin(self, composite):
        self.world, self.slides, self.writes = World("w"), Slides(composite), []
        self.call(calls.Configure(threshold=H, composite=composite, cancellation="eager"))
        for name in PROCESSES:
            self.call(calls.Join(name=name))

    def call(self, call):
        return apply(self.world, call)

    def caller(self, process):
        return {"process": process, "epoch": self.slides.epochs[process]}

    @rule(process=processes, variable=variables, value=values, span=spans, weight=st.sampled_from([1, 3]))
    def write(self, process, variable, value, span, weight):
        write = calls.Write(
            **self.caller(process), variable=variable, value=value, start=span[0], end=span[1], weight=weight
        )
        self.writes.append(self.call(write).id)
        self.slides.estimates |= {(process, variable, t): (value, weight, self.writes[-1]) for t in range(*span)}
        self.slides.settle()

    @precondition(lambda self: self.writes)
    @rule(data=st.data())
    def anti_write(self, data):
        write = data.draw(st.sampled_from(self.writes))
        self.call(calls.AntiWrite(id=write))
        self.slides.estimates = {key: e for key, e in self.slides.estimates.items() if e[2] != write}
        self.slides.settle()

    @rule(process=processes, variable=variables, time=times)
    def read(self, process, variable, time):
        read = self.slides.reads[process, variable, time] = self.slides.value(variable, time)
        assert self.call(calls.Read(**self.caller(process), variable=variable, time=time)).value == read

    @rule(variable=variables, value=values, span=spans, holds=st.booleans())
    def measure(self, variable, value, span, holds):
        start, end = span[0], None if holds else span[1]
        (number,) = self.call(
            calls.Measure(items=[calls.Report(variable=variable, value=value, start=start, end=end)])
        ).ids
        self.slides.measurements.pop((variable, start, end), None)
        self.slides.measurements[variable, start, end] = value, number
        self.slides.settle(
            (process, time)
            for (process, name, time), (estimate, _, _) in self.slides.estimates.items()
            if name == variable and start <= time < (end or END) and abs(estimate - value) > H
        )

    @precondition(lambda self: self.slides.measurements)
    @rule(data=st.data())
    def retract(self, data):
        _, number = self.slides.measurements.pop(data.draw(st.sampled_from(list(self.slides.measurements))))
        self.call(calls.Retract(id=number))
        self.slides.settle()

    @invariant()
    def they_agree(self):
        assert [(rollback.process, rollback.time) for rollback in self.world.rollbacks] == self.slides.rollbacks
        for variable in VARIABLES:
            for time in range(END):
                assert self.call(calls.GetValue(variable=variable, time=time + 0.5)).value == self.slides.value(
                    variable, time
                )


TestTwins = Twins.TestCase
TestTwins.settings = settings(max_examples=200, stateful_step_count=40)
