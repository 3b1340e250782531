"""The command line."""

import atexit
import gc
import io
import logging
import os
import sys

import typer

from adhocsim.commands.advise import advise
from adhocsim.commands.batch import backtest, run, simulate
from adhocsim.commands.check_engine import check_engine
from adhocsim.commands.feeding import feed, live
from adhocsim.commands.init import init
from adhocsim.commands.live import client, demo, fleet, real_world
from adhocsim.commands.measurements import measurements
from adhocsim.commands.serve import serve
from adhocsim.commands.steer import steer
from sim_core.errors import InputError
from stm_server.protocol.errors import StmError

app = typer.Typer(
    help="Live traffic forecasts from simulators that run ahead of the clock, and roll back when proved wrong.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    demo,
    live,
    run,
    backtest,
    simulate,
    advise,
    init,
    measurements,
    serve,
    client,
    fleet,
    real_world,
    feed,
    steer,
    check_engine,
):
    app.command()(command)


def main() -> None:
    logging.basicConfig(format="%(message)s")
    logging.getLogger("sim_core.kernels").setLevel(logging.INFO)  # Tells of the first run's compiling.
    # Our matrices are small. More threads would only spin, on cores that the kernels and other clients need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Simulation makes millions of small objects and few cycles, so the collector mostly wastes its time.
    gc.set_threshold(20_000, 20, 100)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Users' names may not fit the terminal's encoding.
    try:
        app(prog_name="adhocsim")
    except (InputError, StmError) as error:
        sys.exit(f"error: {error}")
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
