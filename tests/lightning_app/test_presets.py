import pytest

from lightning_app import catalog
from lightning_app.cli import ShiftcastCLI
from lightning_app.config_files import lineage, read_config
from models.forecaster import Forecaster

RUNS = [name for name in catalog.presets() if not name.startswith("benchmarks/")]


@pytest.mark.parametrize("name", RUNS)
def test_a_preset_describes_itself_and_builds_its_model_and_data(name):
    path = catalog.presets()[name]
    assert path.read_text().startswith("# ")
    cli = ShiftcastCLI("fit", ["--config", name], execute=False)
    assert isinstance(cli.model, Forecaster)
    named = [config["model"] for config in map(read_config, lineage(path)) if "model" in config]
    classes = [each if isinstance(each, str) else each.get("class_path") for each in named]
    for expected in [each for each in classes if each][-1:]:
        assert type(cli.model).__name__ == expected.rpartition(".")[2]
