"""Real MPI runs. Each rank runs this file as a script."""

import importlib.util
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from adhocsim.parallel import simulate_parallel
from sim_core.area import Area
from sim_core.controller import Controller
from sim_core.engines.base import Inputs
from sim_core.engines.queue import QueueEngine
from sim_core.errors import InputError
from sim_core.generators.mesh import mesh
from sim_core.network import Actuation
from sim_core.network.controls import Closure, Meter, SignalPlan, SpeedLimit

MPIEXEC = shutil.which("mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()]))
needs_mpi = pytest.mark.skipif(not (MPIEXEC and importlib.util.find_spec("mpi4py")), reason="needs the extra 'mpi'")

# The dense mesh jams, so that freed space has to cross the borders too.
CASES = [(flow_vph, kind) for flow_vph in (2, 1200) for kind in ("event", "time")]
DURATION_S, INTERVAL_S, SEED = 850, 100, 3


def network(flow_vph):
    return mesh(6, flow_vph, turn_share=0.4, spacing_m=100)


def sequential(flow_vph):
    engine = QueueEngine(Area(network(flow_vph)), seed=SEED)
    for start_s in range(0, DURATION_S, INTERVAL_S):
        engine.advance(min(start_s + INTERVAL_S, DURATION_S), Inputs.usual(engine.area, start_s))
        yield engine.observe()


def controlled():
    plain, logic = network(600), Actuation(min_s=(5, 3, 5, 3), max_s=(40, 3, 40, 3), gap_s=(3,) * 4)
    nodes = [
        node.model_copy(update={"signal": node.signal and node.signal.model_copy(update={"actuation": logic})})
        for node in plain.nodes
    ]
    lit, links = next(node.id for node in nodes if node.signal), [link.id for link in plain.links]
    controls = [
        SignalPlan(node=lit, phases_s=(10.0, 3.0, 30.0, 3.0), start=130.0, end=555.0),
        Closure(link="3_3e", start=210.0, end=640.0),
        *(Meter(link=link, rate_vph=300.0, start=50.0) for link in links[::17]),
        *(SpeedLimit(link=link, speed_kmh=90.0, end=420.0) for link in links[::3]),
    ]
    return plain.replace(nodes=nodes, controls=controls)


def mpiexec(ranks, *arguments):
    command = [MPIEXEC, "-n", str(ranks), sys.executable, __file__, *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=300)


@needs_mpi
@pytest.mark.parametrize(("ranks", "channels"), [(1, 0), (2, 2), (4, 8)])
def test_results_are_identical_to_the_sequential_run(tmp_path, ranks, channels):
    expected = {flow_vph: list(sequential(flow_vph)) for flow_vph, _ in CASES}
    assert expected[1200][-1].waiting.any()
    done = mpiexec(ranks, "run", str(tmp_path / "runs"))
    assert done.returncode == 0, done.stderr
    for (flow_vph, _), run in zip(CASES, pickle.loads((tmp_path / "runs").read_bytes()), strict=True):
        np.testing.assert_array_equal(run.tallies, expected[flow_vph])
        cars, nulls, _, _ = np.sum(run.ranks, axis=0)
        # 100 m take 7.2 s: 15 steps in each whole interval, and 8 in the last.
        assert cars + nulls == channels * (8 * 15 + 8)
        if ranks > 1:
            assert run.lookahead_s == 7
            assert 0 < cars < nulls if flow_vph == 2 else cars > nulls


@needs_mpi
def test_actuated_signals_and_planned_controls_give_the_sequential_result(tmp_path):
    done = mpiexec(2, "controls", str(tmp_path / "run"))
    assert done.returncode == 0, done.stderr
    area = Area(controlled())
    engine, controller = QueueEngine(area, seed=SEED), Controller(area)
    expected = [controller.advance(engine, until_s, Inputs.usual(area, 0)) for until_s in range(100, 801, 100)]
    assert not expected[3].entered[0, area.index["3_3e"]]
    np.testing.assert_array_equal(pickle.loads((tmp_path / "run").read_bytes()).tallies, expected)


@needs_mpi
def test_an_error_on_one_rank_ends_all_with_a_message():
    done = mpiexec(2, "fail")
    assert done.returncode != 0
    assert "rank 1 of 2 failed, so all ranks end: the interval must be a whole number" in done.stderr
    assert "Traceback" not in done.stderr


def test_without_mpi_the_error_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    with pytest.raises(InputError, match=r"pip install '\.\[mpi\]'"):
        simulate_parallel(mesh(1), 60)


if __name__ == "__main__":
    from adhocsim.parallel import rank

    if sys.argv[1] == "fail":
        simulate_parallel(network(100), DURATION_S, 0.5 if rank() == 1 else INTERVAL_S)
    elif sys.argv[1] == "controls":
        if run := simulate_parallel(controlled(), 800, 100, SEED):
            Path(sys.argv[2]).write_bytes(pickle.dumps(run))
    else:
        runs = [
            simulate_parallel(network(flow_vph), DURATION_S, INTERVAL_S, SEED, time_advance=kind)
            for flow_vph, kind in CASES
        ]
        if rank() == 0:
            Path(sys.argv[2]).write_bytes(pickle.dumps(runs))
        else:
            assert runs == [None] * len(CASES)
