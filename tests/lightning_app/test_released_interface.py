"""What release 0.1.0 made public still works. Its fixtures were written from that release: never regenerate them."""

import importlib
import inspect
import json
import shutil
import sys
from pathlib import Path

import pytest

from datamodules.datasets.base import datasets
from lightning_app import catalog
from lightning_app.cli import ShiftcastCLI

FIXTURES = Path(__file__).parent.parent / "fixtures"
RELEASED = json.loads((FIXTURES / "release-0.1.0/interface.json").read_text())


def test_every_public_class_is_where_it_was_and_takes_its_arguments_in_their_order():
    for path, arguments in RELEASED["constructors"].items():
        module, _, name = path.rpartition(".")
        parameters = inspect.signature(getattr(importlib.import_module(module), name)).parameters
        assert set(arguments.split()) <= set(parameters), path
        positional = [name for name, each in parameters.items() if each.kind is each.POSITIONAL_OR_KEYWORD]
        assert not positional or positional[: len(arguments.split())] == arguments.split(), path


def test_every_flag_dataset_and_preset_is_still_there():
    checkpoint = f"--ckpt_path={FIXTURES}/format-1/RDGCN/checkpoints/best.ckpt"
    for command, flags in RELEASED["flags"].items():
        assert set(flags.split()) <= set(vars(ShiftcastCLI(command, [checkpoint], execute=False).config))
    assert set(RELEASED["datasets"].split()) <= set(datasets())
    assert set(RELEASED["presets"].split()) <= set(catalog.presets())


@pytest.mark.slow
def test_a_program_written_for_the_release_runs_unchanged(monkeypatch, tmp_path):
    shutil.copy(FIXTURES / "release-0.1.0/script.py", tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    try:
        assert "finished run" in importlib.import_module("script").run()
    finally:
        sys.modules.pop("script", None)
