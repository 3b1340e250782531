"""One process's part of a conservative parallel run. The caller carries the messages.

A link between two parts has a copy in each. One part tells the other which cars entered it, and hears
which left. Neither matters at the far end sooner than the lookahead, so each part simulates that far alone.
"""

from collections.abc import Callable

import numpy as np

from sim_core.area import Area
from sim_core.engines.base import Inputs, Tally
from sim_core.engines.queue.engine import Clock, QueueEngine, TimeAdvance
from sim_core.engines.queue.model import TICK_US, Model
from sim_core.engines.queue.streets import enter, leave, slot
from sim_core.kernels.jit import kernel
from sim_core.kernels.records import Table
from sim_core.network import Network

Batches = dict[int, Table]
"""For each neighbouring part, int64 rows of (link, time). A batch with no rows is a null message."""


class Part(QueueEngine):
    """Part number `part` of `parts`. The tallies of all parts add up to that of a `QueueEngine`.

    All parts must make the same calls to `advance`. `exchange` sends a batch to each neighbour and
    returns one from each.
    """

    def __init__(
        self,
        network: Network,
        part: int,
        parts: int,
        exchange: Callable[[Batches], Batches],
        *,
        seed: int = 0,
        time_advance: TimeAdvance = "auto",
    ) -> None:
        super().__init__(Area(network), seed=seed, time_advance=time_advance)
        self._exchange = exchange
        links = self._model.links
        owner = _divide(self.area, self._model, parts)
        self._model = self._model._replace(served=np.flatnonzero(owner == part))
        at_start, at_end = owner[links["upstream"]], owner[links["downstream"]]
        self._has_start, self._has_end = at_start == part, at_end == part
        other = np.where(self._has_start, at_end, at_start)
        shared = self._has_start != self._has_end
        self._borders = {int(n): np.flatnonzero(shared & (other == n)) for n in np.unique(other[shared])}
        self._crossing = at_start != at_end

    @property
    def lookahead_s(self) -> int | None:
        """How long every part can run without news, under the latest controls. None if no link joins two parts."""
        links = self._model.links[self._crossing]
        delays_us = np.minimum(links["travel_us"] - links["sight_us"], links["wave_us"])
        return int(delays_us.min()) // TICK_US if len(delays_us) else None

    def advance(self, until_s: float, inputs: Inputs) -> None:
        own = inputs._replace(inflow_vph=inputs.inflow_vph * self._has_start)
        super().advance(until_s, own.under(inputs.controls))

    def observe(self) -> Tally:
        """A link is reported by the part that has its end, and those outside it by the one with its start."""
        tally = super().observe()
        return Tally(*(field * self._has_end for field in tally))._replace(waiting=tally.waiting)

    def _simulate(self, advance: Clock, arrivals_s: Table, start_s: int, until_s: int) -> None:
        m, step_s = self._model, self.lookahead_s or until_s - start_s
        told = np.zeros(len(m.links), np.int64)
        for now_s in range(start_s, until_s, step_s):
            advance(m, arrivals_s, now_s, min(now_s + step_s, until_s))
            news = {n: _collect(m, border, self._has_start, told) for n, border in self._borders.items()}
            for batch in self._exchange(news).values():
                _apply(m, batch, self._has_start)


def _divide(area: Area, m: Model, parts: int) -> Table:
    """The part of each junction, by halving the map across its longer side into equal numbers of lanes."""
    position = np.zeros((len(m.junctions), 2))
    for end, names in (
        ("upstream", [link.source for link in area.links]),
        ("downstream", [link.target for link in area.links]),
    ):
        position[m.links[end]] = [(area.network.node[name].x_m, area.network.node[name].y_m) for name in names]
    lanes = np.bincount(m.links["downstream"], m.links["width"], len(position))
    owner = np.zeros(len(position), np.int64)

    def halve(junctions: Table, first: int, count: int) -> None:
        owner[junctions] = first
        if count > 1 and len(junctions) > 1:
            axis = np.ptp(position[junctions], axis=0).argmax()
            junctions = junctions[np.argsort(position[junctions, axis], kind="stable")]
            so_far, lower = np.cumsum(lanes[junctions]), count // 2
            cut = np.searchsorted(so_far, so_far[-1] * lower / count, side="right")
            halve(junctions[:cut], first, lower)
            halve(junctions[cut:], first + lower, count - lower)

    halve(np.arange(len(position)), 0, parts)
    return owner


@kernel
def _collect(m: Model, border: Table, has_start: Table, told: Table) -> Table:
    """What has happened at this part's end of each border link, beyond the `told` first moves.

    The moves are still in the rings: only the neighbour's answer to them can overwrite them.
    """
    news = np.empty(len(border), np.int64)
    for b, i in enumerate(border):
        news[b] = (m.ledger[0, i].entered if has_start[i] else m.ledger[0, i].left) - told[i]
        told[i] += news[b]
    batch, row = np.empty((news.sum(), 2), np.int64), 0
    for b, i in enumerate(border):
        link = m.links[i]
        end, delay_us = (m.link_state[0, i].cars, link.travel_us) if has_start[i] else (link.slots, link.wave_us)
        for position in range(end - news[b], end):
            batch[row, 0], batch[row, 1] = i, m.slots[0, slot(m, 0, i, position)] - delay_us
            row += 1
    return batch


@kernel
def _apply(m: Model, batch: Table, has_start: Table) -> None:
    for row in range(len(batch)):
        i, time_us = batch[row, 0], batch[row, 1]
        if has_start[i]:
            leave(m, 0, i, time_us)
        else:
            enter(m, 0, i, time_us)
