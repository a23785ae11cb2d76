import io
import os
import signal
import sys
from pathlib import Path

import pytest
from PIL import Image

# Tests talk to loopback only, and share the machine with each other.
os.environ |= {"WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false", "GLOO_SOCKET_IFNAME": "lo"}
os.environ |= {"SHIFTCAST_MIRROR": "http://127.0.0.1:9", "NO_PROXY": "127.0.0.1", "OMP_NUM_THREADS": "1"}
# The tiny pretrained model lies in a cache of the hub's layout.
os.environ |= {"HF_HUB_OFFLINE": "1", "HF_HUB_CACHE": str(Path(__file__).parent / "models" / "tiny" / "hub")}
if hub := sys.modules.get("huggingface_hub.constants"):  # pytest's filters import Lightning, and that the hub
    hub.HF_HUB_OFFLINE, hub.HF_HUB_CACHE = True, os.environ["HF_HUB_CACHE"]
REAL_DATA = Path(os.environ.get("SHIFTCAST_DATA", "no-data")).absolute()
os.environ["SHIFTCAST_DATA"] = str(REAL_DATA)

# A shell's background job ignores Ctrl-C, and so would the runs that tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_runtest_setup(item):
    if item.get_closest_marker("realdata") and not (REAL_DATA / "metr-la-week").is_dir():
        pytest.skip("SHIFTCAST_DATA does not hold the real datasets")


@pytest.fixture
def real_data():
    return REAL_DATA


@pytest.fixture(autouse=True)
def own_folders(tmp_path, monkeypatch, request):
    """Each test works in its own folder, with its own cache and seed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    if not request.node.get_closest_marker("realdata"):
        monkeypatch.setenv("SHIFTCAST_DATA", str(tmp_path / "datasets"))
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")


@pytest.fixture
def shiftcast(capsys, monkeypatch, request):
    """Run the command in this process, check its exit status, and return what it printed.

    Figures are built but, unless the test is marked `pictures`, not rendered: that takes longer than a tiny run.
    """
    from lightning_app.main import main
    from tests.support import QUIET

    if not request.node.get_closest_marker("pictures"):
        Image.new("RGB", (1, 1)).save(blank := io.BytesIO(), "png")
        monkeypatch.setattr("lightning_app.run.results.png", lambda figure: blank.getvalue())

    def run(command, *flags, status=0):
        quiet = QUIET if command in ("fit", "test", "validate", "predict") else []
        capsys.readouterr()
        found = main([command, *quiet, *map(str, flags)])
        printed = capsys.readouterr()
        assert found == status, printed.out + printed.err
        if status == 2:
            assert "Fix: " in printed.err
        return printed.err if status else printed.out

    return run
