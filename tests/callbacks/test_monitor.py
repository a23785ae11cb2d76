import numpy as np
import pandas as pd
import torch

from callbacks.signals import flat_run, rolling_mean, stretches
from tests.support import metrics_of, tiny_series, write_files


def test_the_running_statistics_equal_pandas():
    values = tiny_series(gaps=0.3).values
    expected = pd.DataFrame(values[..., 0]).rolling(6, min_periods=4).mean()[5:]
    assert np.allclose(rolling_mean(torch.tensor(values), 6)[5:, :, 0], expected, equal_nan=True)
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
