import pytest

from benchmarks.closure import close_link


async def test_beyond_a_closure_only_the_ramps_add_traffic_and_its_queue_grows_as_a_shock_wave(shared_data):
    closed = await close_link(shared_data / "i15", "l10", 7 * 3600, {"replications": 4}, forecaster=False)

    assert closed.after["flow:l10"].max() == 0
    assert 0.25 < closed.after["flow:l15"][1:].mean() / closed.before["flow:l15"][1:].mean() < 0.4

    upstream = [closed.network.link[f"l{number}"] for number in range(9, -1, -1)]
    forecast_km, theory_km = closed.queue_km(upstream), closed.theory_km(upstream)
    assert forecast_km[4] - forecast_km[1] == pytest.approx(theory_km[4] - theory_km[1], rel=0.15)
