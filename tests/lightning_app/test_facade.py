"""`import shiftcast`."""

import os
import subprocess
import sys
from pathlib import Path

import shiftcast
from lightning_app.cli import catalog

ROOT = Path(__file__).parents[2]


def run(script):
    Path("script.py").write_text(script)
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    return subprocess.run([sys.executable, "script.py"], env=environment, capture_output=True, text=True)


def test_it_offers_every_model_and_split_under_its_own_name():
    assert {*catalog.subclasses("Forecaster"), *catalog.subclasses("Split"), "fit", "load"} <= set(dir(shiftcast))
    assert [getattr(shiftcast, name).__name__ for name in shiftcast.__all__] == shiftcast.__all__


def test_the_import_is_lazy_and_a_folder_of_saved_models_hides_nothing():
    Path("models").mkdir()
    done = run(
        "import sys, shiftcast\nshiftcast.UserError\nimport models\nprint('torch' in sys.modules, models.__file__)"
    )
    assert done.stdout.split() == ["False", str(ROOT / "models" / "__init__.py")]


def test_a_file_that_hides_one_of_the_packages_is_named_and_not_run():
    Path("models.py").write_text("print('ran')")
    done = run("import shiftcast")
    assert f"{Path('models.py').absolute()} hides Shiftcast's own package `models`.\nFix: rename" in done.stderr
    assert done.stdout == ""
