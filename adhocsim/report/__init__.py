"""report.html: one self-contained page for each kind of result."""

import math
from typing import Any

import numpy as np

from adhocsim.report import accuracy, blocks
from adhocsim.report.comparisons import comparisons
from adhocsim.report.page import Block, page
from adhocsim.report.radio import of_exchanges, of_messages
from adhocsim.running.comparison import Comparison
from adhocsim.running.records import LinkLog, Record
from clients.traffic.costs import verdict
from sim_core.network import Network
from sim_core.toll import QueueLength

__all__ = ["of_exchanges", "of_messages", "of_run", "of_simulation", "of_toll"]

_MOST_ROLLBACKS = 5_000
_MOST_STEPS = 4_000
_BUSIEST = 10


def of_run(summary: dict[str, Any], record: Record, comparison: Comparison | None, *more: Block | None) -> str:
    reality = _simulated("The real world", record.plan.network, record.links) if record.links else _measured(record)
    faults = [(f["sensor"], f["status"], {"time": f["since"]}, f["reason"]) for f in summary["faults"]]
    columns = "Detector", "State", "First seen", "Why"
    return page(
        summary,
        [
            _headlines(summary, record),
            _gridlocks(summary),
            _steering(record),
            *more,
            *(comparisons(record, comparison) if comparison else ()),
            *accuracy.by_horizon(record),
            *accuracy.worst_stations(record),
            accuracy.against_reality(record),
            blocks.table("Detector faults", "All but silent detectors were distrusted meanwhile.", columns, faults),
            _timeline(record),
            reality,
        ],
    )


def of_simulation(summary: dict[str, Any], network: Network, links: LinkLog) -> str:
    flow, speed, queue = (np.array(links.quantities[name]) for name in ("flow", "speed", "queue"))
    hours = np.diff(links.edges) / 3600
    mean_flow, mean_queue = (np.average(values, axis=0, weights=hours) for values in (flow, queue))
    known = np.isfinite(speed)
    with np.errstate(invalid="ignore"):
        mean_speed = blocks.plain(np.nansum(speed, axis=0) / known.sum(axis=0))
    queued = dict(zip(links.edges[1:], queue.sum(axis=1).tolist(), strict=True))
    longest = np.argsort(-mean_queue, kind="stable")[:_BUSIEST].tolist()
    figures = {
        "engine": summary["engine"],
        "links": len(links.links),
        "minutes simulated": links.edges[-1] / 60,
        "vehicle hours in queues": float(hours @ queue.sum(axis=1)),
    }
    return page(
        summary,
        [
            blocks.tiles(figures),
            _gridlocks(summary),
            _simulated("The network", network, links),
            blocks.chart(
                "Vehicles in queues",
                "Over the whole network. A line that keeps rising means more demand than capacity.",
                [blocks.plot("queue", [("in queues", "blue", "line", queued)])],
            ),
            blocks.table(
                "Longest queues",
                "Means over the intervals of the run.",
                ("Link", ">Queue, vehicles", ">Flow, veh/h", ">Speed, km/h"),
                [(links.links[i], mean_queue[i], mean_flow[i], mean_speed[i]) for i in longest],
            ),
        ],
    )


def of_toll(summary: dict[str, Any], queue: QueueLength) -> str:
    toll, theory = summary["toll"], summary["mean_queue_in_theory"]
    times = queue.time if len(queue.time) <= _MOST_STEPS else np.linspace(0, queue.time[-1], _MOST_STEPS)
    lengths = dict(zip(times.tolist(), queue.at(times).tolist(), strict=True))
    lines: list[blocks.Line] = [
        ("long-run mean, ρ / (1 − ρ)", "orange", "dashed", {} if theory is None else dict.fromkeys(lengths, theory)),
        ("at the booth", "blue", "steps", lengths),
    ]
    figures = {
        "load, ρ": toll["payment"] / toll["arrival"],
        "mean queue": summary["mean_queue"],
        "long-run mean in theory": "unbounded" if theory is None else theory,
        "longest queue": int(queue.vehicles.max()),
    }
    text = "The vehicle that is paying counts too. The highway starts empty."
    plot = blocks.plot("queue", lines, x_label="time")
    return page(summary, [blocks.tiles(figures), blocks.chart("The queue at the booth", text, [plot], wide=True)])


def _headlines(summary: dict[str, Any], record: Record) -> Block:
    causes, lead = summary["rollbacks"]["by_cause"], accuracy.lead_of(record)
    figures = {
        "clients": summary["clients"],
        "rollbacks by a sensor": causes["sensor"],
        "rollbacks by a peer": causes["peer"],
    }
    for quantity, scores in accuracy.by_quantity(score for score in record.scores if score.horizon == lead).items():
        label = f"{accuracy.UNITS.get(quantity, '')} {quantity} error, {lead / 60:g} min ahead"
        figures[label] = accuracy.pooled(scores, "error")
    if record.scores:
        figures["inside the 90% band"] = f"{accuracy.pooled(record.scores, 'in_band'):.0%}"
    return blocks.tiles(figures)


def _gridlocks(summary: dict[str, Any]) -> Block | None:
    rows = [
        (
            ", ".join(lock["nodes"]),
            {"time": lock["start"]},
            {"time": lock["end"]} if lock["end"] else "never",
            len(lock["links"]),
        )
        for lock in summary["gridlocks"]
    ]
    text = "Queues waited for one another, so flows and delays around these junctions say little from then on."
    return blocks.table("Gridlock", text, ("Junctions", "From", "Cleared", ">Links at a standstill"), rows)


def _steering(record: Record) -> Block | None:
    rows = [
        ({"time": item.time}, item.title, verdict(item.delay_veh_h), "yes" if item.applied else "no")
        for item in record.recommendations
    ]
    text = "Each response was tried as a what-if first, against going on as before."
    return blocks.table("Steering", text, ("When", "Response", "Expected", "Applied"), rows)


def _timeline(record: Record) -> Block:
    plan, shown = record.plan, record.rollbacks[:_MOST_ROLLBACKS]
    cut = len(shown) < len(record.rollbacks)
    return {
        "kind": "timeline",
        "title": "Rollbacks",
        "text": "Select one to see why it happened." + cut * f" These are the first {len(shown):,} of rollbacks.csv.",
        "clients": list(plan.document.clients),
        "rollbacks": [rollback.model_dump() for rollback in shown],
        "from": plan.start,
        "to": max([shown[-1].at if cut else plan.end, *(rollback.time + plan.interval for rollback in shown)]),
        "wide": True,
    }


def _simulated(title: str, network: Network, links: LinkLog) -> Block | None:
    return blocks.roads(title, network, {name: np.array(rows) for name, rows in links.quantities.items()}, links.edges)


def _measured(record: Record) -> Block | None:
    plan, quantities = record.plan, {}
    first, last = math.floor(plan.start / plan.interval), math.ceil(plan.end / plan.interval)
    edges = [number * plan.interval for number in range(first, last + 1)]
    for quantity in ("flow", "speed"):
        truths = [record.truth(f"{quantity}:{link.id}") for link in plan.network.links]
        quantities[quantity] = np.array([[truth.get(start, math.nan) for truth in truths] for start in edges[:-1]])
    faulty = (sensor for sensor in record.sensors if sensor.status not in ("ok", "silent"))
    distrusted = [sensor.variables[0].partition(":")[2] for sensor in faulty]
    return blocks.roads("What the detectors measured", plan.network, quantities, edges, distrusted)
