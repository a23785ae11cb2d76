"""`--refit`, `--init_from`, and a resume with nothing to do."""

import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from lightning.pytorch.callbacks import Callback, LearningRateMonitor

import shiftcast as api
from datamodules.graph import Graph
from lightning_app.cli import catalog
from models.core.checkpoint import read_checkpoint
from models.core.transfer import start_from, untrained_copy
from tests.support import data_module, metrics_of, on_two_ranks, tiny_series, weights_of, write_files

SMALL = [
    "--model=RDGCN",
    "--pictures=false",
    "--trainer.logger=false",
    "--trainer.max_epochs=2",
    "--data.batch_size=32",
]


@pytest.mark.long
def test_refit_learns_from_every_row_for_as_many_epochs_and_leaves_the_scores_alone(shiftcast):
    flags = [*write_files(Path()), *SMALL]
    shiftcast("fit", *flags, "--run_dir=plain", "--refit=false")
    assert not Path("plain/checkpoints/final.ckpt").exists()
    printed = shiftcast("fit", *flags, "--run_dir=a")
    assert metrics_of("a")["domains"] == metrics_of("plain")["domains"]
    assert "It learnt from 101 of the 168 steps" in printed
    assert "final.ckpt\n  It learnt from all 168 steps, between 2024-01-04 00:00:00 and 2024-01-10 23:00:00." in printed
    best, final = (read_checkpoint(f"a/checkpoints/{name}.ckpt") for name in ("best", "final"))
    assert final["global_step"] == (best["epoch"] + 1) * np.ceil((168 - 12) / 32)
    assert float(final["shiftcast"]["data"]["mean"]) == pytest.approx(tiny_series().values.mean())
    assert api.load("a").checkpoint.name == "final.ckpt"
    assert "--init_from" in shiftcast("fit", "--ckpt_path=a/checkpoints/final.ckpt", status=2)
    shiftcast("fit", "--ckpt_path=plain/checkpoints/last.ckpt", "--refit", "--run_dir=plain")  # added afterwards
    shiftcast("fit", "--ckpt_path=plain", "--refit", "--run_dir=plain")  # it has one by now
    torch.testing.assert_close(weights_of("plain/checkpoints/final.ckpt"), final["state_dict"])


@pytest.mark.parametrize(("holiday", "updates"), [(None, 4), ("2024-01-10", 8)])
def test_hybrid_is_refitted_from_its_scored_weights_unless_the_newest_rows_change_its_layers(holiday, updates):
    series = tiny_series()
    rows = pd.DataFrame(series.values[..., 0], series.times, series.nodes)
    pd.DataFrame({"date": [holiday or "2024-12-25"]}).to_csv("holidays.csv", index=False)
    settings = BRIEF | {"trainer": {"max_steps": 8}, "data": {"holidays": "holidays.csv"}, "model.periods": ["day"]}
    api.fit(rows, run_dir="a", **settings, **{"model.learning_rate": 1e-9})
    best, final = (read_checkpoint(f"a/checkpoints/{name}.ckpt") for name in ("best", "final"))
    assert final["global_step"] == round(best["global_step"] * updates / 8)
    weights = [each["state_dict"]["network.encoder.weight"] for each in (best, final)]
    assert torch.allclose(*weights, atol=1e-6) == (holiday is None)


def test_a_refit_suits_callbacks_that_log_read_the_validation_loss_or_cannot_be_copied():
    class Watcher(Callback):
        def __init__(self):
            self.lock, self.losses = threading.Lock(), []

        def on_train_epoch_end(self, trainer, module):
            self.losses.append(trainer.callback_metrics["val/loss"])

    trainer = {"max_epochs": 1, "callbacks": [watcher := Watcher(), LearningRateMonitor()]}
    model = api.fit(shops(np.sign, 60)[0], model="MLP", trainer=trainer, test_after_fit=False)
    assert (model.checkpoint.name, len(watcher.losses)) == ("final.ckpt", 2)


def test_a_refit_keeps_the_weights_that_a_model_came_with_and_those_that_are_frozen():
    rows, model = shops(np.sign, 60)[0], api.MLP()
    model.attach(api.NetworkDataModule(series=rows))
    name, frozen = next(model.named_parameters())
    frozen.requires_grad_(False).fill_(0.01)
    final = api.fit(rows, model=model, trainer={"max_epochs": 1}, test_after_fit=False).checkpoint
    assert (final.name, weights_of(final)[name].unique().tolist()) == ("final.ckpt", [pytest.approx(0.01)])


class Memoriser(api.Forecaster):
    """Knows its training rows by heart, and says 0 for any other."""

    def summarise(self, train):
        steps, values = train.observations()
        return {"rows": torch.zeros(1000, *values.shape[1:]).index_copy(0, torch.from_numpy(steps), values)}

    def forward(self, batch):
        return self.info.statistics["rows"][batch.origin + 1][:, None]


def test_the_final_models_intervals_ignore_its_errors_on_rows_that_it_learnt():
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(500, 20)), pd.date_range("2020-01-01", periods=500))
    rows = rows.add_prefix("n")
    model = api.fit(rows[:400], model=Memoriser, refit=True, test_after_fit=False)
    forecast = model.predict(rows[:400], intervals=0.9)
    assert (forecast["q0.95"] - forecast["q0.05"]).mean() == pytest.approx(2 * 1.645, rel=0.2)
    past = model.predict(rows, intervals=0.9, backtest=True)
    later = past[past.time.isin(rows.index[400:])]
    truth = rows.stack().loc[list(zip(later.time, later.node, strict=True))].to_numpy()
    assert ((later["q0.05"] <= truth) & (truth <= later["q0.95"])).mean() == pytest.approx(0.9, abs=0.03)


@pytest.mark.long
def test_a_resume_without_an_update_is_refused_and_its_fix_trains(shiftcast):
    shiftcast("fit", *write_files(Path()), *SMALL, "--run_dir=a")
    series = tiny_series(200, nodes=6, start="2024-02-01", seed=1)
    new = write_files(Path("new"), series)[0]
    error = shiftcast("fit", "--ckpt_path=a/checkpoints/last.ckpt", "--run_dir=b", status=2)
    assert "2 epochs (--trainer.max_epochs: 2) and 6 steps (--trainer.max_steps: no limit)" in error
    assert not Path("b").exists()
    assert "--init_from" in shiftcast("predict", "--ckpt_path=a/checkpoints/best.ckpt", new, status=2)
    assert "new nodes 'n5'" in shiftcast("fit", "--init_from=a", new, "--run_dir=b", "--refit")
    assert (metrics_of("b")["model"], metrics_of("b")["training"]["steps"]) == ("RDGCN", 8)
    assert api.load("b").predict().node.tolist() == list(series.nodes)
    assert "would replace" in shiftcast("fit", "--init_from=b", "--run_dir=b", "--overwrite", status=2)

    shiftcast("fit", "--init_from=a/checkpoints/best.ckpt", "--model.learning_rate=0", "--run_dir=still")
    torch.testing.assert_close(weights_of("still/checkpoints/best.ckpt"), weights_of("a/checkpoints/best.ckpt"))


def shops(effect, days=300):
    """Daily sales with a promotion that is known in advance, and whose effect on each day is given."""
    rng, times = np.random.default_rng(0), pd.date_range("2022-01-01", periods=days, name="time")
    promotion = (rng.random(days) < 0.3) & (effect(np.arange(days)) != 0)
    sales = 100 + (promotion * effect(np.arange(days)))[:, None] + rng.normal(0, 5, (days, 5))
    return pd.DataFrame(sales, times, list("abcde")), pd.Series(promotion, times, name="promotion")


BRIEF = {"pictures": False, "monitor": False, "test_after_fit": False, "model.members": 1}
BRIEF["trainer"] = {"max_steps": 60, "logger": False}


@pytest.mark.long
def test_a_plain_fit_learns_a_promotion_that_began_in_the_newest_rows():
    sales, promotion = shops(lambda day: 30 * (day >= 190))
    day, kind = promotion[:-1].to_numpy().nonzero()[0][-1], promotion.map({True: "sale", False: "plain"})
    events, future = pd.DataFrame({"promotion": promotion.astype(int), "kind": kind}), {"future": ["promotion", "kind"]}
    with pytest.warns(api.DataWarning, match="never changes"):
        model = api.fit(sales[:day], covariates=events, data=future, **BRIEF)
    forecast = model.predict(monitor=True)
    assert forecast.forecast.mean() == pytest.approx(130, abs=10)
    assert [each.categories for each in model.module.info.covariates] == [("plain", "sale"), None]
    assert forecast.attrs["warnings"] == []
    assert "stacking" not in torch.load(model.checkpoint)["callbacks"]["SafetyNet"]  # it made up for the promotion


@pytest.mark.long
def test_fine_tuning_learns_from_the_new_rows_and_scores_none_that_it_has_learnt():
    sales, promotion = shops(lambda day: np.where(day < 150, 30, -30))
    data = {"covariates": promotion.astype(int), "data": {"future": ["promotion"]}}
    api.fit(sales[:150], run_dir="old", **data, **BRIEF)
    tuned = api.fit(sales[:280], init_from="old", run_dir="new", pictures=False)
    assert [tuned.metrics["domains"][name]["count"] // 5 for name in ("source", "overall")] == [13, 39]
    past = tuned.predict(sales, backtest=True, blend=False).groupby("time").forecast.mean()
    assert past.index[0] == sales.index[150 + 78]
    assert past[promotion[280:].loc[lambda on: on].index].mean() < 105  # 130 before


@pytest.mark.long
def test_a_few_new_rows_are_learnt_and_the_scores_come_from_the_runs_scored_weights(shiftcast):
    series = tiny_series(171)
    old = replace(series, values=series.values[:168], times=series.times[:168])
    shiftcast("fit", *write_files(Path("old"), old), *SMALL, "--run_dir=a")
    printed = shiftcast("fit", "--init_from=a", *write_files(Path("new"), series), "--run_dir=b")
    assert "starts from the weights of a/checkpoints/best.ckpt" in printed.replace(f"{Path.cwd()}/", "")
    assert "It learnt from all 171 steps" in printed
    assert metrics_of("b")["domains"]["overall"]["count"] == 51 * 5
    Path("a/checkpoints/best.ckpt").unlink()
    assert "leaves none to validate" in shiftcast("fit", "--init_from=a", "--run_dir=c", status=2)


@pytest.mark.parametrize("fine_tunes", [False, True])
@pytest.mark.long
def test_a_ceiling_that_the_newest_rows_have_passed_is_forgotten(fine_tunes):
    times = pd.date_range("2023-01-02", periods=24 * 20, freq="h")
    usual = 30 + 140 * np.exp(-(((times.hour.to_numpy() - 13) / 2.5) ** 2))
    cars = pd.DataFrame(usual[:, None] * np.random.default_rng(0).normal(1, 0.03, (len(times), 3)), times, list("abc"))
    cars.iloc[: 24 * 12] = cars[: 24 * 12].clip(upper=100)
    settings = BRIEF | {"data": {"horizon": 6}}
    start = {"init_from": api.fit(cars[: 24 * 12], refit=False, **settings)} if fine_tunes else {}
    peak = api.fit(cars[:-14], **start, **settings).predict(intervals=0.9, blend=False).query("step == 4")
    assert (peak.forecast > 130).all()
    assert (peak["q0.95"] > peak.forecast).all()


def stored(model):
    return {
        "shiftcast": {"format": 3, "config": {"model": {}}, "data": model.info.state()},
        "state_dict": model.state_dict(),
    }


def trained(model, series, graph):
    model.attach(data_module(series, graph, horizon=2))
    with torch.no_grad():
        for weight in model.parameters():
            weight += 0.05 * torch.randn_like(weight)
    return model.eval()


@pytest.mark.parametrize("kept", [[0, 1, 2, 3, 4], [0, 1, 2, 3], [1, 2, 3]], ids=["added", "exchanged", "lost"])
@pytest.mark.parametrize(
    "model", [api.RDGCN(), api.STID(layers=1), api.Hybrid(without=["network"])], ids=["by link", "by node", "default"]
)
def test_weights_follow_their_nodes_and_links(model, kept):
    """n1, n2 and n3 are linked to each other alone, so their forecasts must not change."""
    series, graph = tiny_series(), Graph.from_edges(5, [0, 4, 1, 2, 3], [4, 0, 2, 3, 1])
    before, after = ((series.select_nodes(np.array(i)), graph.select_nodes(np.array(i))) for i in ([1, 2, 3, 4], kept))
    old, data = trained(untrained_copy(model), *before), data_module(*after, horizon=2)
    start_from(new := untrained_copy(model), stored(old), data, None)
    new.eval().attach(data)
    weights, pooled = old.state_dict(), {name: x for name, x in new.info.statistics.items() if x.shape == (1,)}
    old.configure(replace(old.info, mean=new.mean, std=new.std, statistics=old.info.statistics | pooled))  # as renewed
    old.load_state_dict(weights)
    old.eval().attach(earlier := data_module(*before, horizon=2))
    theirs = old(earlier.train_windows().sample(4))[:, :, :3]
    torch.testing.assert_close(new(data.train_windows().sample(4))[:, :, kept.index(1) :][:, :, :3], theirs)


@pytest.mark.slow
@pytest.mark.parametrize(
    "file", sorted((Path(__file__).parents[1] / "models" / "tiny").glob("*.yaml")), ids=lambda f: f.stem
)
def test_every_model_is_fine_tuned_and_refitted_with_a_new_and_a_lost_node(shiftcast, file):
    if issubclass(catalog.subclasses("Forecaster")[file.stem].load(), api.AutoODE.__base__):
        pytest.skip("it is calibrated on each window, and needs data of its own kind")
    quick = ["--pictures=false", "--trainer.max_epochs=1", "--trainer.limit_train_batches=2", "--test_after_fit=false"]
    shiftcast("fit", f"--config={file}", *write_files(Path()), *quick, "--run_dir=a")
    new = write_files(Path("new"), replace(tiny_series(seed=1), nodes=("n0", "n1", "n3", "n4", "n5")))
    printed = shiftcast("fit", "--init_from=a", *new, "--refit", "--test_after_fit=false", "--run_dir=b")
    assert "start afresh" not in printed
    assert api.load("b").predict().node.unique().tolist() == ["n0", "n1", "n3", "n4", "n5"]
    assert yaml.safe_load(Path("b/config.yaml").read_text())["init_from"].endswith("final.ckpt")


@pytest.mark.slow
def test_two_ranks_refit_as_one_does(shiftcast):
    flags = [*write_files(Path()), *SMALL, "--refit", "--model.loss=MSE"]  # L1's gradients can cancel to noise
    shiftcast("fit", *flags, "--run_dir=one")
    on_two_ranks(["fit", *flags, "--data.batch_size=16", "--run_dir=two"])
    one, two = (weights_of(f"{run}/checkpoints/final.ckpt") for run in ("one", "two"))
    torch.testing.assert_close(one, two, atol=1e-4, rtol=1e-3)
