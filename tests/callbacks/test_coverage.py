from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from callbacks.evaluation.naive import fitted_baselines
from callbacks.evaluation.naive_quantiles import NaiveQuantiles, naive_points
from callbacks.evaluation.scoreboard import Scoreboard
from models.baselines.naive import Persistence
from models.core.forecast import Forecast
from models.core.stages import Stage
from tests.support import data_module, metrics_of, plain_trainer, tiny_series, write_files

LEVELS = (0.1, 0.5, 0.9)


class StandardNormal(Stage):
    def apply(self, forecast, batch):
        quantiles = torch.special.ndtri(torch.tensor(LEVELS)).expand(*forecast.point.shape, -1)
        return Forecast(quantiles[..., 1], quantiles, LEVELS)


def scored(series, batch_size=64):
    board, data = Scoreboard(), data_module(series, history=2, horizon=2, batch_size=batch_size)
    plain_trainer(callbacks=[board, StandardNormal()]).test(Persistence(), data, verbose=False)
    return board.findings(), data.prepared.plan.domains["overall"]


def noise(frequency="1h"):
    series = tiny_series(steps=700, nodes=12, frequency=frequency)
    return replace(series, values=np.random.default_rng(0).normal(size=series.values.shape).astype(np.float32))


@pytest.mark.parametrize("batch_size", [7, 64])
def test_coverage_by_level_step_node_and_time_of_day_equals_a_whole_table_calculation(batch_size):
    series = noise()
    series.values[(series.times.hour >= 12) & (series.times.hour < 18)] *= 3
    series.values[:, 4] *= 50
    series.values[::5, 2] = np.nan
    table = pd.DataFrame(series.values[..., 0].copy(), series.times.rename("time"), pd.Index(series.nodes, name="node"))
    findings, origins = scored(series, batch_size)
    rows = pd.concat({step: table.iloc[origins + step].stack().dropna() for step in (1, 2)}, names=["step"])
    rows = rows.to_frame("value").reset_index()
    inside, found = rows.value.abs() < 1.2815516, findings.metrics["calibration"]["overall"]
    assert found["share_below"] == pytest.approx([(rows.value < z).mean() for z in (-1.2815516, 0, 1.2815516)])
    assert found["by_step"] == pytest.approx(inside.groupby(rows.step).mean().tolist())
    quarters, nodes = inside.groupby(rows.time.dt.hour // 6).mean(), inside.groupby(rows.node).mean()
    assert list(found["by_time_of_day"].values()) == pytest.approx(quarters.tolist())
    assert [found["by_node"][key] for key in ("min", "median")] == pytest.approx([nodes.min(), nodes.median()])
    assert [each["node"] for each in found["by_node"]["worst"]][:1] == ["n4"]
    assert len(found["by_node"]["worst"]) == 10
    assert f"{quarters[2]:.0%} of the values from 12:00 to 18:00 on overall." in " ".join(findings.warnings)


def test_true_quantiles_get_no_warning_and_daily_data_no_time_of_day():
    findings, _ = scored(noise("1D"))
    assert "by_time_of_day" not in findings.metrics["calibration"]["overall"]
    assert not [warning for warning in findings.warnings if "interval holds" in warning]


def walks(steps=500):
    """Simulated random walks of different sizes, whose steps grow tenfold after training."""
    sizes = np.geomspace(1, 100, 12) * np.where(np.arange(steps) < 0.62 * steps, 1, 10)[:, None]
    values = (sizes * np.random.default_rng(0).normal(size=sizes.shape)).cumsum(0)
    return replace(tiny_series(steps, 12, frequency="1D"), values=values[..., None].astype(np.float32)), sizes


def persistence_quantiles(series, origins, source=True):
    data = data_module(series, history=20, horizon=2)
    baselines, windows = {"last": fitted_baselines(data)["Persistence"]}, data.domain_windows("overall")
    naive, batch = NaiveQuantiles(baselines, data, LEVELS, torch.device("cpu")), windows.batch(np.array(origins))
    naive.train.origins = naive.train.origins[: None if source else 0]
    return dict(naive.forecasts(naive_points(baselines, batch), batch.inputs(), windows))["last"]


@pytest.mark.parametrize("source", [True, False])
def test_the_naive_quantiles_of_a_random_walk_are_near_the_true_ones_at_each_node_after_a_shift(source):
    series, sizes = walks()
    forecast = persistence_quantiles(series, range(420, 495), source)
    widths = (forecast.quantiles[..., 2] - forecast.quantiles[..., 0])[..., 0].median(0).values.numpy()
    np.testing.assert_allclose(widths, 2 * 1.2816 * np.sqrt([[1], [2]]) * sizes[-1], rtol=0.3)
    assert forecast.quantiles[..., 1].equal(forecast.point)


@pytest.mark.parametrize("source", [True, False])
def test_the_naive_quantiles_depend_neither_on_later_values_nor_on_the_batch(source):
    whole = persistence_quantiles(walks()[0], range(349, 400), source).quantiles
    for origin in (349, 352, 366):
        series = walks()[0]
        series.values[origin + 1 :] *= -7
        torch.testing.assert_close(persistence_quantiles(series, [origin], source).quantiles[0], whole[origin - 349])


@pytest.mark.long
def test_fit_and_test_give_the_baselines_an_interval_score_and_report_the_coverage(shiftcast, tmp_path):
    series = tiny_series()
    counts = replace(series, values=np.random.default_rng(0).poisson(1, series.values.shape).astype(np.float32))
    flags = "--model=Persistence", "--quantiles=[0.1,0.5,0.9]", "--data.history=4", "--data.horizon=2"
    assert "Ties shared" in shiftcast("fit", *write_files(tmp_path, counts), *flags, "--run_dir=run")
    assert "Are the quantiles true?" in Path("run/report.html").read_text()
    later = write_files(tmp_path / "later", replace(counts, times=counts.times + pd.Timedelta(days=70)))
    for run, table in {"again": [], "new": later}.items():
        shiftcast("test", "--ckpt_path=run/checkpoints/best.ckpt", *table, f"--run_dir={run}", "--pictures=false")
        assert all(
            0 < each["overall"]["wis"] < each["overall"]["mae"] for each in metrics_of(run)["baselines"].values()
        )
    assert metrics_of("again")["baselines"] == metrics_of("run")["baselines"]
