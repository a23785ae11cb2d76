import numpy as np
import pandas as pd
import pytest
from scipy.stats import ks_2samp

from callbacks.evaluation.diagnostics import Diagnostics, symmetry
from tests.support import metrics_of, tiny_series, write_files


def test_asymmetry_is_the_distance_to_the_mirror_image():
    rng = np.random.default_rng(0)
    for residuals in (rng.normal(size=2000), rng.exponential(size=2000) - 1):
        assert symmetry(residuals)["asymmetry"] == pytest.approx(ks_2samp(residuals, -residuals).statistic, abs=1e-3)


def test_errors_by_hour_and_node_equal_a_pandas_groupby(shiftcast, tmp_path, monkeypatch):
    series, seen = tiny_series(), []
    monkeypatch.setattr(Diagnostics, "on_test_end", lambda self, *arguments: seen.append(self))
    shiftcast(
        "test", "--model=Persistence", "--data.split=WeekdayWeekend", *write_files(tmp_path, series), "--run_dir=run"
    )
    errors = pd.DataFrame(series.values[..., 0], series.times, series.nodes).diff().abs()[series.times.day_of_week >= 5]
    by_node = pd.read_csv("run/tables/errors_by_node.csv").query("domain == 'weekend'").set_index("node").mae
    assert by_node.to_dict() == pytest.approx(errors.mean().to_dict(), rel=1e-5)
    assert np.allclose(seen[0].domains["weekend"].mae("time"), errors.groupby(errors.index.hour).mean().mean(axis=1))
    assert metrics_of("run")["against_best_naive"]["weekend"]["verdict"] == "worse"  # than the seasonal median
