"""What only the stand-in can show: that it enforces its rules, and how many host-device syncs there are."""

import pytest
import torch

from datamodules.errors import UserError
from models.baselines.epignn import EpiGNN
from models.mip import MIP
from tests.devices.tensor import changed
from tests.devices.waits import syncs_by_step
from tests.models.test_contract import ENTRIES, build, flags_for
from tests.support import built, data_module, plain_trainer, tiny_series, write_files

MAIN = ("Hybrid", "RDGCN", "SIRGCN", "MIP", "DeepGraphONet", "CauSTG")
REFUSED = {
    "two devices": lambda x: x + torch.ones(3),
    "is indexed by": lambda x: torch.ones(3)[x.long()],
    "no NumPy view": lambda x: x.numpy(),
    "generator of the host": lambda x: x.normal_(generator=torch.Generator()),
    "no float64": lambda x: x.double(),
    "no MPS kernel": lambda x: torch.linalg.lu_solve(x.diag(), x.int(), x[:, None]),
    "grid axis": lambda x: torch.nn.functional.scaled_dot_product_attention(*[x.expand(1, 65_536, 1, 3)] * 3),
}
SYNCING = {
    "a truth value": lambda x: bool(x.any()),
    "a list": lambda x: x.tolist(),
    "a mask": lambda x: x[x > 0],
    "indices from Python": lambda x: x[[0, 2]],
    "a new tensor": lambda x: x.new_tensor([1, 2]),
    "a copy from pageable memory": lambda x: torch.ones(3).to(x.device, non_blocking=True),
}


@pytest.mark.parametrize("message", REFUSED)
def test_the_standin_refuses_what_a_gpu_would(message, device):
    with changed(mps=True), pytest.raises((RuntimeError, TypeError), match=message):
        REFUSED[message](torch.ones(3, device=device))


@pytest.mark.parametrize("cause", SYNCING)
def test_the_standin_notes_each_kind_of_sync_once(cause, device):
    with changed(syncs=[]) as state:
        SYNCING[cause](torch.ones(3, device=device) * torch.tensor(2.0))
        assert len(state.syncs) == 1


@pytest.mark.parametrize("name", MAIN)
def test_a_float16_step_syncs_once_but_to_log(name):
    """The scaler asks at every step whether it overflowed, and a logged step reads the losses and the norm."""
    steps = syncs_by_step(name, ["--trainer.precision=16-mixed"])
    assert [len(syncs) for syncs in steps] == [1, 3, 1], steps


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "flags"),
    [
        *((name, []) for name in ENTRIES if name != "Chronos"),  # its package syncs
        ("Hybrid", ["--model.loss=Quantile", "--data.holidays=US"]),
        ("DeepGraphONet", ["--model.resolution_independent=true"]),
        ("CauSTG", ["--model.environments=3", "--model.exploration=0.9"]),
    ],
)
def test_a_float32_step_syncs_only_to_log(name, flags, tmp_path):
    if not build(flags_for(name, tmp_path)).model.trainable_parameters:
        pytest.skip("it has no training step")
    steps = syncs_by_step(name, flags)
    assert [len(syncs) for syncs in steps] == [0, 2, 0], steps


@pytest.mark.parametrize("name", ["AutoODE", "STSuEIR"])
def test_a_calibration_step_syncs_once_at_most(name, device, tmp_path):
    cli, syncs = build(flags_for(name, tmp_path)), []
    batch = cli.datamodule.train_windows().sample(1).to(device)
    for cli.model.steps in (1, 3, 4):  # the first fills caches
        with changed(syncs=[]) as state:
            cli.model.to(device).calibrate(batch)
            syncs.append(state.syncs)
    assert len(syncs[2]) - len(syncs[1]) <= 1, syncs[2]


def test_autoode_gives_the_cpus_forecast_under_the_rules_of_mps(device, tmp_path):
    cli = build(flags_for("AutoODE", tmp_path))
    model, batch, cli.model.steps = cli.model, cli.datamodule.train_windows().sample(2), 4
    expected = model.forecast(batch).point
    with changed(mps=True):
        found = model.to(device).forecast(batch.to(device)).point
    assert found.device == device
    assert torch.equal(found.cpu(), expected)


def test_the_memory_guard_asks_the_device_that_trains(accelerator):
    trainer = plain_trainer(accelerator=accelerator, max_steps=1, limit_val_batches=0)
    for model in (EpiGNN(), built(MIP())[0]):  # the second was built before it had a device
        with changed(memory=100), pytest.raises(UserError, match="5 nodes, and the device standin:0 has"):
            trainer.fit(model, data_module())


def test_a_device_with_more_memory_than_the_host_is_not_refused(accelerator):
    model = EpiGNN()
    model.dense_matrices = 10**13
    with changed(memory=10**16):
        (trainer := plain_trainer(accelerator=accelerator, max_steps=1, limit_val_batches=0)).fit(model, data_module())
    assert trainer.global_step == 1


@pytest.mark.slow
def test_hybrid_syncs_no_more_on_samples_of_a_large_graph(tmp_path):
    steps = syncs_by_step("Hybrid", write_files(tmp_path, tiny_series(steps=96, nodes=1100)))
    assert [len(syncs) for syncs in steps] == [0, 2, 0], steps
