import numpy as np
import pandas as pd
import pytest
import torch

from callbacks.evaluation.naive import fixed_baselines
from callbacks.online.ensemble import SafetyNet
from models.baselines.naive import Drift
from models.losses import L1
from models.online.distribution import KNOTS
from models.online.driver import Feed, drive
from models.online.ensemble import Ensemble, blend_weights, widened
from tests.support import data_module, metrics_of, plain_trainer, tiny_series, write_files


def test_the_weights_follow_the_formula_and_without_evidence_the_model_keeps_all():
    recent = torch.tensor([[2.0, 6.0], [1.0, 9.0], [4.0, 1.0]])  # [candidate, node]
    own, pooled = (recent[0] / recent).numpy(), (recent[0].sum() / recent.sum(1, keepdim=True)).numpy()
    odds = (own**0.3 * pooled**0.7) ** 5 * np.exp([[0], [-3], [-3]])
    np.testing.assert_allclose(blend_weights(recent[None, ..., None])[0, ..., 0], odds / odds.sum(0), rtol=0.02)
    assert blend_weights(torch.zeros(1, 3, 1, 1)).flatten().tolist() == [1, 0, 0]


def plain_ensemble(candidates, rows, memory):
    """The ensemble's formulas in NumPy, for one channel, with every sum taken anew at each origin."""
    (origins, horizon, kinds, nodes), seen = candidates.shape, ~np.isnan(rows)
    errors, usual, gate = np.zeros((origins, kinds, nodes)), np.zeros((kinds, nodes)), 1.0
    blends, corrections, final = (np.zeros((origins, horizon, nodes)) for _ in range(3))
    terms, coefficients = [[] for _ in range(horizon)], np.zeros((horizon, kinds))
    for now in range(origins):
        due, row = [(now - 1 - lead, lead) for lead in range(min(now, horizon))], np.nan_to_num(rows[now])
        if due:
            size = np.mean([np.abs(candidates[at] - row) for at in due], 0) * seen[now]
            ratios = [
                sorted(a / b for a, b in zip(*each, strict=True) if a and b) for each in zip(size, usual, strict=True)
            ]
            shared = np.array([[max(1, each[(len(each) - 1) // 2]) if each else 1] for each in ratios])
            kept = np.where(usual > 0, np.minimum(size, 5 * usual * shared), size)
            usual = np.where(usual > 0, usual + 0.05 * (size > 0) * (kept - usual), kept)
            weight = np.divide(kept, size, out=np.ones_like(size), where=size > 0).min(0) ** 2 * seen[now]
            before, made = (np.array([each[at] * weight for at in due]) for each in (row - blends, corrections))
            gate = np.clip(gate + 2 * (abs(before) - abs(before - made)).sum() / (abs(made).sum() + 1e-12) + 0.1, 0, 1)
        for then, lead in due if seen[now].any() else ():
            errors[then] += np.abs(candidates[then, lead] - row) * weight
            x, y = (candidates[then, lead] - blends[then, lead]) * weight, (row - blends[then, lead]) * weight
            x, y = (each / (abs(y) + abs(x).mean(0)).mean() for each in (x, y))
            terms[lead].append((x, y, 1 / (1.3 * abs(y - coefficients[lead] @ x) + 0.3 * abs(x).mean(0) + 1e-6)))
            ages = 0.99 ** np.arange(len(terms[lead]))[::-1]
            gram = sum(age * (x * w) @ x.T for age, (x, _, w) in zip(ages, terms[lead], strict=True))
            moment = sum(age * (x * w) @ y for age, (x, y, w) in zip(ages, terms[lead], strict=True))
            coefficients[lead] = np.linalg.solve(gram + np.diag(5 * gram.diagonal() / ages.sum() + 1e-3), moment)
        recent = torch.from_numpy(errors[max(0, now - memory) : now].sum(0))
        blends[now] = (blend_weights(recent[None, ..., None])[..., 0].numpy() * candidates[now]).sum(1)
        corrections[now] = np.einsum("hk,hkn->hn", coefficients, candidates[now] - blends[now][:, None])
        low = np.maximum(candidates[now].min(1), np.where(candidates[now].min(1) < 0, -np.inf, blends[now] / 2))
        final[now] = (blends[now] + gate * corrections[now]).clip(low, candidates[now].max(1))
    return final


@pytest.mark.parametrize(("batch_size", "stride"), [(1, 1), (7, 1), (4, 3)])
def test_it_blends_as_its_formulas_say_at_any_stride(batch_size, stride):
    series = tiny_series(80, gaps=0.1)
    series.values[50, 1] = 900
    model, data = Drift(), data_module(series, horizon=6, batch_size=batch_size, stride=stride)
    found = plain_trainer(callbacks=[SafetyNet()]).predict(model, data.ask(backtest=True))
    windows = data.predict_dataloader().windows
    batch = windows.batch(np.arange(5, 80))  # from half a history on
    rivals = (each(batch).where(batch.history_mask[:, -1:], model(batch)) for each in fixed_baselines(model.info))
    candidates = torch.stack([model(batch), *rivals], dim=2)[..., 0].double().numpy()
    expected = plain_ensemble(candidates, series.values[5:, :, 0], memory=12)[windows.origins - 5]
    np.testing.assert_allclose(torch.cat([each.point for each in found])[..., 0], expected, rtol=2e-3)


def blended(candidates, rows):
    """The last blend of candidates `[origin, candidate, node]` one step ahead, given the rows that they forecast."""
    step, origins = Ensemble((1, *candidates.shape[1:], 1), L1(), torch.device("cpu")), list(range(len(rows)))
    feed = Feed(origins, [each + 1 for each in origins], rows[..., None])
    return drive(step, feed, candidates[:, None, ..., None])[:, 0, 0, :, 0]


def test_what_the_other_nodes_taught_does_not_take_a_reopened_one_to_zero():
    torch.manual_seed(0)
    candidates = 100 + 5 * torch.randn(200, 3, 20)  # the model, the last value and the last cycle
    truth = 1.3 * candidates[:, 1] - 0.3 * candidates[:, 0]
    candidates[-1, :, 0] = torch.tensor([1000.0, 100, 0])
    assert 50 <= blended(candidates, truth)[-1, 0] <= 150


def test_stacking_finds_the_mean_of_two_forecasts_with_errors_of_their_own():
    torch.manual_seed(0)
    truth, candidates = torch.zeros(300, 20), torch.randn(300, 2, 20)
    assert blended(candidates, truth)[150:].abs().mean() < 1.05 * candidates.mean(1).abs().mean()


def test_one_wild_reading_does_not_move_the_other_nodes_weights():
    torch.manual_seed(0)
    truth, candidates = torch.zeros(60, 8), torch.randn(60, 2, 8) * torch.tensor([[1.0], [20.0]])
    wild = truth.clone()
    wild[55, 0] = 1e6
    assert (blended(candidates, wild) - blended(candidates, truth))[:, 1:].abs().max() < 0.2


def test_forecasts_that_disagree_widen_the_distribution_and_keep_its_median():
    normal = torch.special.ndtri(torch.tensor(KNOTS))
    torch.testing.assert_close(widened(normal, KNOTS, torch.tensor(0.0)), normal)
    torch.testing.assert_close(widened(normal, KNOTS, torch.tensor(1.0)), normal * 2**0.5, rtol=0.07, atol=0)


@pytest.mark.long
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


def test_without_a_cycle_it_averages_out_noise_that_the_model_follows(shiftcast):
    noise = np.random.default_rng(0).normal(size=(400, 6))
    pd.DataFrame(100 + 10 * noise, columns=list("abcdef")).to_csv("noise.csv", index=False)
    shiftcast("fit", "--data.series=noise.csv", "--model=Drift", "--blend=true", "--refit=false", "--run_dir=run")
    best = 10 * (2 / np.pi) ** 0.5  # the true level's MAE, where the last value's is 1.41 times that
    assert metrics_of("run")["domains"]["overall"]["mae"] < 1.15 * best
