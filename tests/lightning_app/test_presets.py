from pathlib import Path

import pytest
import yaml

from datamodules.datasets.base import datasets
from lightning_app.cli import catalog
from lightning_app.cli.lightning_cli import ShiftcastCLI

RUNS = [name for name in catalog.presets() if not name.startswith("benchmarks/")]
MODEL_OF_FOLDER = {entry.path.stem: name for name, entry in catalog.subclasses("Forecaster").items()}


def config_of(*flags):
    return ShiftcastCLI("fit", list(flags)).run.config


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.long
def test_a_preset_describes_itself_and_trains_the_model_and_data_that_its_name_says(name):
    assert catalog.presets()[name].read_text().startswith("# ")
    cli = ShiftcastCLI("fit", ["--config", name])
    folder, stem = name.partition("/")[0], name.rpartition("/")[2].replace("_", "-")
    if folder in MODEL_OF_FOLDER:
        assert type(cli.model).__name__ == MODEL_OF_FOLDER[folder]
    if named := [dataset for dataset in datasets() if f"{stem}-".startswith(f"{dataset}-")]:
        assert cli.datamodule.dataset.name == max(named, key=len)
    if stem == "default":
        assert cli.run.config == config_of(f"--model={MODEL_OF_FOLDER[folder]}")


@pytest.mark.parametrize(
    "flags", [["--model=Hybrid"], ["--model=MIP"], ["--config=deepgraphonet/metr_la_week"]], ids=str
)
def test_a_stored_config_gives_itself_again_whatever_the_models_defaults(flags):
    stored = config_of(*flags, "--trainer.max_steps=-1", "--model.scheduler=null", "--patience=null")
    Path("config.yaml").write_text(yaml.safe_dump(stored))
    assert config_of("--config=config.yaml") == stored
    assert "max_steps" not in stored["trainer"]
