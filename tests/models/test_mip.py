from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.nn.functional import layer_norm

from callbacks.latent_intervention import LatentIntervention
from datamodules.errors import UserError
from models.mip import MIP
from tests.support import built, data_module, on_two_ranks, plain_trainer, tiny_series, weights_of, write_files

SMALL = {"prototypes": 6, "width": 8, "layers": 2, "hops": 2, "heads": 2, "feed_forward": 8, "dropout": 0.0}
SMALL |= {"auxiliary_width": 4, "auxiliary_blocks": 1, "auxiliary_layers": 2}
ABLATIONS = {  # prompts, causal graph, invariant learning
    "backbone": (False, False, False),
    "add_causal_graph": (False, True, False),
    "add_prompts": (True, False, False),
    "no_causal_graph": (True, False, True),
    "no_invariant_learning": (True, True, False),
}


def small(**settings):
    """A model on two channels with gaps, and three windows."""
    torch.manual_seed(0)
    series = tiny_series(channels=2, gaps=0.3)
    model, batch = built(MIP(**SMALL | settings), series, windows=3, history=4, horizon=3)
    model.intervene = lambda prompts: prompts.flip(2)
    return model, batch


def small_flags(folder):
    sizes = [f"--model.{name}={value}" for name, value in SMALL.items()]
    budget = [
        "--trainer.max_epochs=1",
        "--trainer.log_every_n_steps=1",
        "--trainer.limit_train_batches=2",
        "--data.batch_size=8",
    ]
    return [*sizes, *budget, *write_files(folder), "--test_after_fit=false", "--pictures=false"]


def prompts_of(model, batch):
    """Equations 5 to 7."""
    query = model.features(batch) @ model.reader.weight.T + model.reader.bias
    affinity = query @ model.memory.T
    return query, affinity.softmax(-1) @ model.memory, (-affinity).softmax(-1) @ model.memory


def test_the_default_variance_term_keeps_its_share_of_the_loss_in_any_large_unit():
    shares = []
    for factor in (10, 1000):
        torch.manual_seed(0)
        series = tiny_series()
        series.values[:] *= factor
        model, batch = built(MIP(width=8, layers=1, auxiliary_width=4, auxiliary_blocks=1), series)
        losses = model.losses(batch)
        shares.append((losses["invariant"] / losses["task"]).item())
    assert shares[1] == pytest.approx(shares[0], rel=1e-3)
    assert built(MIP(width=8, layers=1))[0].invariant_loss.weight == 0.1


def test_features_are_readings_gaps_calendar_and_node():
    model, batch = small(calendar="week", node_features=2)
    node, step, window = 3, 2, 1
    time = batch.times[int(batch.origin[window]) - 1]
    angle = 2 * np.pi * time.hour / 24
    expected = [*model.scale(batch.history)[window, step, node], time.hour / 24]
    expected += [*~batch.history_mask[window, step, node], np.sin(angle), np.cos(angle), *np.eye(7)[time.day_of_week]]
    expected += model.identity[node].tolist()
    assert model.features(batch)[node, step, window].tolist() == pytest.approx(list(map(float, expected)), abs=1e-5)


def test_the_forecast_follows_equations_5_6_and_12_to_16():
    model, batch = small()
    first, second = (mixture @ model.memory for mixture in model.causal.mixtures)
    links = batch.graph.dense() + torch.eye(5)
    supports = [a / a.sum(1, keepdim=True) for a in (links, links.T)] + [(first @ second.T).softmax(1)]
    x = layer_norm(prompts_of(model, batch)[1], [8])
    for diffusion, transformer in zip(model.spatial, model.temporal, strict=True):
        powers = [torch.eye(5), *(a.matrix_power(z) for a in supports for z in (1, 2))]
        terms = zip(powers, diffusion.weight.split(8, dim=1), strict=True)
        x = transformer(sum(torch.einsum("ij,jtbc,dc->itbd", a, x, w) for a, w in terms) + diffusion.bias)
    output = torch.einsum("ntbd,hctd->bhnc", x, model.readout.weight.view(3, 2, 4, 8))
    torch.testing.assert_close(model(batch.inputs()), model.unscale(output + model.readout.bias.view(3, 1, 2)))


@pytest.mark.parametrize("anchor", ["prompt", "query"])
def test_the_losses_follow_equations_7_to_11_and_17_to_19(anchor):
    model, batch = small(anchor=anchor, variance_weight=0.3, memory_weight=0.2, margin=0.1)
    query, invariant, variant = prompts_of(model, batch)
    target, mask = batch.truth()
    assert set(mask.sum(-1).flatten().tolist()) == {0, 1, 2}

    both = torch.cat([model.invariant_norm(invariant), model.variant_norm(variant).flip(0)], dim=-1)
    errors = (model.unscale(model.auxiliary(both, batch.graph)) - target).abs()
    each = torch.stack([e[m].mean() for e, m in zip(errors.flatten(0, 2), mask.flatten(0, 2), strict=True) if m.any()])
    pulled, prototypes = (invariant, model.memory) if anchor == "prompt" else (query, model.memory.detach())
    ranked = (query @ model.memory.T).argsort(descending=True)
    near, far = ((pulled - prototypes[ranked[..., i]]).square().sum(-1) for i in (0, 1))
    expected = {
        "task": (model(batch.inputs()) - target)[mask].abs().mean(),
        "invariant_mean": each.mean(),
        "invariant_variance": each.var(correction=0),
        "invariant": each.mean() + 0.3 * each.var(correction=0),
        "memory": (near - far + 0.1).relu().mean() + near.mean(),
    }
    expected["loss"] = expected["task"] + expected["invariant"] + 0.2 * expected["memory"]
    found = model.losses(batch)
    torch.testing.assert_close(found, expected)
    gradients = [torch.autograd.grad(losses["loss"], list(model.parameters())) for losses in (found, expected)]
    torch.testing.assert_close(*gradients, rtol=1e-3, atol=1e-4)


def test_no_loss_reads_a_missing_target():
    model, batch = small()
    spoiled = replace(batch, target=batch.target.where(batch.target_mask, 1e6))
    torch.testing.assert_close(model.losses(spoiled), model.losses(batch), rtol=0, atol=0)
    nothing = model.losses(replace(batch, target_mask=torch.zeros_like(batch.target_mask)))
    assert nothing["task"] == nothing["invariant"] == 0


def test_the_intervention_changes_the_invariant_loss_alone():
    model, batch = small()
    del model.intervene
    model.intervention_rate = 0.0
    untouched = model.losses(batch)
    model.intervention_rate = 1.0
    changed = {name for name, value in model.losses(batch).items() if value != untouched[name]}
    assert changed == {"loss", "invariant", "invariant_mean", "invariant_variance"}


def test_only_training_swaps_and_runs_the_auxiliary_predictor(shiftcast, tmp_path, monkeypatch):
    from models.layers.wavenet import WaveNet

    calls = []
    for owner, name in ((WaveNet, "forward"), (MIP, "intervene")):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *args, f=original: calls.append(f.__name__) or f(*args))
    shiftcast("fit", "--model=MIP", *small_flags(tmp_path), "--test_after_fit=true", "--refit=false", "--run_dir=run")
    shiftcast("predict", "--ckpt_path=run/checkpoints/best.ckpt")
    assert calls == ["intervene", "forward"] * 2  # two training batches; nothing for validation, test or predict

    folders = {file.parent for file in Path("run/tensorboard").rglob("events*")}
    logged = {tag for folder in folders for tag in EventAccumulator(str(folder)).Reload().Tags()["scalars"]}
    assert {f"train/{name}" for name in ("task", "invariant_mean", "invariant_variance", "memory")} <= logged


def test_trains_with_its_intervention_under_a_plain_trainer_and_takes_another_rate(monkeypatch):
    rates = []
    monkeypatch.setattr("models.forecaster.swap_pairs", lambda latent, rate: rates.append(rate) or latent)
    for callbacks in ([], [LatentIntervention(0.5)]):
        plain_trainer(max_steps=1, callbacks=callbacks).fit(MIP(**SMALL), data_module())
    assert rates == [0.25, 0.5]


@pytest.mark.parametrize(
    ("setting", "message"),
    [({"prompts": False}, "intervenes on prompts"), ({"heads": 5}, "cannot share"), ({"prototypes": 1}, "at least 2")],
)
def test_refuses_impossible_settings(setting, message):
    with pytest.raises(UserError, match=message):
        MIP(**setting)


@pytest.mark.parametrize("switches", ABLATIONS.values(), ids=ABLATIONS)
def test_an_ablation_uses_all_its_weights_in_bfloat16(switches):
    prompts, causal_graph, invariant_learning = switches
    model, batch = small(prompts=prompts, causal_graph=causal_graph, invariant_learning=invariant_learning)
    with torch.autocast("cpu", torch.bfloat16):
        losses = model.losses(batch)
    losses["loss"].backward()
    assert all(weight.grad.any() and weight.grad.isfinite().all() for weight in model.parameters())
    assert all(loss.dtype == torch.float32 for loss in losses.values())
    assert ("memory" in losses, "invariant" in losses) == (prompts, invariant_learning)


def test_pictures_show_the_causal_graph_and_each_domains_scores():
    model, batch = small()
    figures = model.figures({"source": batch, "$late$": batch.select(slice(1))})
    shown = figures["Causal graph"].axes[1].images[0].get_array()
    np.testing.assert_allclose(shown, 5 * model.causal(model.memory).detach(), rtol=1e-5)
    panel = figures["Prototype use"].axes[0]
    scores = (prompts_of(model, batch)[0] @ model.memory.T).softmax(-1).mean((0, 1, 2))
    np.testing.assert_allclose(panel.images[0].get_array()[0], 100 * scores.detach(), rtol=1e-4)
    assert panel.get_yticklabels()[1].get_text() == r"\$late\$"


@pytest.mark.slow
def test_every_ablations_preset_trains_on_two_ranks_in_bfloat16(tmp_path):
    """Plain DDP fails in the second step if a weight goes unused."""
    presets = {f"mip/ablations/{name}": switches for name, switches in ABLATIONS.items()} | {
        "mip/nycbike1": (True,) * 3
    }
    flags = [*small_flags(tmp_path), "--data.dataset=null", "--data.channels=null", "--trainer.precision=bf16-mixed"]
    flags += ["--trainer.check_val_every_n_epoch=1", "--trainer.callbacks+=tests.probes.SaveEachRank"]
    names = {preset: Path(preset).name for preset in presets}
    on_two_ranks(
        *(
            ["fit", f"--config={p}", *flags, f"--trainer.callbacks.prefix={n}", f"--run_dir={n}"]
            for p, n in names.items()
        )
    )
    for preset, name in names.items():
        start, first, second = (
            torch.load(f"{name}-{at}.pt", weights_only=True) for at in ("start-0", "end-0", "end-1")
        )
        torch.testing.assert_close(first, second, rtol=0, atol=0)
        assert not any(first[key].equal(start[key]) for key in first)
        parts = {key.partition(".")[0] for key in weights_of(f"{name}/checkpoints/last.ckpt")}
        assert tuple(part in parts for part in ("reader", "causal", "auxiliary")) == presets[preset]
