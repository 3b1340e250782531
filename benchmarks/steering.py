"""What steering gains with SUMO as the real world: `python -m benchmarks.steering [--seeds 5]`.

It runs the scenario `steering`, and reports the time lost in its two parts, waiting to enter included. The rivals run
on the same arrivals: doing nothing, SUMO's actuated control at the signals, and ALINEA at the meter.
"""

import argparse
import asyncio
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from adhocsim.running.records import LinkLog
from adhocsim.running.runner import run_plan
from adhocsim.scenario.loading import load_scenario
from adhocsim.scenario.plan import Plan, make_plan
from sim_core.network import Actuation, Network
from sim_core.network.controls import Meter

ALINEA_STEP_S = 60
ALINEA_GAIN_VPH = 70.0
"""For each percentage point of occupancy, as in the literature."""
ALINEA_TARGET = 10.0
"""The occupancy just before the merge, in percent: 20 veh/km in each lane, where a motorway reaches its capacity."""
CAR_M = 5.0


def actuated(network: Network) -> Network:
    """Greens from 5 to 50 s, which is what netconvert gives an actuated signal, and SUMO's default gaps."""
    nodes = []
    for node in network.nodes:
        if signal := node.signal:
            least_s, most_s = ([bound if seconds > 5 else seconds for seconds in signal.phases_s] for bound in (5, 50))
            actuation = Actuation(min_s=least_s, max_s=most_s, gap_s=[3.0] * len(least_s))
            node = node.model_copy(update={"signal": signal.model_copy(update={"actuation": actuation})})
        nodes.append(node)
    return network.replace(nodes=nodes)


def rival(plan: Plan, target: float | None = None) -> LinkLog:
    """The real world by itself, or with ALINEA holding the occupancy at the merge to a target."""
    script, log, rate_vph = plan.script("real world"), LinkLog(plan.network, plan.interval), 1800.0
    merge, step_s = plan.network.link["mw2"], plan.scenario.real_world.interval
    seconds = 0.0
    with closing(script.engine):
        for now in range(step_s, int(plan.end) + 1, step_s):
            log.add(now, tally := script.advance(now))
            seconds += tally.vehicle_seconds[0, script.engine.area.index[merge.id]]
            if target and now % ALINEA_STEP_S == 0:
                occupancy = 100 * CAR_M * seconds / ALINEA_STEP_S / (merge.length_m * merge.lanes)
                rate_vph = float(np.clip(rate_vph + ALINEA_GAIN_VPH * (target - occupancy), 240, 1800))
                script.posted, seconds = [Meter(link="ramp", rate_vph=rate_vph)], 0.0
    return log


def parts(log: LinkLog) -> np.ndarray:
    """Vehicle-hours lost on the street, and on the motorway with its ramps."""
    street = np.array([link.startswith(("eb", "wb", "sb")) for link in log.links])
    return np.array([log.delay_veh_h[street].sum(), log.delay_veh_h[~street].sum()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--engine", help="of the clients")
    arguments = parser.parse_args()
    rows: dict[str, list[np.ndarray]] = {}
    for seed in range(1, arguments.seeds + 1):
        keys: dict[str, Any] = {"seed": seed, "real_world.engine": "sumo"}
        plan = make_plan(load_scenario("steering", keys | ({"engine": arguments.engine} if arguments.engine else {})))
        record = asyncio.run(run_plan(plan))
        assert record.links
        logs = {"nothing": rival(plan), "steering": record.links}
        logs["actuated, ALINEA"] = rival(replace(plan, network=actuated(plan.network)), ALINEA_TARGET)
        for name, log in logs.items():
            rows.setdefault(name, []).append(parts(log))
        print(f"seed {seed}:", *record.recommendations, sep="\n  ")
        print("  ", {name: row[-1].round().tolist() for name, row in rows.items()}, flush=True)
    print(f"{'vehicle-hours lost':20}{'street':>16}{'motorway':>16}")
    for name, row in rows.items():
        lost, change = np.mean(row, axis=0), np.sum(row, axis=0) / np.sum(rows["nothing"], axis=0) - 1
        print(f"{name:20}" + "".join(f"{hours:9.0f} {share:+6.0%}" for hours, share in zip(lost, change, strict=True)))


if __name__ == "__main__":
    main()
