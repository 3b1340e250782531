"""The commands that follow a real feed: feed and live."""

import logging
import re
from pathlib import Path
from typing import Annotated

import typer

from adhocsim.commands.measurements import with_reading_flags
from adhocsim.commands.options import ScenarioName, Set, Token, Url, World, overrides
from sim_core.errors import InputError
from sim_core.formats.read_options import ReadOptions

Source = Annotated[
    str,
    typer.Argument(
        metavar="SOURCE", envvar="ADHOCSIM_SOURCE", help="A file, a folder, or an http(s):// or mqtt(s):// address."
    ),
]
Every = Annotated[
    float | None, typer.Option(metavar="SECONDS", help="Between two looks. By default 1 for files, and 5 for HTTP.")
]
HttpHeaders = Annotated[
    list[str] | None, typer.Option("--http-header", metavar="'NAME: VALUE'", help="Send this to an HTTP source.")
]
SiteTable = Annotated[str | None, typer.Option(metavar="FILE|URL", help="The site table of a DATEX II feed.")]
IgnoreUnknown = Annotated[
    bool, typer.Option("--ignore-unknown", help="It is no fault that the feed has detectors beyond the scenario.")
]


@with_reading_flags
def feed(
    url: Url,
    source: Source,
    state: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Keeps its place. By default in ~/.local/state/adhocsim.")
    ] = None,
    every: Every = None,
    http_header: HttpHeaders = None,
    site_table: SiteTable = None,
    ignore_unknown: IgnoreUnknown = False,
    world: World = "default",
    token: Token = None,
    *,
    reading: ReadOptions,
) -> None:
    """Follow a source of detector readings, and post them to a world, until stopped."""
    from adhocsim.running.connections import over_http
    from adhocsim.running.feeding import Feeding, default_state
    from adhocsim.running.live import until_stopped

    state = state or default_state(url, world, source)
    feeding = Feeding(source, reading, state, _seconds(every), _headers(http_header), site_table, ignore_unknown)

    async def work() -> None:
        async with over_http(url, world, token) as connect:
            await feeding.run(connect("feed"))

    _log_with_times()
    until_stopped(work())


@with_reading_flags
def live(
    scenario: ScenarioName,
    source: Source,
    data: Annotated[Path, typer.Option(metavar="DIR", help="Keeps the world and the feed's place.")] = Path("data"),
    port: Annotated[int, typer.Option(min=0, max=65535, help="The dashboard's port, or 0 for any.")] = 8000,
    every: Every = None,
    http_header: HttpHeaders = None,
    site_table: SiteTable = None,
    ignore_unknown: IgnoreUnknown = False,
    assignments: Set = None,
    *,
    reading: ReadOptions,
) -> None:
    """Forecast a real road: start a server, the scenario's clients and a feed, and run until stopped."""
    from adhocsim.running.feeding import Feeding, run_live
    from adhocsim.running.live import AS_LIVE, until_stopped
    from adhocsim.scenario.loading import load_scenario

    loaded = load_scenario(scenario, overrides(assignments, {}) | AS_LIVE)
    headers = _headers(http_header)
    feeding = Feeding(source, reading, data / "feed.sqlite", _seconds(every), headers, site_table, ignore_unknown, data)
    _log_with_times()
    until_stopped(run_live(loaded, feeding, port, data))


def _seconds(every: float | None) -> float | None:
    if every is not None and not 0.01 <= every <= 86400:
        raise InputError("--every: give from 0.01 to 86400 seconds")
    return every


def _headers(given: list[str] | None) -> dict[str, str]:
    """A header may hold a key, so an error does not show it."""
    matches = [re.fullmatch(r"([\w-]+): *([!-~][ -~]*?) *", header, re.ASCII) for header in given or ()]
    if not all(matches):
        raise InputError("--http-header: write 'NAME: VALUE', in ASCII and on one line")
    return {match[1]: match[2] for match in matches if match}


def _log_with_times() -> None:
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%Y-%m-%dT%H:%M:%S%z", force=True)
    logging.getLogger("clients.feeds").setLevel(logging.INFO)
