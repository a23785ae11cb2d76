"""Output under other encodings and into closed pipes, and the modes and encodings of files."""

import ast
import io
import os
import stat
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import yaml

from lightning_app.main import main
from tests.support import COMMAND, metrics_of, tiny_series, write_files

ROOT = Path(__file__).parents[2]
NAME = "Zürich 東京 🚲"  # each encoding lacks a part of it


def every_command(folder):
    """The quick ones come first."""
    files = write_files(folder / NAME, replace(tiny_series(nodes=3), nodes=(NAME, "b", "c")))
    short, best = ["--trainer.max_epochs=1", "--pictures=false"], f"--ckpt_path={NAME}/run/checkpoints/best.ckpt"
    task = {"data": {"series": f"{NAME}/series.csv"}}
    grid = {"title": NAME, "methods": {"Drift": {"model": "Drift"}}, "tasks": {NAME: task}, "seeds": [0]}
    Path("grid.yaml").write_text(yaml.safe_dump(grid, allow_unicode=True), encoding="utf-8")
    return [
        ["list"],
        ["inspect", *files],
        ["fit", "--model=RDGCN", *files, *short, f"--run_dir={NAME}/run"],
        ["predict", best, f"--output={NAME}.csv"],
        ["validate", best],
        ["test", best],
        ["explain", best, f"--node={NAME}", "--windows=2"],
        ["crossval", "--model=Drift", *files, *short, "--folds=2", f"--run_dir={NAME}/folds"],
        ["tune", "--model=RDGCN", *files, *short, "--trials=1", f"--run_dir={NAME}/trials"],
        ["benchmark", "--config=grid.yaml", "--jobs=1", f"--run_dir={NAME}/grid"],
    ]


@pytest.mark.parametrize(
    ("encoding", "count"),
    [("cp932", 2), *(pytest.param(encoding, None, marks=pytest.mark.slow) for encoding in ("cp932", "cp1252"))],
)
def test_redirected_output_escapes_what_its_encoding_lacks(tmp_path, monkeypatch, encoding, count):
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, io.TextIOWrapper(io.BytesIO(), encoding))
    for line in every_command(tmp_path)[:count]:
        assert main(line) == 0, line
    assert main(["inspect", f"--data.series={NAME}.xlsx"]) == 2
    for stream in (sys.stdout, sys.stderr):
        assert NAME.encode(encoding, "backslashreplace") in stream.buffer.getvalue()


def test_a_config_is_read_as_utf8_whatever_the_locale(shiftcast, tmp_path, monkeypatch):
    write_files(tmp_path / NAME)
    Path("mine.yaml").write_text(f"model: Drift\ndata:\n  series: {NAME}/series.csv\n", encoding="utf-8")

    def open_on_windows(file, mode="r", *arguments, real=open, **options):
        usual = {} if "b" in mode or len(arguments) > 1 else {"encoding": "cp1252"}
        return real(file, mode, *arguments, **usual | options)

    monkeypatch.setattr("builtins.open", open_on_windows)
    shiftcast("fit", "--config=mine.yaml", "--test_after_fit=false", "--run_dir=run")
    shiftcast("predict", "--ckpt_path=run/checkpoints/best.ckpt")
    assert Path("forecast.csv").exists()


@pytest.mark.slow
def test_every_text_file_is_opened_with_a_named_encoding():
    unnamed = []
    for file in (
        f for name in ("lightning_app", "callbacks", "models", "datamodules") for f in ROOT.glob(f"{name}/**/*.py")
    ):
        for call in (node for node in ast.walk(ast.parse(file.read_bytes())) if isinstance(node, ast.Call)):
            modes = [each.value for each in call.args if isinstance(each, ast.Constant) and isinstance(each.value, str)]
            name, method = getattr(call.func, "id", None), getattr(call.func, "attr", None)
            opens = name == "open" or (method == "open" and (modes or not call.args))
            text = method in ("read_text", "write_text") or (opens and not any("b" in mode for mode in modes))
            if text and "encoding" not in [each.arg for each in call.keywords]:
                unnamed.append(f"{file}:{call.lineno}")
    assert unnamed == []


@pytest.mark.parametrize("unbuffered", ["", pytest.param("1", marks=pytest.mark.slow)])
def test_a_closed_pipe_ends_a_listing_without_a_word(unbuffered):
    reader, writer = os.pipe()
    os.close(reader)
    variables = os.environ | {"PYTHONUNBUFFERED": unbuffered}
    ended = subprocess.run([COMMAND, "list", "presets"], stdout=writer, stderr=subprocess.PIPE, env=variables)
    os.close(writer)
    assert (ended.returncode, ended.stderr) == (0, b"")


def test_a_run_outlives_the_reader_of_its_output_and_its_files_follow_the_umask(fit, monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    earlier = os.umask(0o007)
    try:
        with open(writer, "w", buffering=1, encoding="utf-8") as pipe, monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", pipe)
            assert main([*fit, "--run_dir=run"]) == 0
    finally:
        os.umask(earlier)
    assert metrics_of("run")["training"]["epochs"] == 3
    assert {stat.S_IMODE(path.stat().st_mode) for path in Path("run").rglob("*") if path.is_file()} == {0o660}
