"""Runs the README and every page under docs/ as a reader would, from top to bottom.

A `python` block is executed, and a `sh` block must succeed. A `console` block holds commands that may run until
stopped, and must then end cleanly. A `toml` block that starts with its file name is saved. Servers get a free port.
"""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import textwrap
import time
from contextlib import suppress
from pathlib import Path

import httpx
import pytest

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^( *)```(python|sh|console|toml)\n(.*?)^\1```", re.DOTALL | re.MULTILINE)
ELSEWHERE = re.compile(r"^(make|pip|docker|python -m benchmarks)\b.*$", re.MULTILINE)
"""Installing is covered by test_installation.py, containers by test_containers.py, and benchmarks by their own runs."""
EXTRAS = {"sumo": "libsumo", "tutorial": "libsumo", "queue": "mpi4py", "mesh": "zenoh"}
READY = {
    "serve": lambda get: get(""),
    "demo": lambda get: get("")["speed"],
    "live": lambda get: get("/processes")["items"] and get("")["settled"],
}
"""For each command that starts a server, what shows that a reader could go on."""


class Reader:
    def __init__(self, folder):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.folder, self.names, self.running = folder, {}, []
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        self.options = {"cwd": folder, "env": os.environ | {"PATH": path}, "text": True}
        shutil.copytree(ROOT / "examples", folder / "examples")

    def local(self, text):
        text = re.sub(r"traffic\.example\.org|0\.0\.0\.0", "127.0.0.1", text).replace(":8000", f":{self.port}")
        for tool in ("mpiexec", "curl"):
            if re.search(rf"^\W*{tool} ", text, re.MULTILINE) and not shutil.which(
                tool, path=self.options["env"]["PATH"]
            ):
                pytest.skip(f"the rest of this page needs {tool}")
        return re.sub(r"adhocsim (serve|demo|live)\b", rf"\g<0> --port {self.port}", text)

    def python(self, code):
        exec(self.local(code), self.names)

    def toml(self, text):
        if name := re.match(r"# (\S+\.toml)\n", text):
            (self.folder / name[1]).write_text(text)

    def sh(self, script):
        done = subprocess.run(["bash", "-ec", self.local(script)], capture_output=True, timeout=600, **self.options)
        assert done.returncode == 0, f"{script}\n{done.stdout}\n{done.stderr}"

    def console(self, session):
        for line in re.findall(r"^\$ (.*)", session, re.MULTILINE):
            serves = re.search(r"adhocsim (serve|demo|live)\b", line)
            if serves:
                self.stop()
            log = (self.folder / f"{len(self.running)}.log").open("w+")
            command = ["bash", "-ec", self.local(line)]
            process = subprocess.Popen(command, stdout=log, stderr=log, start_new_session=True, **self.options)
            self.running.append((line, process, log))
            self.await_progress(process, serves and serves[1])

    def await_progress(self, process, server):
        """Until a server is ready, or any other command has ended or had a moment to fail."""
        for attempt in range(1200):
            time.sleep(0.25)
            if process.poll() is not None or (not server and attempt >= 16):
                return
            with suppress(httpx.TransportError):
                if server and READY[server](self.get):
                    return
        pytest.fail("the server never came up")

    def get(self, path):
        return httpx.get(f"http://127.0.0.1:{self.port}/v1/worlds/default{path}", trust_env=False).json()

    def stop(self):
        running, self.running = self.running, []
        failures = []
        for line, process, log in reversed(running):
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGINT)
            code = process.wait(60)
            with log:
                log.seek(0)
                if "Traceback" in (said := log.read()) or code not in (0, 130):
                    failures.append(f"{line} ended with {code}:\n{said}")
        assert not failures, "\n".join(failures)


@pytest.mark.skipif(not shutil.which("bash"), reason="the pages are written for a POSIX shell")
@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.stem)
def test_every_example_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text().replace("```sh\nmake demo", "```console\n$ adhocsim demo\n```\n```sh\n")
    if extra := EXTRAS.get(page.stem):
        pytest.importorskip(extra, reason="this page needs an extra")
    reader = Reader(tmp_path)
    try:
        for _, kind, block in BLOCK.findall(text):
            getattr(reader, kind)(ELSEWHERE.sub("", textwrap.dedent(block)))
    finally:
        reader.stop()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", BLOCK.sub("", page.read_text())):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
