from stm_server.forecasting import Forecasts
from stm_server.memory.transitions import apply
from stm_server.memory.world import World
from stm_server.protocol import calls


class Rig:
    """A world whose processes join when first named, and always call in their present epoch."""

    def __init__(self, **settings):
        self.world = World("test", Forecasts())
        self.call(calls.Configure(**settings))

    def call(self, call, key=None):
        return apply(self.world, call, key)

    def caller(self, process):
        return {"process": process, "epoch": self.call(calls.Join(name=process)).epoch}

    def write(self, process, variable, value, start=0, end=60, **more):
        return self.call(
            calls.Write(**self.caller(process), variable=variable, value=value, start=start, end=end, **more)
        )

    def read(self, process, variable, time=30):
        return self.call(calls.Read(**self.caller(process), variable=variable, time=time))

    def _series(self, process, start, steps):
        caller = self.caller(process)
        return caller | {"serial": self.world.processes[process].serial + 1, "start": start, "step": 60, "steps": steps}

    def read_series(self, process, variable, start=0, steps=30, drafts=0, **how):
        inputs = {"it": calls.Input(variable=variable, **how)}
        return self.call(
            calls.ReadSeries(**self._series(process, start, steps), drafts=drafts, inputs=inputs)
        ).values.get("it")

    def publish(self, process, variable, values, start=0):
        return self.call(calls.WriteSeries(**self._series(process, start, len(values)), values={variable: values}))

    def expect(self, process, variable, values, start=0, reach=0, **more):
        """Publish outlooks, with a band that reaches that far to either side."""
        lows, highs = ({variable: [value + side for value in values]} for side in (-reach, reach))
        series = self._series(process, start, len(values))
        return self.call(calls.PublishOutlooks(**series, values={variable: values}, lows=lows, highs=highs, **more))

    def forecast(self, variable):
        return self.call(calls.GetForecast(variable=variable)).items

    def measure(self, variable, value=None, **fields):
        return self.call(calls.Measure(items=[calls.Report(variable=variable, value=value, **fields)]))

    def count(self, step, **counts):
        """Let one step pass, and post what each variable counted in it."""
        now = self.call(calls.SetClock(now=self.world.now + step)).now
        reports = [calls.Report(variable=name, count=float(n), start=now - step, end=now) for name, n in counts.items()]
        return self.call(calls.Measure(items=reports))

    def clock(self, now):
        self.call(calls.SetClock(now=now))

    def value(self, variable, time=30):
        return self.call(calls.GetValue(variable=variable, time=time))

    def rollbacks(self):
        return [(r.process, r.time, r.cause) for r in self.world.rollbacks]
