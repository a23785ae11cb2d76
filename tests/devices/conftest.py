"""The device of the `cases_*.py` files, which pytest collects only when they are named.

TEST_DEVICE=gpu chooses this machine's accelerator. Otherwise they run on the stand-in, in a process of their own.
"""

import os

import pytest
import torch


@pytest.fixture(scope="session")
def accelerator():
    """The value of --trainer.accelerator."""
    if os.environ.get("TEST_DEVICE") != "gpu":
        from tests.devices import standin

        standin.install()
        return standin.NAME
    if not (torch.cuda.is_available() or torch.backends.mps.is_available()):
        pytest.exit(
            f"torch {torch.__version__} finds no CUDA or MPS device, so nothing was tested. Check the driver and that "
            "torch is no CPU-only build. `make test-slow` runs the same cases on a stand-in device.",
            returncode=2,
        )
    return "cuda" if torch.cuda.is_available() else "mps"


@pytest.fixture
def device(accelerator):
    return torch.device(accelerator, 0)
