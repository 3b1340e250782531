"""The interface that every traffic engine has, and the arrays that cross it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from sim_core.area import Area
from sim_core.engines.positions import Positions
from sim_core.errors import InputError
from sim_core.network import Signal

Floats = NDArray[np.float64]

SHORTEST_BANK_S = 5.0
"""What a link's limit leaves unused is saved up for this long, or for a cycle of the signal that feeds it."""

ControlKind = Literal["plans", "meters_vph", "speeds_kmh", "lanes_closed", "shares"]


@dataclass(frozen=True)
class Controls:
    """Where the network is run differently from usual, by node or link. An engine skips what is outside its area."""

    plans: Mapping[str, Signal] = field(default_factory=dict)
    """Other timings for the phases of a node's signal."""
    meters_vph: Mapping[str, float] = field(default_factory=dict)
    """The most that may pass the end of a link, one vehicle at a time."""
    speeds_kmh: Mapping[str, float] = field(default_factory=dict)
    """A link's speed limit."""
    lanes_closed: Mapping[str, int] = field(default_factory=dict)
    """How many of a link's lanes nobody may enter. Those who are on them drive on."""
    shares: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    """A diversion: the share of a link's vehicles that turn into each next link, in place of its turns' own."""


class _Flows(NamedTuple):
    inflow_vph: Floats
    """Vehicles that arrive from outside the model: an entry, a boundary or an on-ramp. They wait for room."""
    divert_share: Floats
    """The share of vehicles turning into the link that vanish instead, uncounted: an off-ramp."""
    limit_vph: Floats
    """The most that the link lets in, `inflow_vph` included: an incident, or a jam next door. Else inf."""


class Inputs(_Flows):
    """What happens at the start of each link during one `advance`. Arrays follow `Area.links`.

    It unpacks as its three arrays. The controls ride beside them.
    """

    controls = Controls()

    def under(self, controls: Controls) -> Self:
        """The same flows with these controls."""
        inputs = type(self)(*self)
        inputs.controls = controls
        return inputs

    @classmethod
    def usual(cls, area: Area, time_s: float) -> "Inputs":
        """The network's own demand at one time, with nothing diverted or limited."""
        size = len(area.links)
        return cls(area.usual_demand(time_s)[0].copy(), np.zeros(size), np.full(size, np.inf))


class Tally(NamedTuple):
    """What the last `advance` did. Arrays are [replication, link]. Leaving links have `entered` only."""

    entered: Floats
    """Vehicles that passed the start of the link, from upstream or from `inflow_vph`."""
    left: Floats
    """Vehicles that passed its end: into another link, diverted, or at the end of their trip."""
    vehicle_seconds: Floats
    vehicle_metres: Floats
    queued_seconds: Floats
    """The part of `vehicle_seconds` spent in a queue, standing or crawling."""
    vehicles: Floats
    """On the link at the end."""
    waiting: Floats
    """Arrived by `inflow_vph`, and still outside at the end for lack of room."""


class Engine(ABC):
    """Simulates several independent replications of one area.

    A run is a pure function of the area, the seed and the calls made. Times are whole seconds and may
    be negative, for a warm-up. The roads start empty.
    """

    obeys: ClassVar[frozenset[ControlKind]] = frozenset()
    """The fields of `Inputs.controls` that it acts on. Users are told of a control that it ignores."""

    def __init__(self, area: Area, *, seed: int = 0, replications: int = 1, start_s: float = 0.0) -> None:
        self.area = area
        self.seed = seed
        self.replications = replications
        self.time_s = start_s

    @abstractmethod
    def advance(self, until_s: float, inputs: Inputs) -> None:
        """Simulate from `time_s` to `until_s` under constant inputs."""

    @abstractmethod
    def observe(self) -> Tally:
        """What the last `advance` did, in arrays that later calls leave alone."""

    @abstractmethod
    def snapshot(self) -> Any:
        """A copy of all that `advance` depends on, time and random state included."""

    @abstractmethod
    def restore(self, snapshot: Any) -> None:
        """Go back, or forward, to a snapshot. The snapshot stays usable."""

    def populate(self, vehicles: Floats, speed_kmh: Floats) -> None:  # noqa: B027 - optional
        """Put this many vehicles on each link, as far as they fit, moving at about this speed.

        Arrays follow `Area.links`. A link whose `vehicles` is NaN keeps what it has; the others also
        lose those waiting to enter. Fractions are rounded at random in each replication.
        An engine without this is corrected by flows alone, and not by speeds and densities.
        """

    def positions(self) -> Positions | None:
        """Where the vehicles of the first replication are now. An engine without this cannot carry a radio."""
        return None

    def lost_in_junctions_s(self) -> Floats:
        """Vehicle-seconds lost so far inside the junction before each link, which no `Tally` holds."""
        return np.zeros((self.replications, len(self.area.links)))

    def _check_advance(self, until_s: float, inputs: Inputs) -> None:
        if until_s <= self.time_s or until_s % 1 or self.time_s % 1:
            raise InputError(f"engines advance by whole seconds, not from {self.time_s:g} to {until_s:g}")
        if {array.shape for array in inputs} != {(len(self.area.links),)}:
            raise InputError(f"each input needs one value for each of the area's {len(self.area.links)} links")

    def close(self) -> None:  # noqa: B027 - most engines hold nothing but arrays
        """Release what the engine holds outside this process."""
