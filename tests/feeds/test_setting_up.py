"""Setting a live world up, and sharing its fleet out."""

import os

import pytest

from adhocsim.running.live import AS_LIVE, plan_for, set_up
from adhocsim.running.ranks import my_share
from adhocsim.scenario.loading import load_scenario
from sim_core.errors import InputError
from tests.adhocsim.commands import ROOT


async def set_up_with(town, name, keys):
    transport = town.transport()
    await set_up(await plan_for(load_scenario(name, keys), transport), transport)


async def test_a_live_world_keeps_its_origin_and_zone_and_is_not_stopped_by_another_scenario(town, monkeypatch):
    monkeypatch.setenv("TZ", "UTC")
    before = await town.get("/clock")
    with pytest.raises(InputError, match=r"real_world\.source=live"):
        await set_up_with(town, "steady", {})
    await set_up_with(town, "influx", AS_LIVE)
    assert await town.get("/clock") == before and "flow:eb10" in (await town.get(""))["watch"]


async def test_readings_that_came_before_the_scenario_are_taken_back(blank):
    await blank.post("time,detector,count\n0,D1,3\n60,D1,2\n")
    await blank.post({"variable": "level:gauge", "value": 4})
    await set_up_with(blank, ROOT / "examples/bypass/live.toml", {})
    assert [variable for variable, *_ in blank.measured()] == ["level:gauge"]
    assert "flow:D1" not in {row["variable"] for row in (await blank.get("/forecast"))["items"]}


async def test_no_detector_is_silent_at_the_first_instant(blank):
    await set_up_with(blank, ROOT / "examples/bypass/live.toml", {})
    for now in (0, 30_000):
        await blank.clock(now) if now else None
        assert [sensor["status"] for sensor in (await blank.get("/sensors"))["items"]] == ["ok", "ok"]


JOB = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "4"}


@pytest.mark.parametrize(
    ("variables", "share"),
    [
        ({}, range(6)),
        (JOB | {"SLURM_PROCID": "0"}, range(6)),
        (JOB | {"SLURM_PROCID": "1", "SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "3"}, [1, 4]),
    ],
    ids=["alone", "a batch script", "srun"],
)
def test_a_task_of_plain_srun_takes_its_share(monkeypatch, variables, share):
    monkeypatch.setattr(os, "environ", variables)
    with my_share() as mine:
        assert list(range(6))[mine] == list(share)
