"""Runs SUMO's network builder, from the extra `sumo`."""

import os
import subprocess
from importlib.util import find_spec
from pathlib import Path

from sim_core.errors import InputError, missing_extra


def sumo_home(purpose: str) -> Path:
    """Where the extra put SUMO. Importing its package would change this process's environment."""
    package = find_spec("sumo")
    if package is None or package.origin is None or find_spec("libsumo") is None:
        raise missing_extra("sumo", purpose)
    return Path(package.origin).parent


def netconvert(folder: Path, *options: str, purpose: str) -> Path:
    """Build a network from files in `folder`, and return the path of the result."""
    home = sumo_home(purpose)
    projections = str(home / "data" / "proj")
    done = subprocess.run(
        [home / "bin" / "netconvert", *options, "--xml-validation=never", "--no-warnings", "-o", "net.xml"],
        cwd=folder,
        env=os.environ | {"SUMO_HOME": str(home), "PROJ_LIB": projections, "PROJ_DATA": projections},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )
    if done.returncode:
        said = " ".join(done.stderr.split())[:500] or f"exit code {done.returncode}"
        raise InputError(f"{purpose} failed in netconvert: {said}")
    return folder / "net.xml"
