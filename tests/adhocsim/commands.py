import csv
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import httpx

ROOT = Path(__file__).resolve().parents[2]
ADHOCSIM = [sys.executable, "-m", "adhocsim"]


def adhocsim(*arguments, **options):
    return subprocess.run([*ADHOCSIM, *map(str, arguments)], capture_output=True, text=True, timeout=600, **options)


@contextmanager
def running(*command, **options):
    """A process that must end cleanly on SIGTERM."""
    with subprocess.Popen([*map(str, command)], stdout=subprocess.PIPE, text=True, **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            process.wait(60)


@contextmanager
def server():
    """Yields the URL, and a client for the default world."""
    with running(*ADHOCSIM, "serve", "--port", 0, "--log-level", "error") as process:
        url = process.stdout.readline().split()[-1]
        with httpx.Client(base_url=f"{url}/v1/worlds/default", trust_env=False, timeout=60) as world:
            yield url, world


def eventually(probe, seconds=180):
    for _ in range(seconds * 10):
        if found := probe():
            return found
        time.sleep(0.1)
    raise AssertionError("it never happened")


def rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))
