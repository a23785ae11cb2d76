import numpy as np
import pandas as pd
import pytest
import torch

from models.online.ensemble import blend_weights
from tests.support import metrics_of, tiny_series, write_files


def test_the_weights_follow_the_formula_and_without_evidence_the_model_keeps_all():
    recent = torch.tensor([[2.0, 6.0], [1.0, 9.0], [4.0, 1.0]])  # [candidate, node]
    own, pooled = (recent[0] / recent).numpy(), (recent[0].sum() / recent.sum(1, keepdim=True)).numpy()
    odds = (own**0.3 * pooled**0.7) ** 5 * np.exp([[0], [-3], [-3]])
    np.testing.assert_allclose(blend_weights(recent[None, ..., None])[0, ..., 0], odds / odds.sum(0), rtol=0.02)
    assert blend_weights(torch.zeros(1, 3, 1, 1)).flatten().tolist() == [1, 0, 0]


def test_it_rescues_a_model_from_a_level_shift_and_reads_nothing_after_an_origin(shiftcast, tmp_path):
    series = tiny_series(steps=600)
    series.values[450:] /= 5
    flags = ["--model=SeasonalMedian", *write_files(tmp_path, series), "--data.horizon=3", "--pictures=false"]
    assert "The forecast adapts" in shiftcast("fit", *flags, "--blend", "--intervals=0.9", "--run_dir=blended")
    shiftcast("test", "--ckpt_path=blended/checkpoints/best.ckpt", "--blend=false", "--run_dir=frozen")
    shiftcast("test", "--ckpt_path=blended/checkpoints/best.ckpt", "--data.batch_size=5", "--run_dir=small")
    blended, frozen, small = map(metrics_of, ("blended", "frozen", "small"))
    assert "frozen" not in frozen
    assert blended["frozen"]["overall"]["mae"] == frozen["domains"]["overall"]["mae"]
    assert blended["domains"]["overall"]["mae"] < 0.1 * frozen["domains"]["overall"]["mae"]
    assert blended["domains"]["source"]["mae"] < 1.02 * frozen["domains"]["source"]["mae"]
    assert small["domains"]["overall"]["mae"] == pytest.approx(blended["domains"]["overall"]["mae"], rel=1e-5)

    def predict(*flags):
        shiftcast("predict", "--ckpt_path=blended/checkpoints/best.ckpt", *flags)
        return pd.read_csv("forecast.csv", parse_dates=["origin"])

    before = predict("--backtest")
    np.testing.assert_allclose(predict().forecast, before.forecast[-15:], rtol=1e-5)
    series.values[500:] += 100
    write_files(tmp_path, series)
    after, past = predict("--backtest"), before.origin < series.times[500]
    pd.testing.assert_frame_equal(before[past], after[past])
    assert not before[~past].equals(after[~past])
