"""UXsim's C++ engine, on one thread, with vehicle logging and rerouting off."""

from time import process_time

from uxsim import World

from benchmarks.contenders import Outcome, peak_mb
from benchmarks.contenders.streets import route
from sim_core.generators.grid import grid
from sim_core.network import VEHICLE_SPACE_M


def on_grid(size: int, duration_s: int, seed: int, deltan: int) -> Outcome:
    network = grid(size)
    world = World(
        cpp=True,
        deltan=deltan,
        tmax=duration_s,
        random_seed=seed,
        duo_update_time=2 * duration_s,
        vehicle_logging_timestep_interval=-1,
        print_mode=0,
        save_mode=0,
        show_progress=0,
    )
    for node in network.nodes:
        # UXsim has no yellow, and its steps are `deltan` seconds: a yellow joins the green before it.
        phases_s = node.signal.phases_s if node.signal else (0, 0)
        signal = [green + yellow for green, yellow in zip(phases_s[::2], phases_s[1::2], strict=True)]
        world.addNode(node.id, node.x_m, node.y_m, signal=signal)
    for link in network.links:
        turns = network.turns_from[link.id]
        world.addLink(
            link.id,
            link.source,
            link.target,
            length=link.length_m,
            free_flow_speed=link.speed_kmh / 3.6,
            jam_density=1 / VEHICLE_SPACE_M,
            signal_group=turns[0].lights.index("G") // 2 if turns else 0,
        )
    for entry in network.entries:
        links = route(network, entry)
        world.adddemand(links[0].source, links[-1].target, 0, duration_s, entry.rate_vph(0) / 3600)
    world.finalize_scenario()
    began = process_time()
    world.exec_simulation()
    cpu_s = process_time() - began
    return Outcome(cpu_s, {link.name: float(link.cum_arrival[-1]) for link in world.LINKS}, peak_mb())
