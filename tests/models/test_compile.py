"""`--compile` traces a whole training step once."""

import os
import subprocess

import pytest
import torch
from torch._dynamo.testing import CompileCounter
from torch._dynamo.utils import counters

from tests.models.test_contract import flags_for
from tests.support import COMMAND, metrics_of, tiny_series, weights_of, write_files

TRACED = ["Hybrid", "SIRGCN", "MIP", "DeepGraphONet", "DCRNN", "GraphWaveNet", "STGCN", "MTGNN"]
BRIEF = ["--trainer.max_epochs=3", "--trainer.max_steps=-1", "--trainer.limit_val_batches=1", "--data.batch_size=100"]
BRIEF += ["--refit=false", "--test_after_fit=false", "--trainer.logger=false", "--monitor=false"]


@pytest.mark.parametrize("name", ["RDGCN", *(pytest.param(name, marks=pytest.mark.long) for name in TRACED)])
def test_there_is_one_graph_for_all_batches_and_epochs(name, shiftcast, tmp_path, monkeypatch):
    backend, compile = CompileCounter(), torch.compile
    monkeypatch.setattr(torch, "compile", lambda function, options, **rest: compile(function, backend=backend, **rest))
    torch._dynamo.reset()
    counters.clear()
    flags = [*flags_for(name, tmp_path), *write_files(tmp_path / "long", tiny_series(steps=400, nodes=30, gaps=0.05))]
    flags += ["--data.holidays=US"] * (name == "Hybrid")  # they move the lags of some windows
    shiftcast("fit", *flags, *BRIEF, "--compile", "--run_dir=run")
    assert (backend.frame_count, dict(counters["graph_break"])) == (1, {})


@pytest.mark.slow
def test_a_compiled_run_reaches_the_weights_of_a_plain_one(shiftcast, tmp_path):
    flags = [*flags_for("STGCN", tmp_path), *BRIEF, "--data.batch_size=16", "--test_after_fit=true"]
    for compiles in ("false", "true"):
        shiftcast("fit", *flags, f"--compile={compiles}", f"--run_dir={compiles}")
    assert metrics_of("true")["hardware"]["compiled"]
    plain, compiled = (weights_of(f"{run}/checkpoints/last.ckpt") for run in ("false", "true"))
    torch.testing.assert_close(plain, compiled, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_sums_over_links_are_right_when_compiled_with_several_threads(tmp_path):
    """In a process of its own, since a corrupt heap ends it."""
    flags = ["fit", "--model=RDGCN", *write_files(tmp_path, tiny_series(steps=800, nodes=207)), *BRIEF]
    for compiles in ("false", "true"):
        given = [*flags, "--data.horizon=12", "--data.batch_size=64", f"--compile={compiles}", f"--run_dir={compiles}"]
        subprocess.run([COMMAND, *given], check=True, env=os.environ | {"OMP_NUM_THREADS": "2", "MKL_NUM_THREADS": "2"})
    torch.testing.assert_close(*(weights_of(f"{run}/checkpoints/last.ckpt") for run in ("false", "true")))
