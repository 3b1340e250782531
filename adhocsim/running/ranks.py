"""Shares a fleet out over the ranks of MPI, or the tasks of Slurm."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from sim_core.errors import InputError

_LAUNCHER_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
"""MPICH, Open MPI and `srun --mpi` set one of these. Without a launcher, the extra is not needed."""


@contextmanager
def my_share() -> Iterator[slice]:
    """This rank's part of any list. Dealing in turn spreads each area's clients, and so each cascade's work."""
    if not any(name in os.environ for name in _LAUNCHER_VARIABLES):
        yield _slurm_share()
        return
    from adhocsim.parallel import all_ranks_or_none, rank, size

    with all_ranks_or_none():
        yield slice(rank(), None, size())


def _slurm_share() -> slice:
    """A batch script's own shell is called task 0 too, but is in no step, and nobody runs the other shares."""
    task, tasks = os.environ.get("SLURM_PROCID"), os.environ.get("SLURM_STEP_NUM_TASKS")
    in_a_step = tasks or "SLURM_STEP_ID" in os.environ or "SLURM_JOB_ID" not in os.environ
    if not (task and in_a_step):
        return slice(None)
    tasks = tasks or os.environ.get("SLURM_NTASKS", "1")
    if not (task.isdecimal() and tasks.isdecimal() and int(task) < int(tasks)):
        raise InputError(f"SLURM_PROCID: {task!r} is not one of {tasks!r} tasks")
    return slice(int(task), None, int(tasks))
