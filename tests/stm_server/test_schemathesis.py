"""Generated requests, valid and not, never get a 5xx. Set ADHOCSIM_FUZZ to a number of examples for a longer hunt."""

import os
import subprocess
import sys

import httpx
import pytest

from adhocsim.scenario.loading import load_scenario
from adhocsim.scenario.plan import make_plan
from benchmarks.serving.servers import Server

pytest.importorskip("schemathesis")

# Left to chance, nearly every request would name an unknown world or process, and get no further than 404.
CONFIG = """
[parameters]
"path.world" = "default"
"query.timeout" = 0
"query.settle" = 0
"query.process" = "example"
"body.process" = "example"
"body.epoch" = 0
"""


def test_no_request_gets_a_server_error(tmp_path):
    (tmp_path / "schemathesis.toml").write_text(CONFIG)
    with Server("--data", tmp_path / "data") as server, httpx.Client(trust_env=False, timeout=30) as client:
        world = f"{server.url}/v1/worlds/default"
        client.put(world, content=make_plan(load_scenario("influx", {})).configure.model_dump_json())
        client.post(f"{world}/processes", json={"name": "example"})
        done = subprocess.run(
            [
                *(sys.executable, "-m", "schemathesis.cli", "run", f"{server.url}/openapi.json", "--seed", "1"),
                *("--checks", "not_a_server_error,status_code_conformance,response_schema_conformance"),
                *("--phases", "examples,fuzzing", "--max-examples", os.environ.get("ADHOCSIM_FUZZ", "5")),
                # A made-up webhook would have the server call a stranger.
                *("--exclude-path-regex", "/(events|webhooks)$", "--suppress-health-check", "all"),
            ],
            cwd=tmp_path,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        assert server.metric("adhocsim_http_replies_total") > 100
