"""Run folders written by released versions open and give their scores. Never regenerate these fixtures."""

import pkgutil
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch

import shiftcast as sc
from models.core.migrations import migrate_config
from models.core.moves import MOVES
from tests.support import metrics_of

FIXTURES = Path(__file__).parent.parent / "fixtures"
RUNS = sorted(path.parent for path in FIXTURES.glob("format-*/*/metrics.json"))
# A model's own forecast repeats. The online steps are today's, started from what was stored.
BLENDED, PINBALL = 0.15, 1.35


def assert_repeats(ours, stored, blended):
    assert list(ours) == list(stored)
    pd.testing.assert_frame_equal(ours.loc[:, :"step"], stored.loc[:, :"step"])
    assert ours.forecast.tolist() == pytest.approx(stored.forecast.tolist(), rel=BLENDED if blended else 2e-3)
    assert ours.forecast.between(ours.filter(regex="^q").iloc[:, 0], ours.iloc[:, -1]).all()


@pytest.mark.parametrize("run", RUNS, ids=lambda run: f"{run.parent.name}/{run.name}")
@pytest.mark.long
def test_a_released_run_reproduces_its_scores_and_forecast(run, shiftcast):
    shutil.copytree(run.parent / "data", ".", dirs_exist_ok=True)
    checkpoint = f"--ckpt_path={run}/checkpoints/best.ckpt"
    shiftcast("test", checkpoint, "--run_dir=again", "--pictures=false")
    stored, again = metrics_of(run), metrics_of("again")
    assert (again["model"], again["parameters"]) == (stored["model"], stored["parameters"])
    for domain, scores in stored["domains"].items():
        own = [each.get("frozen", each["domains"])[domain] for each in (again, stored)]
        for name in ("count", "mae", "rmse"):
            assert own[0][name] == pytest.approx(own[1][name], rel=2e-3)
        if domain != "source":  # where the online steps start without any errors
            assert again["domains"][domain]["mae"] < 1.05 * scores["mae"]
    last = list(stored["domains"])[-1]
    assert again["domains"][last]["pinball"] < PINBALL * stored["domains"][last]["pinball"]
    shiftcast("predict", checkpoint)
    assert_repeats(pd.read_csv("forecast.csv"), pd.read_csv(run / "forecast.csv"), "frozen" in stored)


@pytest.mark.parametrize("run", [run for run in RUNS if run.name == "RDGCN"], ids=lambda run: run.parent.name)
def test_a_released_run_resumes_and_its_config_repeats_it(run, shiftcast):
    shutil.copytree(run.parent / "data", ".", dirs_exist_ok=True)
    shiftcast("fit", f"--ckpt_path={run}/checkpoints/last.ckpt", "--trainer.max_epochs=3", "--run_dir=resumed")
    assert metrics_of("resumed")["training"]["epochs"] == 3
    shiftcast("fit", f"--config={run}/config.yaml", "--run_dir=repeated")
    assert metrics_of("repeated")["domains"]["source"]["mae"] == pytest.approx(
        metrics_of(run)["domains"]["source"]["mae"], rel=1e-4
    )


@pytest.mark.parametrize("run", RUNS, ids=lambda run: f"{run.parent.name}/{run.name}")
def test_python_opens_a_released_run(run):
    shutil.copytree(run.parent / "data", ".", dirs_exist_ok=True)
    model, which = sc.load(run), "-final" * (run / "checkpoints/final.ckpt").exists()
    expected = pd.read_csv(run / f"forecast{which}.csv")
    columns = list(expected)[4:]
    assert_repeats(model.predict()[columns], expected[columns], "frozen" in metrics_of(run))
    if (file := run / f"unblended{which}.csv").exists():
        assert model.predict(blend=False).forecast.tolist() == pytest.approx(pd.read_csv(file).forecast.tolist(), 1e-4)
    module = getattr(sc, run.name.partition("-")[0]).load_from_checkpoint(model.checkpoint)
    torch.testing.assert_close(module.state_dict(), model.module.state_dict(), rtol=0, atol=0)


@pytest.mark.long
def test_a_released_run_with_final_weights_is_tested_backtested_and_fine_tuned_on_unseen_rows(shiftcast):
    run = FIXTURES / "format-2-hybrid/Hybrid-refitted"
    shutil.copytree(run.parent / "data", ".", dirs_exist_ok=True)
    shiftcast("test", f"--ckpt_path={run}", "--run_dir=again")
    assert metrics_of("again")["frozen"]["overall"]["mae"] == pytest.approx(metrics_of(run)["frozen"]["overall"]["mae"])
    assert sc.load(run).predict(backtest=True).time.min() == pd.Timestamp(pd.read_csv("series.csv").time[84])
    printed = shiftcast("fit", f"--init_from={run}", "--trainer.max_steps=2", "--run_dir=tuned")
    assert "best.ckpt, with a fresh schedule" in printed
    assert "afresh" not in printed
    assert metrics_of("tuned")["domains"]["overall"]["count"] == metrics_of(run)["domains"]["overall"]["count"]


def test_a_format_1_checkpoint_of_a_plain_trainer_opens_with_its_class_and_arguments():
    checkpoint = torch.load(FIXTURES / "format-1/Hybrid/checkpoints/best.ckpt")
    checkpoint["shiftcast"]["config"] = {}  # only the command filled it
    torch.save(checkpoint, "plain.ckpt")
    torch.testing.assert_close(
        sc.Hybrid.load_from_checkpoint("plain.ckpt", width=16).state_dict(), checkpoint["state_dict"]
    )
    with pytest.raises(sc.UserError, match="which model"):
        sc.load("plain.ckpt")


def test_every_class_that_a_stored_config_may_name_is_found_where_it_has_moved():
    classes = {"resume": ["FlagsWin", "ResumeWithNewSettings"], "rollout": ["Rollout"], "maml": ["MAML"]}
    stored = [{"class_path": f"callbacks.{module}.{name}"} for module, names in classes.items() for name in names]
    found = migrate_config({"format": 2, "model": {}, "trainer": {"callbacks": stored}})["trainer"]["callbacks"]
    names = [pkgutil.resolve_name(each["class_path"]).__name__ for each in found]
    assert names == ["ResumeWithNewSettings", "ResumeWithNewSettings", "Rollout", "MAML"]
    assert all(map(pkgutil.resolve_name, MOVES.values()))
