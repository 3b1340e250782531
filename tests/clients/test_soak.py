import time

from benchmarks.soak import soak


async def test_memory_levels_off(tmp_path, monkeypatch):
    """A quick soak, whose days last four hours. That is longer than anything is meant to be remembered."""
    # Or the machine's speed would decide when the store compacts.
    monkeypatch.setattr(time, "thread_time", lambda: 0.0)
    fleet = [{"nodes": ["x1"]}, {"nodes": ["x2"]}]
    small = {
        "network.size": 2,
        "fleet": fleet,
        "watch": [],
        "horizon": 300,
        "replications": 2,
        "real_world.interval": 60,
    }
    *_, earlier, _, last = [day async for day in soak(7, 4 * 3600, tmp_path, small)]
    assert last.rollbacks > earlier.rollbacks
    assert last.server_mb <= 1.1 * earlier.server_mb
    assert last.clients_mb <= 1.1 * earlier.clients_mb
    assert last.store_mb <= 1.1 * earlier.store_mb
