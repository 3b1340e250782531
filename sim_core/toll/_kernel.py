"""The event loop of `sim_core.toll`."""

import numpy as np
from numpy.typing import NDArray

from sim_core.events import next_time, no_events, schedule, take_next
from sim_core.kernels.jit import Streams, exponential, kernel

# Each kind of event has a random stream, so runs that differ only in payment see the same vehicles.
_ARRIVAL, _BOOTH, _DEPARTURE = range(3)


@kernel
def run(
    arrival: float, traversal: float, payment: float, duration: float, random: Streams
) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    events, queue = no_events(), 0
    times, lengths = [0.0], [0]
    schedule(events, arrival * exponential(random, _ARRIVAL), _ARRIVAL)
    while next_time(events) < duration:
        now, what = take_next(events)
        if what == _ARRIVAL:
            schedule(events, now + arrival * exponential(random, _ARRIVAL), _ARRIVAL)
            schedule(events, now + traversal * exponential(random, _BOOTH), _BOOTH)
            continue
        queue += 1 if what == _BOOTH else -1
        if (what == _BOOTH and queue == 1) or (what == _DEPARTURE and queue > 0):
            schedule(events, now + payment * exponential(random, _DEPARTURE), _DEPARTURE)
        times.append(now)
        lengths.append(queue)
    times.append(duration)
    lengths.append(queue)
    return np.array(times), np.array(lengths)
