import pytest
import torch
from torch import nn

from callbacks import maml
from datamodules.errors import UserError
from models.baselines.epignn import EpiGNN
from models.forecaster import Forecaster
from models.losses import MSE
from models.rdgcn import RDGCN
from tests.support import built, data_module, plain_trainer, weights_of, write_files

RATE = 0.003


def halves():
    model, batch = built(RDGCN(loss=MSE()), windows=16)
    batch.history, batch.target = batch.history.double(), batch.target.double()
    torch.manual_seed(0)
    nn.utils.vector_to_parameters(0.05 * torch.randn(20).double(), model.double().parameters())
    return model, batch.select(slice(0, 8)), batch.select(slice(8, 16))


def loss_after_one_step(model, start, support, query):
    """The query loss and its gradient, after a real step on the support."""
    nn.utils.vector_to_parameters(start.clone(), model.parameters())
    optimizer = torch.optim.SGD(model.parameters(), RATE)
    optimizer.zero_grad()
    model.losses(support)["loss"].backward()
    optimizer.step()
    loss = model.losses(query)["loss"]
    return loss.item(), nn.utils.parameters_to_vector(torch.autograd.grad(loss, list(model.parameters())))


@pytest.mark.parametrize("second_order", [True, False])
def test_the_meta_gradient_matches_finite_differences(second_order):
    model, support, query = halves()
    start = nn.utils.parameters_to_vector(model.parameters()).detach()
    maml.meta_gradient(model, support, query, RATE, second_order)
    found = nn.utils.parameters_to_vector([weight.grad for weight in model.parameters()])
    ends = [
        [loss_after_one_step(model, start + s * step, support, query)[0] for s in (1, -1)]
        for step in 1e-6 * torch.eye(20).double()
    ]
    exact = torch.tensor([(up - down) / 2e-6 for up, down in ends], dtype=torch.float64)
    first_order = loss_after_one_step(model, start, support, query)[1]
    assert not torch.allclose(exact, first_order, rtol=0.01)
    torch.testing.assert_close(found, exact if second_order else first_order, rtol=1e-4, atol=1e-6)


class Rough(Forecaster):
    def build(self):
        self.weight = nn.Parameter(torch.ones(1))

    def forward(self, batch):
        return batch.history[:, -1:] + nn.functional.hardsigmoid(self.weight)  # which has no second derivative


def test_a_layer_without_a_second_derivative_falls_back_to_first_order(shiftcast, tmp_path):
    flags = ["--trainer.callbacks+=MAML", "--trainer.callbacks.iterations=3", "--trainer.max_epochs=1"]
    with pytest.warns(UserWarning, match="first order"):
        shiftcast(
            "fit",
            f"--model={__name__}.Rough",
            "--model.loss=MSE",
            *write_files(tmp_path),
            *flags,
            "--test_after_fit=false",
        )


def test_it_moves_the_initial_weights_and_does_not_run_again_on_resume(shiftcast, tmp_path, monkeypatch):
    calls, original = [], maml.meta_gradient
    monkeypatch.setattr(maml, "meta_gradient", lambda *arguments: calls.append(1) or original(*arguments))
    flags = ["--trainer.callbacks+=MAML", "--trainer.callbacks.iterations=5", "--model.learning_rate=0"]
    flags += ["--trainer.max_epochs=1", "--test_after_fit=false", "--refit=false", "--run_dir=run"]
    shiftcast("fit", "--model=RDGCN", *write_files(tmp_path), *flags)
    assert weights_of("run/checkpoints/last.ckpt")["dynamics.diffusion.coefficient"].all()
    shiftcast("fit", "--ckpt_path=run/checkpoints/last.ckpt", "--trainer.max_epochs=2")
    assert torch.load("run/checkpoints/last.ckpt")["epoch"] == 1
    assert len(calls) == 5


def test_epignn_has_a_finite_meta_gradient_where_dropout_empties_a_query():
    torch.manual_seed(0)
    model, batch = built(EpiGNN(filters=4, attention_width=2, layers=1, dropout=0.5), windows=16, horizon=3)
    maml.meta_gradient(model, batch, batch, RATE, second_order=True)  # a quarter of the 80 queries are empty
    assert all(weight.grad.isfinite().all() for weight in model.parameters())


def test_a_gradient_that_is_not_finite_is_refused_before_it_reaches_the_weights():
    model = RDGCN()
    model.attach(data_module())
    model.dynamics.reaction.bias.register_hook(lambda gradient: gradient * torch.nan)
    model.dynamics.reaction.register_forward_hook(lambda layer, inputs, output: output.nan_to_num())
    with pytest.raises(UserError, match="gradient is not finite at iteration 0"):
        plain_trainer(max_epochs=1, callbacks=[maml.MAML(iterations=1)]).fit(model, data_module())
    assert all(weight.isfinite().all() for weight in model.parameters())
