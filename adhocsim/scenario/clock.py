"""Puts a network's demand on the clock of the measurements."""

from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from sim_core.formats.detectors import Measurements
from sim_core.formats.sumo.config import read_config
from sim_core.network import Network
from sim_core.network.controls import Control, SignalPlan

_DAY_S = 86400.0
_LIVE_DAYS = 7


class Clock(NamedTuple):
    """The time of a world that follows measurements. With an origin, its time 0 is that midnight."""

    origin: datetime | None
    start_s: float
    end_s: float

    @classmethod
    def of_replay(cls, recording: Measurements) -> "Clock":
        return cls(recording.origin, float(recording.start_s[0]), float(recording.start_s[-1]) + recording.interval_s)

    @classmethod
    def live(cls, origin: datetime) -> "Clock":
        now_s = datetime.now().timestamp() - origin.timestamp()
        return cls(origin, now_s, now_s + _LIVE_DAYS * _DAY_S)


def on_clock(network: Network, file: Path | None, clock: Clock) -> Network:
    """A SUMO scenario counts from its `begin`, and measurements from midnight or as SUMO itself does."""
    begin_s = (
        read_config(file).begin_s if file and file.is_file() and ".osm" not in map(str.lower, file.suffixes) else 0.0
    )
    ends = [entry.flow_vph[-1] for entry in network.entries]
    lasts_s = max((time_s for time_s, _ in ends), default=0.0) if not any(rate for _, rate in ends) else float("inf")
    if clock.origin is None and clock.end_s <= begin_s:
        return network  # Seconds that are over before the begin must count from it.
    if begin_s:
        shift_s = begin_s % _DAY_S if clock.origin else begin_s
        note = f"The demand is on the clock of the measurements, so it begins at {_clock_text(shift_s)}."
    elif ends and lasts_s <= clock.start_s:
        shift_s, note = clock.start_s, "The demand has no time of day, so it begins with the measurements."
    else:
        return network
    notes = [note, *(old for old in network.notes if not old.startswith(("Time 0 is", "The demand ends")))]
    if ends and not (shift_s < clock.end_s and clock.start_s < shift_s + lasts_s):
        notes.append("Warning: the demand and the measurements are for different times of day.")
    return _later(network, shift_s).replace(notes=notes)


def _clock_text(time_s: float) -> str:
    return "{:02}:{:02}".format(*divmod(round(time_s / 60), 60))


def _later(network: Network, shift_s: float) -> Network:
    """The first rates also hold before their time, so a run that starts at the begin finds the roads filled."""
    nodes = [
        node.model_copy(update={"signal": node.signal.model_copy(update={"offset_s": node.signal.offset_s + shift_s})})
        if node.signal
        else node
        for node in network.nodes
    ]
    entries = [
        entry.model_copy(update={"flow_vph": tuple((time_s + shift_s, vph) for time_s, vph in entry.flow_vph)})
        for entry in network.entries
    ]
    return network.replace(
        nodes=nodes,
        entries=entries,
        departures=[(time_s + shift_s, route) for time_s, route in network.departures],
        controls=[_control_later(control, shift_s) for control in network.controls],
    )


def _control_later(control: Control, shift_s: float) -> Control:
    names = ("start", "end", "offset_s") if isinstance(control, SignalPlan) else ("start", "end")
    times = {name: getattr(control, name) for name in names}
    return control.model_copy(update={name: time_s + shift_s for name, time_s in times.items() if time_s is not None})
