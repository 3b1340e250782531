"""A real server and a real browser, for the tests and for benchmarks/dashboard.py."""

import shutil
import subprocess
import sys
import time
from contextlib import contextmanager

import httpx

from adhocsim.running.connections import LISTENING
from adhocsim.scenario.loading import load_scenario
from adhocsim.scenario.plan import make_plan

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
_QUIET = ("--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-pings")
_HTTP = httpx.Client(timeout=60, limits=httpx.Limits(max_keepalive_connections=0))


@contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=_QUIET)
        yield browser
        browser.close()


@contextmanager
def command(*arguments):
    with subprocess.Popen([sys.executable, "-m", "adhocsim", *arguments], stdout=subprocess.PIPE, text=True) as child:
        try:
            yield child
        finally:
            child.terminate()


@contextmanager
def serving(*arguments, port=0):
    with command("serve", "--port", str(port), "--log-level", "error", *arguments) as child:
        yield child.stdout.readline().strip().removeprefix(LISTENING)


def set_hidden(page, *, hidden):
    """A headless browser shows all its tabs."""
    page.evaluate(
        """(value) => {
            Object.defineProperty(document, "hidden", { value, configurable: true });
            document.dispatchEvent(new Event("visibilitychange"));
        }""",
        hidden,
    )


def inject(page, target, value):
    """Fill the form in for a value with no end, without sending it."""
    page.locator("[name=target]").fill(target)
    page.get_by_label("Value").fill(str(value))
    page.get_by_label("No end:").check()
    return page.get_by_role("button", name="Inject")


class World:
    """Plays the clients and the real world by hand."""

    def __init__(self, server, name="default", **settings):
        self.server, self.name = server, name
        self.page_url = f"{server}/?world={name}"
        self.rollbacks_url = f"{self.page_url}#rollbacks"
        self._serial = 0
        self.call("PUT", "", **{"lease": 3600, "settle_deadline": 3600} | settings)

    @classmethod
    def of_scenario(cls, server, name, scenario, overrides=None):
        plan = make_plan(load_scenario(scenario, overrides))
        return cls(server, name, **plan.configure.model_dump(mode="json", exclude_unset=True))

    def call(self, method, path, **fields):
        given = {"params" if method in ("GET", "DELETE") else "json": fields}
        reply = _HTTP.request(method, f"{self.server}/v1/worlds/{self.name}{path}", **given)
        assert reply.is_success, reply.text
        return reply.json()

    def publish(self, process, values, reads=(), steps=30):
        """Have a process read some variables and hold others constant, from time 0 in steps of a minute."""
        epoch = self.call("POST", "/processes", name=process)["epoch"]
        series = {"process": process, "epoch": epoch, "start": 0, "step": 60, "steps": steps}
        self._serial += 2
        self.call("POST", "/series/reads", **series, serial=self._serial, inputs={v: {"variable": v} for v in reads})
        written = {variable: [value] * steps for variable, value in values.items()}
        self.call("POST", "/series/writes", **series, serial=self._serial + 1, values=written)

    def settle(self, processes):
        for _ in range(1000):
            if len(self.call("GET", "/processes")["items"]) == processes and self.call("GET", "", settle=1)["settled"]:
                return
            time.sleep(0.2)
        raise TimeoutError("the clients did not reach the horizon")
