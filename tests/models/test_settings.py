"""Every setting takes effect or is refused."""

from contextlib import nullcontext
from functools import partial
from pathlib import Path

import pytest
import torch
import yaml

from callbacks.latent_intervention import LatentIntervention
from callbacks.maml import MAML
from callbacks.online.ensemble import SafetyNet
from datamodules.errors import UserError
from lightning_app.cli.lightning_cli import ShiftcastCLI
from models.autoode import AutoODE
from models.baselines.naive import Persistence
from models.baselines.stid import STID
from models.core.checkpoint import describe
from models.core.migrations import migrate_config
from models.core.settings import require_applicable, require_usable
from models.deepgraphonet import DeepGraphONet
from models.hybrid import Hybrid
from models.losses import L1, MSE, Huber, InvariantVariance, Quantile
from models.schedules import WarmupCosine
from models.training.shifts import SimulatedShifts
from tests.models.test_contract import ENTRIES, TINY
from tests.support import built, data_module, plain_trainer, tiny_series, write_files

OF_STEPS = {"learning_rate": 0.0123, "weight_decay": 0.0456, "optimizer": torch.optim.SGD, "scheduler": WarmupCosine}


def tiny(name):
    """A model's class, its small arguments, and data that it can read."""
    config = yaml.safe_load(path.read_text()) if (path := TINY / f"{name}.yaml").exists() else {}
    arguments = config.get("model", {}).get("init_args", {})
    if name == "AutoODE":
        arguments = {"observed": list(AutoODE().system.variables)[:1]}
    arguments |= {"steps": 3} if name in ("AutoODE", "SuEIR", "STSuEIR") else {}
    Path("population.csv").write_text("node,population\n" + "".join(f"n{i},100000\n" for i in range(5)))
    settings = {"horizon": 3, "population": "population.csv"} | config.get("data", {})
    return ENTRIES[name].load(), arguments, data_module(tiny_series(steps=120), **settings)


@pytest.mark.parametrize("name", ENTRIES)
def test_each_setting_of_training_takes_effect_or_is_refused(name):
    kind, arguments, data = tiny(name)

    def outcome(**settings):
        torch.manual_seed(0)
        require_usable(model := kind(**arguments | settings))
        model.attach(data)
        assert bool(model.trainable_parameters) == (kind.fitted_by is None), "so that it is refused before it is built"
        batch = data.train_windows().sample(4)
        with torch.no_grad():
            return model, (model.losses(batch)["loss"] if model.trainable_parameters else model.forecast(batch).point)

    accepted = []
    for loss in (L1(), MSE(), InvariantVariance() if kind.fitted_by is None else Huber(0.5)):
        try:
            accepted.append(outcome(loss=loss)[1])
        except UserError as error:
            assert "cannot be fitted by --model.loss" in error.cause  # noqa: PT017
    assert accepted
    assert not any(torch.equal(one, other) for i, one in enumerate(accepted) for other in accepted[:i])

    if kind.fitted_by is None:
        model = outcome(**OF_STEPS | {"scheduler": partial(torch.optim.lr_scheduler.StepLR, step_size=7)})[0]
        model.trainer = object()
        made = model.configure_optimizers()
        (group,) = made["optimizer"].param_groups
        assert (type(made["optimizer"]), group["lr"], group["weight_decay"]) == (torch.optim.SGD, 0.0123, 0.0456)
        assert made["lr_scheduler"]["scheduler"].step_size == 7
        return
    for setting, value in OF_STEPS.items():
        with pytest.raises(UserError, match=f"would ignore --model.{setting}"):
            outcome(**{setting: value})
    with pytest.raises(UserError, match="would ignore the variance"):
        outcome(loss=InvariantVariance())
    for callback in (MAML(), SimulatedShifts(), LatentIntervention()):
        with pytest.raises(UserError, match=f"would ignore the callback {type(callback).__name__}"):
            require_usable(kind(**arguments), [callback])


def test_a_naive_model_takes_what_its_offsets_or_its_blending_use():
    require_usable(Persistence(loss=Quantile(), **OF_STEPS), [MAML()])
    require_usable(Persistence(loss=MSE()), [SafetyNet()])
    with pytest.raises(UserError, match="cannot be fitted by"):
        require_usable(Persistence(loss=MSE()), [SafetyNet(False)])


def test_a_users_model_without_weights_is_found_out_once_it_is_built():
    class Undeclared(Persistence):
        fitted_by = None

    with pytest.raises(UserError, match="takes no training steps"):
        plain_trainer().fit(Undeclared(learning_rate=0.5), data_module())


@pytest.mark.parametrize(
    ("kind", "setting", "needed"),
    [
        (AutoODE, {"step_size": 0.2}, {"method": "adam"}),
        (DeepGraphONet, {"sampled": 0.8}, {"resolution_independent": True}),
        (DeepGraphONet, {"interpolation": 3}, {"resolution_independent": True}),
    ],
)
def test_a_setting_that_needs_another_names_it(kind, setting, needed):
    require_usable(kind(**setting, **needed))
    with pytest.raises(UserError, match=f"give --model.{next(iter(needed))}"):
        require_usable(kind(**setting))


def test_no_weight_decay_is_lost_between_the_model_and_its_optimiser():
    own = partial(torch.optim.AdamW, weight_decay=0.3)
    with pytest.raises(UserError, match=r"give it as --model\.weight_decay 0\.3"):
        require_usable(built(Hybrid(optimizer=own))[0])
    parsed = ShiftcastCLI("fit", ["--model.optimizer=torch.optim.AdamW"]).model
    require_usable(built(parsed)[0])
    with pytest.raises(UserError, match="Rprop would ignore"):
        require_usable(STID(optimizer=torch.optim.Rprop, weight_decay=0.1))
    flags = ["--model=RDGCN", "--model.optimizer=AdamW"]
    own, none = (ShiftcastCLI("fit", [*flags, *more]).model for more in ([], ["--model.weight_decay=0"]))
    models = own, none, STID(optimizer=torch.optim.AdamW, weight_decay=0)
    assert [built(each)[0].configure_optimizers().param_groups[0]["weight_decay"] for each in models] == [0.01, 0, 0]


@pytest.mark.parametrize(("name", "kept"), [("rdgcn.RDGCN", None), ("baselines.stid.STID", 0)])
def test_format_2s_default_weight_decay_still_leaves_the_optimiser_its_own(name, kept):
    config = {"format": 2, "model": {"class_path": f"models.{name}", "init_args": {"weight_decay": 0.0}}}
    assert migrate_config(config)["model"]["init_args"]["weight_decay"] == kept


class Scaled(STID):
    def __init__(self, factor=1.0, **kwargs):
        super().__init__(**kwargs)


@pytest.mark.parametrize(
    ("name", "change", "commands"),
    [
        ("LightGBM", {"trees": 7}, ""),  # its trees are grown
        ("ExponentialSmoothing", {"alpha": 0.123}, ""),
        ("Transformer", {"heads": 1}, "fit"),  # the weights have the same shapes, and another meaning
        ("STID", {"dropout": 0.4}, "fit"),
        ("STID", {"learning_rate": 0.4}, "fit"),
        ("STID", {"loss": MSE()}, "fit validate"),
        ("STID", {"loss": Quantile()}, "fit"),
        ("Hybrid", {"periods": ["day"]}, ""),
        ("AutoODE", {"steps": 7}, "fit validate predict"),
        ("AutoODE", {"step_size": 0.4}, ""),
        ("RollingMedian", {"period": 7}, "fit validate predict"),
        ("STID", {"learning_rate": STID().learning_rate}, "fit validate predict"),  # no change
        ("Scaled", {"factor": 2.0}, "fit validate predict"),
    ],
)
def test_a_change_to_a_fitted_model_applies_or_is_refused(name, change, commands):
    kind = Scaled if name == "Scaled" else ENTRIES[name].load()
    weights = {"weight": torch.ones(1)} if kind.fitted_by is None else {}
    checkpoint = {"shiftcast": {"config": {"model": describe(kind())[0]}}, "state_dict": weights}
    (flag,) = (f"model.{key}" for key in change)
    for command in ("fit", "validate", "predict"):
        with nullcontext() if command in commands else pytest.raises(UserError, match=f"--{flag}"):
            require_applicable(kind(**change), checkpoint, [flag], command)


def test_the_command_refuses_before_it_reads_the_data(shiftcast):
    fit = ["fit", "--data.series=absent.csv", "--model=LightGBM"]
    assert "would ignore --model.learning_rate" in shiftcast(*fit, "--model.learning_rate=0.05", status=2)
    assert "would ignore the callback MAML" in shiftcast(*fit, "--trainer.callbacks+=MAML", status=2)


@pytest.mark.parametrize("name", ["Persistence", "LightGBM", "STID"])
def test_a_presets_training_is_left_behind_with_its_model(name):
    run = ShiftcastCLI("fit", ["--config=mip/metr_la_week", f"--model={name}"]).run
    assert not run.trainer_settings["callbacks"]
    assert run.model.learning_rate == (0.003 if name == "STID" else 0.001)


def test_a_run_that_stored_ignored_settings_forecasts_and_fits_as_it_did(shiftcast, tmp_path):
    quick = ["--test_after_fit=false", "--refit=false"]
    shiftcast("fit", "--model=LightGBM", "--model.trees=3", *write_files(tmp_path), *quick, "--run_dir=plain")
    stored = torch.load("plain/checkpoints/best.ckpt")
    config = stored["shiftcast"]["config"]
    stored["shiftcast"]["format"] = config["format"] = 2
    del stored["callbacks"]["Intervals"]  # format 2 held another state
    config["model"]["init_args"] |= {"loss": {"class_path": "models.losses.MSE"}, "learning_rate": 0.5}
    config["trainer"]["callbacks"] = [{"class_path": "callbacks.maml.MAML"}]
    config["data"]["batch_size"] = 10**9
    torch.save(stored, "old.ckpt")
    Path("old.yaml").write_text(yaml.safe_dump(config))
    shiftcast("fit", "--config=old.yaml", *quick, "--run_dir=again")
    for number, path in enumerate(["plain/checkpoints/best.ckpt", "old.ckpt", "again/checkpoints/best.ckpt"]):
        shiftcast("predict", f"--ckpt_path={path}", f"--output={number}.csv")
    assert len({Path(f"{number}.csv").read_text() for number in range(3)}) == 1


@pytest.mark.parametrize(
    ("flags", "lengths"),
    [
        (["max_steps=5000"], (-1, 5000)),
        (["max_epochs=1000"], (1000, -1)),
        (["max_epochs=1000", "max_steps=5000"], (1000, 5000)),
        (["max_epochs=3"], (3, 500)),
    ],
)
def test_a_longer_run_is_not_cut_short_by_the_models_other_limit(flags, lengths):
    settings = ShiftcastCLI("fit", [f"--trainer.{flag}" for flag in flags]).run.trainer_settings
    assert (settings["max_epochs"], settings["max_steps"]) == lengths
