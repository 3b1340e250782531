import shutil

import numpy as np
import pytest

import adhocsim
from benchmarks.forecasts import ROADS, jam_scores, mainline, score

FAULTY = list(ROADS["i15"].faulty)


def copy_until(source, target, cut, *, history=True):
    """The data with only the measurements that start before `cut`."""
    shutil.copytree(
        source, target, copy_function=shutil.copyfile, ignore=None if history else lambda *_: ["history.csv"]
    )
    target.chmod(0o755)
    header, *lines = (source / "measurements.csv").read_text().splitlines(keepends=True)
    (target / "measurements.csv").write_text(header + "".join(line for line in lines if line < cut))
    return target


def healthy(folder):
    return [name for name in mainline(folder) if name not in FAULTY]


@pytest.fixture
def small_models(monkeypatch):
    monkeypatch.setattr("clients.forecaster.examples._SHOWINGS", ((1, 0.2),))
    monkeypatch.setattr("clients.forecaster.perceptron._STEPS", 20)
    monkeypatch.setattr("clients.forecaster.trees._MOST_EXAMPLES", 200)
    monkeypatch.setattr("clients.forecaster.trees._OPTIONS", {"max_iter": 2})


def test_a_real_day_beats_the_baselines_with_honest_bands(shared_data, tmp_path, monkeypatch):
    """A third of the learner, alone. `benchmarks.forecasts` runs all of it beside the simulators, on both roads."""
    monkeypatch.setattr("clients.forecaster.predictor._MEMBERS", 1)
    monkeypatch.setattr("clients.forecaster.trees._MOST_EXAMPLES", 8000)
    monkeypatch.setattr("clients.forecaster.trees._OPTIONS", {"max_iter": 30, "learning_rate": 0.3, "max_bins": 31})
    folder = copy_until(shared_data / "i15", tmp_path / "day", "2019-08-12T21")
    results = adhocsim.backtest(folder, {"simulators": False})
    for label, figures in score(folder, results, healthy(folder)).items():
        rivals = ["persistence", "profile", "profile+trend"] + ["ridge"] * ("speed" in label)
        assert figures["adhocsim"] <= min(figures[rival] for rival in rivals), label
        assert figures["answered"] == 1
        assert 0.85 <= figures["in_band"] <= 0.95, label
    jams = jam_scores(folder, results, healthy(folder))
    assert jams["adhocsim"] <= 0.75 * min(jams["persistence"], jams["usual day"])
    assert [fault["sensor"] for fault in results.summary["faults"]] == FAULTY


def test_without_history_it_still_answers_and_finds_the_faulty_stations(shared_data, tmp_path):
    folder = copy_until(shared_data / "i15", tmp_path / "day", "2019-08-12T21", history=False)
    results = adhocsim.backtest(folder, {"replications": 2})
    for label, figures in score(folder, results, healthy(folder)).items():
        assert figures["answered"] == 1
        assert figures["adhocsim"] <= 1.15 * figures["persistence"], label
    assert sorted(fault["sensor"] for fault in results.summary["faults"]) == FAULTY


def test_forecasts_do_not_depend_on_later_measurements(shared_data, tmp_path, small_models):
    short, long = (
        adhocsim.backtest(copy_until(shared_data / "i15", tmp_path / cut[-2:], cut), {"replications": 2})["forecasts"]
        for cut in ("2019-08-12T03", "2019-08-12T04")
    )
    long = long[long["issued_at"] <= 3 * 3600]
    assert short["issued_at"].max() == 3 * 3600
    for column in short.dtype.names:
        np.testing.assert_array_equal(short[column], long[column])


def test_history_that_overlaps_the_run_is_not_learned_from(shared_data, tmp_path, small_models):
    clean = copy_until(shared_data / "i15", tmp_path / "clean", "2019-08-12T01")
    leaky = copy_until(shared_data / "i15", tmp_path / "leaky", "2019-08-12T01")
    with (leaky / "history.csv").open("a") as history:
        history.writelines((shared_data / "i15/measurements.csv").read_text().splitlines(keepends=True)[1:])
    before, after = (adhocsim.backtest(folder, {"simulators": False}) for folder in (clean, leaky))
    np.testing.assert_array_equal(before["forecasts"]["value"], after["forecasts"]["value"])
    assert any("may not see the future" in note for note in after.summary["notes"])


def test_a_folder_without_measurements_is_refused(tmp_path):
    (tmp_path / "network").mkdir()
    with pytest.raises(adhocsim.InputError, match=r"has no measurements\.csv"):
        adhocsim.backtest(tmp_path)
