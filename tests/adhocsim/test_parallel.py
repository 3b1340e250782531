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
from sim_core.engines.base import Inputs
from sim_core.engines.queue import QueueEngine
from sim_core.errors import InputError
from sim_core.generators.mesh import mesh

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
    else:
        runs = [
            simulate_parallel(network(flow_vph), DURATION_S, INTERVAL_S, SEED, time_advance=kind)
            for flow_vph, kind in CASES
        ]
        if rank() == 0:
            Path(sys.argv[2]).write_bytes(pickle.dumps(runs))
        else:
            assert runs == [None] * len(CASES)
