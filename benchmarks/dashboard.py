"""How fast the dashboard shows a change, and what it costs the server: `python -m benchmarks.dashboard`.

Each figure stands beside a peer from the same run: the bare API, a small network, or a server that nobody watches.
"""

import argparse
import socket
import time
from contextlib import ExitStack
from statistics import median, quantiles
from typing import Any
from urllib.parse import urlsplit

from sim_core.generators.grid import grid
from tests.browser import rig

_WINDOW = {"width": 1440, "height": 1000}

# Each script runs in the page, and returns milliseconds up to the frame after the change.
_INJECT = """async () => {
    const count = (cause) => document.querySelectorAll(`.rollback.${cause}`).length;
    const forecast = () => parseFloat(document.querySelector("#variable-summary b").textContent);
    const [sensor, peer, began] = [count("sensor"), count("peer"), performance.now()];
    const until = async (ready) => {
        while (!ready() && performance.now() - began < 60000) await new Promise(requestAnimationFrame);
        return performance.now() - began;
    };
    document.querySelector("#inject button").click();
    return Promise.all([() => count("sensor") > sensor, () => count("peer") > peer, () => forecast() > 200].map(until));
}"""
_ZOOM = """async () => {
    const [map, frames] = [document.querySelector(".map-view"), []];
    const { x, y, width, height } = map.getBoundingClientRect();
    for (let i = 0, last = await new Promise(requestAnimationFrame); i < 120; i++) {
        const deltaY = i % 40 < 20 ? -30 : 30;
        map.dispatchEvent(new WheelEvent("wheel", { deltaY, clientX: x + width / 2, clientY: y + height / 2 }));
        const now = await new Promise(requestAnimationFrame);
        frames.push(now - last);
        last = now;
    }
    return frames;
}"""
_SLIDE = """async (step) => {
    await new Promise((done) => setTimeout(done, 600));
    const [slider, began] = [document.querySelector("#when"), performance.now()];
    const painted = new Promise((done) =>
        new MutationObserver(done).observe(document.querySelector("#map canvas"), { attributes: true }));
    slider.value = step;
    slider.dispatchEvent(new Event("input"));
    await painted;
    await new Promise(requestAnimationFrame);
    return performance.now() - began;
}"""


def show(label: str, ms: float, peer: str, peer_ms: float) -> None:
    print(f"{label:52}{ms:7.1f} ms {ms / peer_ms:6.1f} × {peer} ({peer_ms:.1f} ms)")


def injection(server: str, browser: Any, repeats: int) -> None:
    world, seen, posted, settled = rig.World.of_scenario(server, "influx", "influx"), [], [], []

    def take_back() -> None:
        for item in world.call("GET", "/measurements")["items"]:
            world.call("DELETE", f"/measurements/{item['id']}")
        world.settle(20)

    with rig.command("fleet", server, "--world", "influx"):
        world.settle(20)
        for _ in range(repeats):
            began = time.perf_counter()
            world.call("POST", "/measurements", variable="flow:eb0", value=500)
            posted.append(1000 * (time.perf_counter() - began))
            world.call("GET", "", settle=60)
            settled.append(1000 * (time.perf_counter() - began))
            take_back()
        with browser.new_page(viewport=_WINDOW) as page:
            page.goto(world.rollbacks_url)
            page.locator("#quantities").get_by_text("flow").click()
            page.locator("#link").fill("eb10")
            rig.inject(page, "eb0", 500)
            for _ in range(repeats):
                page.wait_for_timeout(1500)
                seen.append(page.evaluate(_INJECT))
                world.settle(20)
                take_back()
    west, east, moved = map(median, zip(*seen, strict=True))
    show("click to the western rollbacks on the page", west, "the bare POST", median(posted))
    show("click to the eastern rollbacks on the page", east, "settling unwatched", median(settled))
    show("click to the new forecast of eb10 on the page", moved, "settling unwatched", median(settled))


def city(server: str, size: int) -> rig.World:
    """A grid in eight areas, whose clients have published every link."""
    network = grid(size)
    world = rig.World(server, f"grid{size}", document={"network": network.model_dump(mode="json")})
    links = sorted(network.links, key=lambda link: network.node[link.target].x_m)
    for area in range(8):
        part = links[area * len(links) // 8 : (area + 1) * len(links) // 8]
        values = {
            f"{name}:{link.id}": i % top for i, link in enumerate(part) for name, top in (("flow", 900), ("speed", 50))
        }
        world.publish(f"client-{area}", values)
    return world


def responsiveness(world: rig.World, browser: Any, repeats: int) -> dict[str, float]:
    with browser.new_page(viewport=_WINDOW) as page:
        began = time.perf_counter()
        page.goto(world.page_url)
        page.wait_for_selector("#time-space canvas")
        loaded = 1000 * (time.perf_counter() - began)
        page.wait_for_timeout(2500)
        frames = page.evaluate(_ZOOM)
        return {
            "opening the page": loaded,
            "a frame while zooming, median": median(frames),
            "a frame while zooming, 95th percentile": quantiles(frames, n=20)[-1],
            "slider to the new colours": median(page.evaluate(_SLIDE, step + 1) for step in range(repeats)),
        }


def call_ms(world: rig.World, calls: int = 2000) -> float:
    """The mean time of a call that makes an event. A mean, so that a rare long wait counts."""
    began = time.perf_counter()
    for _ in range(calls):
        world.call("PUT", "/clock", speed=0)
    return 1000 * (time.perf_counter() - began) / calls


def answers(world: rig.World, repeats: int) -> None:
    """What the operator's routes cost after a change, in a city that is full of jams."""
    links = world.call("GET", "/document")["document"]["network"]["links"]
    table = {"variables": [f"speed:{link['id']}" for link in links], "start": 0, "step": 60, "steps": 30}

    def ms(method: str, path: str, **fields: Any) -> float:
        world.call("POST", "/measurements", variable="change", value=time.perf_counter())
        began = time.perf_counter()
        world.call(method, path, **fields)
        return 1000 * (time.perf_counter() - began)

    peer = median(ms("POST", "/tables", **table) for _ in range(repeats))
    for path in ("/jams", "/links.geojson"):
        show(f"5,040 links: GET {path}", median(ms("GET", path) for _ in range(repeats)), "a table of speeds", peer)


def burden(world: rig.World, browser: Any) -> None:
    alone, address = call_ms(world), urlsplit(world.server)
    with browser.new_page(viewport=_WINDOW) as page:
        page.goto(world.page_url)
        page.wait_for_selector("#time-space canvas")
        show("a call, with 5,040 links on an open page", call_ms(world), "unwatched", alone)
    show("a call, after that page was closed", call_ms(world), "unwatched", alone)
    with ExitStack() as stack:
        for _ in range(3):
            listener = stack.enter_context(socket.socket())
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
            listener.connect((address.hostname, address.port))
            listener.sendall(f"GET /v1/worlds/{world.name}/events HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
        show("a call, with 3 listeners that never read", call_ms(world), "unwatched", alone)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    repeats = parser.parse_args().repeats
    if not rig.CHROMIUM:
        parser.error("there is no Chromium on PATH")
    with rig.serving() as server, rig.chromium() as browser:
        injection(server, browser, repeats)
        small, large = city(server, 4), city(server, 35)
        peer = responsiveness(small, browser, repeats)
        for label, ms in responsiveness(large, browser, repeats).items():
            show(f"5,040 links: {label}", ms, "80 links", peer[label])
        answers(large, repeats)
        burden(large, browser)


if __name__ == "__main__":
    main()
