import numpy as np
import pandas as pd
import pytest
import torch

from callbacks.online.intervals import Intervals
from models.baselines.naive import Persistence
from tests.support import data_module, metrics_of, plain_trainer, tiny_series, write_files


def noisier_later():
    series, rng = tiny_series(steps=1500, nodes=20), np.random.default_rng(1)
    series.values[:] = 50 + rng.normal(size=series.values.shape) * np.linspace(0.5, 5, 20)[:, None]
    series.values[1050:] = 50 + 3 * (series.values[1050:] - 50)
    return series


@pytest.mark.long
def test_adapted_intervals_keep_their_coverage_under_a_shift_that_breaks_static_ones(shiftcast, tmp_path):
    flags = ["--model=Persistence", *write_files(tmp_path, noisier_later()), "--data.history=1", "--data.horizon=2"]
    shiftcast("fit", *flags, "--run_dir=plain")
    for size in (7, 64):  # the checkpoint was written without the flag
        shiftcast(
            "test",
            "--ckpt_path=plain/checkpoints/best.ckpt",
            "--intervals=0.9",
            f"--data.batch_size={size}",
            f"--run_dir={size}",
        )
    metrics = metrics_of("64")
    assert metrics["intervals"]["static"]["source"]["coverage"] == pytest.approx(0.9, abs=0.01)
    assert metrics["intervals"]["static"]["overall"]["coverage"] < 0.5
    assert metrics["domains"]["overall"]["coverage"] == pytest.approx(0.9, abs=0.03)
    assert metrics_of("7")["domains"]["overall"]["width"] == pytest.approx(metrics["domains"]["overall"]["width"])

    def backtest():
        shiftcast("predict", "--ckpt_path=plain/checkpoints/best.ckpt", "--intervals=0.9", "--backtest")
        return pd.read_csv("forecast.csv", parse_dates=["origin"])

    before, changed = backtest(), noisier_later()
    changed.values[800:] += 100
    write_files(tmp_path, changed)
    after, past = backtest(), before.origin < changed.times[800]
    pd.testing.assert_frame_equal(before[past], after[past])
    assert not before[~past].equals(after[~past])
    width = (before["q0.95"] - before["q0.05"])[past].groupby(before.node).mean()
    assert width["n19"] / width["n0"] == pytest.approx(10, rel=0.25)


def test_a_model_keeps_its_own_quantiles_at_any_level_and_the_command_adds_the_mean(shiftcast, tmp_path):
    flags = [*write_files(tmp_path, noisy_counts()), "--model=Persistence", "--model.loss=Quantile", "--refit=false"]
    shiftcast("fit", *flags, "--trainer.max_steps=30", "--test_after_fit=false", "--run_dir=fit")
    stored = torch.load("fit/checkpoints/best.ckpt")
    del stored["callbacks"]["Intervals"]["online"]  # so that nothing is calibrated yet
    torch.save(stored, "fresh.ckpt")
    shiftcast("predict", "--ckpt_path=fresh.ckpt", "--output=own.csv")
    shiftcast(
        "predict", "--ckpt_path=fresh.ckpt", "--lead_in=0", "--quantiles=[0.8,0.95]", "--mean", "--output=more.csv"
    )
    own, more = pd.read_csv("own.csv"), pd.read_csv("more.csv")
    assert list(more)[5:] == ["forecast", "q0.8", "q0.95", "mean"]
    np.testing.assert_allclose(more["q0.95"], own["q0.95"], atol=0.51)
    share = np.log(4) / np.log(19)  # the logit of 0.8 against that of 0.95
    np.testing.assert_allclose(more["q0.8"], own["q0.5"] + share * (own["q0.95"] - own["q0.5"]), atol=0.51)
    assert more["mean"].between(own["q0.05"], own["q0.95"]).all()


def backtest(series, **settings):
    """Persistence's quantiles `[origin, node, level]` from the eleventh step on, and its forecasts."""
    trainer, model = plain_trainer(callbacks=[Intervals(**settings)]), Persistence()
    trainer.validate(model, data := data_module(series), verbose=False)
    forecasts = trainer.predict(model, data.ask(backtest=True))
    return [torch.cat([getattr(each, name) for each in forecasts])[:, 0, :, 0] for name in ("quantiles", "point")]


def noisy_counts():
    series, rng = tiny_series(steps=500, nodes=6), np.random.default_rng(0)
    series.values[:] = rng.poisson(20 * 4 ** np.arange(6)[:, None] * rng.lognormal(0, 0.3, series.values.shape))
    return series


def test_quantiles_of_counts_are_skewed_never_cross_and_hold_their_levels():
    series, levels = noisy_counts(), [0.05, 0.25, 0.5, 0.9, 0.95]
    quantiles, point = backtest(series, quantiles=levels)
    assert (quantiles.diff(dim=-1) >= 0).all()
    assert (quantiles[..., -1] - point).mean() > 1.2 * (point - quantiles[..., 0]).mean()
    below = (torch.from_numpy(series.values[12:]) <= quantiles[:-1]).float().mean((0, 1))
    assert below.tolist() == pytest.approx(levels, abs=0.025)


def test_a_node_that_starts_late_takes_its_width_from_its_own_errors():
    series, rng = noisy_counts(), np.random.default_rng(1)
    series.values[:400, 0], series.values[400:, 0, 0] = np.nan, rng.normal(1e6, 2e4, 100).round()
    quantiles, _ = backtest(series)
    ideal = 2 * 1.645 * 2e4 * 2**0.5
    assert (quantiles[-60:, 0, 1] - quantiles[-60:, 0, 0]).mean() == pytest.approx(ideal, rel=0.7)


def test_a_node_whose_last_reading_is_old_gets_a_wider_interval():
    series = tiny_series(steps=400)
    series.values[-20:, 2] = np.nan
    width = backtest(series)[0].diff(dim=-1)[..., 0]
    assert width[-1, 2] > 2 * width[-1, 1]
