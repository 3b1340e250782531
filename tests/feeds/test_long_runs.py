"""Short versions of `benchmarks.feeds`."""

import shutil

import pytest

from adhocsim.running.jobs import backtest_scenario
from adhocsim.running.runner import run_plan
from adhocsim.scenario.plan import make_plan
from benchmarks.feeding.fortnight import CHANGES, fortnight


@pytest.mark.parametrize("season", CHANGES)
async def test_a_fortnight_across_daylight_saving_files_every_reading_in_its_hour(season, tmp_path):
    right = await fortnight(CHANGES[season], tmp_path, step_s=1800, rows_at_once=24)
    assert right == dict.fromkeys(("sent", "stored", "archive", "profile", "forecaster"), 14 * 48)


async def test_a_morning_of_i15_through_mqtt_ends_with_the_backtest_s_forecast(shared_data, tmp_path):
    """Two hours are too few to score within 2%. But once every row is in, their order must have left no trace."""
    pytest.importorskip("aiomqtt", reason="needs the extra mqtt")
    from benchmarks.feeding.broker import MOSQUITTO
    from benchmarks.feeding.unruly import through_mqtt

    if not MOSQUITTO:
        pytest.skip("needs mosquitto")
    folder = shutil.copytree(shared_data / "i15", tmp_path / "i15", copy_function=shutil.copyfile)
    folder.chmod(0o755)
    (folder / "history.csv").unlink()
    header, *lines = (folder / "measurements.csv").read_text().splitlines(keepends=True)
    (folder / "measurements.csv").write_text(
        header + "".join(x for x in lines if "2019-08-12T06" < x < "2019-08-12T08")
    )
    plan = make_plan(backtest_scenario(folder, {"simulators": False}))
    record, tally = await through_mqtt(plan, folder / "measurements.csv", kills_s=(6.5 * 3600, 7.25 * 3600))
    fed, backtest = (
        {row[1:3]: row.value for row in run.forecasts if row.issued_at == plan.end and row.variable[0] != "j"}
        for run in (record, await run_plan(plan))
    )
    assert (tally["rows"], tally["kills"]) == (19 * 24, 2) and tally["late"] > 10 and tally["repeated"] > 20
    assert fed == backtest and len(fed) == 19 * 2 * 6
