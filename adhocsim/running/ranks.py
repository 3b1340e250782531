"""Shares a fleet out over the ranks of MPI."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

_LAUNCHER_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
"""MPICH, Slurm and Open MPI set one of these. Without a launcher, the extra is not needed."""


@contextmanager
def my_share() -> Iterator[slice]:
    """This rank's part of any list. Dealing in turn spreads each area's clients, and so each cascade's work."""
    if not any(name in os.environ for name in _LAUNCHER_VARIABLES):
        yield slice(None)
        return
    from adhocsim.parallel import all_ranks_or_none, rank, size

    with all_ranks_or_none():
        yield slice(rank(), None, size())
