"""Runs the `cases_*.py` files on the stand-in device, in another process, since it changes torch for good."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

HERE = Path(__file__).parent


def run_cases(*names, marks="not slow", device="standin"):
    files = [str(HERE / f"cases_{name}.py") for name in names]
    command = [sys.executable, "-m", "pytest", "-q", "--tb=native", "-p", "no:cacheprovider", "-m", marks, *files]
    done = subprocess.run(command, env=os.environ | {"TEST_DEVICE": device}, capture_output=True, text=True)
    return done.returncode, done.stdout + done.stderr


@pytest.mark.long
def test_rules_syncs_and_steps():
    status, printed = run_cases("standin", "steps")
    assert status == 0, printed


@pytest.mark.slow
def test_the_syncs_of_every_model():
    status, printed = run_cases("standin", marks="slow")
    assert status == 0, printed


@pytest.mark.slow
def test_every_model_and_command():
    status, printed = run_cases("commands")
    assert status == 0, printed


@pytest.mark.slow
@pytest.mark.skipif(torch.accelerator.is_available(), reason="this machine has an accelerator")
def test_asking_for_a_gpu_where_there_is_none_fails_and_says_why():
    status, printed = run_cases("steps", device="gpu")
    assert status == 2
    assert "finds no CUDA or MPS device, so nothing was tested" in printed
