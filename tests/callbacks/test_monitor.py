import numpy as np
import pandas as pd
import pytest
import torch

from models.analysis.running_statistics import flat_run, rolling_max, rolling_mean, stretches
from tests.support import metrics_of, tiny_series, write_files


def test_the_running_statistics_equal_pandas():
    values = tiny_series(gaps=0.3).values
    table = pd.DataFrame(values[..., 0])
    means, highest = table.rolling(6, min_periods=4).mean(), table.rolling(6, min_periods=1).max().fillna(-np.inf)
    means[:5] = np.nan
    for first in (0, 3, 5, 40, len(values) - 1):
        assert np.allclose(rolling_mean(torch.tensor(values), 6, first)[..., 0], means[first:], equal_nan=True)
        assert np.allclose(rolling_max(torch.tensor(values), 6, first)[..., 0], highest[first:])
    assert flat_run(torch.tensor([1, 1, 2, 2, 2, torch.nan, torch.nan])[:, None, None]).flatten().tolist() == [
        1,
        2,
        1,
        2,
        3,
        1,
        1,
    ]
    severity = torch.tensor([2.0, 3, 0, 4, 6, 5])[:, None, None]
    *_, first, last, peak = stretches(severity > 1, severity, torch.arange(6) == 4)
    assert (first.tolist(), last.tolist(), peak.tolist()) == ([0, 3, 4], [1, 3, 5], [3, 4, 6])


@pytest.mark.long
def test_it_is_quiet_on_the_source_and_finds_a_stuck_sensor_a_level_shift_and_noise(shiftcast, tmp_path):
    series = tiny_series(steps=1200)
    printed = shiftcast("fit", "--model=Persistence", *write_files(tmp_path, series), "--run_dir=clean")
    assert "stayed within the source's range" in printed

    series.values[900:950, 1] = series.values[900, 1]
    series.values[1000:, 2] -= 8  # less than its daily swing
    series.values[1100:1150, 3, 0] += np.tile([4, -4], 25)
    write_files(tmp_path, series)
    printed = shiftcast("test", "--ckpt_path=clean/checkpoints/best.ckpt", "--run_dir=faulty")
    alarms = pd.DataFrame(metrics_of("faulty")["monitor"]["alarms"])
    stuck = alarms[alarms.kind == "stuck"]
    assert stuck[["node", "start", "steps"]].to_numpy().tolist() == [["n1", str(series.times[900]), 50]]
    assert alarms[(alarms.kind == "below the source's range") & (alarms.node == "n2")].steps.sum() > 120
    assert set(alarms[alarms.kind == "large errors"].node) == {"n3"}
    assert set(alarms.node) == {"n1", "n2", "n3"}
    assert "stuck: node n1" in printed
    assert "stuck" in (tmp_path / "faulty/report.html").read_text()
    assert "below the source's range: node n2" in shiftcast("predict", "--ckpt_path=clean/checkpoints/best.ckpt")


@pytest.mark.realdata
@pytest.mark.parametrize(
    ("dataset", "source", "later"),
    [
        ("metr-la-week", "[[2012-03-01, 2012-03-02], [2012-03-05, 2012-03-06]]", "[2012-03-07, 2012-03-07]"),
        ("pems-bay-16", "[[2017-01-01, 2017-03-31]]", "[2017-04-01, 2017-04-30]"),
    ],
)
@pytest.mark.long
def test_on_real_traffic_false_alarms_are_rare_and_injected_faults_are_found(
    shiftcast, real_data, dataset, source, later
):
    """The later period is of the source's kind, and sets none of the limits. `pytest -rP` prints the figures."""
    split = ["--data.split=DateRanges", f"--data.split.source={source}", f"--data.split.targets={{later: {later}}}"]
    series = real_data / dataset / "speed.csv"
    shiftcast(
        "fit",
        "--model=Persistence",
        f"--data.series={series}",
        *split,
        "--data.missing=0",
        "--pictures=false",
        "--data.batch_size=512",
        "--run_dir=clean",
    )
    rate = metrics_of("clean")["monitor"]["alarm_rate"]["later"]

    table = pd.read_csv(series, index_col=0)
    stuck, shifted, fault = table.columns[:8], table.columns[8:16], table.index[-240:-48]  # 16 hours of the last day
    table.loc[fault, stuck] = table.loc[fault[0], stuck].to_numpy()
    table.loc[fault, shifted] = (table.loc[fault, shifted] - 20).clip(lower=1)
    table.to_csv("faulty.csv")
    shiftcast("test", "--ckpt_path=clean/checkpoints/best.ckpt", "--data.series=faulty.csv", "--run_dir=faulty")
    alarms = pd.read_csv("faulty/tables/shift_alarms.csv", dtype={"node": str}).query(f"end >= '{fault[0]}'")
    found = [
        set(alarms[alarms.kind.str.startswith(kind)].node) & set(nodes)
        for kind, nodes in (("stuck", stuck), ("below", shifted))
    ]
    print(f"{dataset}: false alarms on {rate:.2%}; found {len(found[0])} of 8 stuck, {len(found[1])} of 8 shifted")
    assert rate < 0.03
    assert len(found[0]) == 8
    assert len(found[1]) >= 7
