"""Model-agnostic meta-learning of the initial weights (Finn, Abbeel and Levine, 2017), as the RDGCN paper uses it."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor, distributed
from torch.func import functional_call
from torch.nn.attention import SDPBackend, sdpa_kernel
from tqdm.auto import trange

from callbacks.evaluation.findings import data_of
from datamodules.batch import Batch
from datamodules.errors import UserError
from datamodules.machine.seeds import derive_seed
from datamodules.stored.arguments import Recorded
from models.core.distributed import rank_count
from models.forecaster import Forecaster
from models.training.step import LossesOf


def meta_gradient(model: Forecaster, support: Batch, query: Batch, rate: float, second_order: bool) -> Tensor:
    """Set each weight's `grad` to that of the query loss after one step on the support. Return that loss."""
    loss_of = LossesOf(model)
    weights = {name: weight for name, weight in loss_of.named_parameters() if weight.requires_grad}
    initial = list(weights.values())
    # The fused attention and cuDNN kernels have no second derivative.
    with sdpa_kernel(SDPBackend.MATH), torch.backends.cudnn.flags(not second_order, allow_tf32=False):
        loss = loss_of(support)["loss"]
        gradients = torch.autograd.grad(loss, initial, create_graph=second_order, materialize_grads=True)
        adapted = {name: weight - rate * grad for (name, weight), grad in zip(weights.items(), gradients, strict=True)}
        loss = functional_call(loss_of, adapted, (query,))["loss"]
        for weight, gradient in zip(initial, torch.autograd.grad(loss, initial, materialize_grads=True), strict=True):
            weight.grad = gradient
    return loss.detach()


class MAML(Recorded, Callback):
    """Before training, move the initial weights to where one step on half the source helps the other half.

    Args:
        iterations: How many meta-updates to make, each on one batch of support and one of query windows.
        inner_rate: The rate of the step on the support.
        outer_rate: Adam's rate for the initial weights.
        second_order: Differentiate through the inner step. Layers that cannot fall back to first order.
    """

    def __init__(
        self, iterations: int = 200, inner_rate: float = 5e-5, outer_rate: float = 5e-4, second_order: bool = True
    ) -> None:
        self.iterations, self.inner_rate, self.outer_rate = iterations, inner_rate, outer_rate
        self.second_order = second_order
        self.done = False

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        if self.done:
            return
        data = data_of(trainer)
        windows = data.train_windows()
        if len(windows) < 2:
            raise UserError("MAML needs two training windows at least", "use a longer series, or leave MAML out")
        rng = np.random.default_rng(derive_seed("maml"))
        halves = np.array_split(rng.permutation(windows.origins), 2)
        weights = [weight for weight in pl_module.parameters() if weight.requires_grad]
        optimizer = torch.optim.Adam(weights, self.outer_rate)
        quiet = trainer.progress_bar_callback is None or not trainer.is_global_zero
        size = data.batch_size_for(windows)
        pl_module.train()
        for iteration in trange(self.iterations, desc="MAML", disable=quiet or None, leave=False):
            support, query = (
                windows.batch(rng.choice(half, min(len(half), size), replace=False)).to(pl_module.device)
                for half in halves
            )
            loss = self._gradient(pl_module, support, query)
            gradients = torch.cat([weight.grad.flatten() for weight in weights])
            value, steepest = torch.stack([loss.float(), gradients.abs().max()]).tolist()
            if not math.isfinite(value):
                raise UserError(f"MAML's loss is not finite at iteration {iteration}", "lower its two rates")
            if not math.isfinite(steepest):
                fix = "lower its two rates, or set its second_order to false"
                raise UserError(f"MAML's gradient is not finite at iteration {iteration}", fix)
            optimizer.step()
            for logger in trainer.loggers:
                logger.log_metrics({"maml/query_loss": value}, step=iteration)
        optimizer.zero_grad()
        if rank_count() > 1:  # DDP's own broadcast has already happened
            for tensor in pl_module.state_dict().values():
                distributed.broadcast(tensor, src=0)
        self.done = True

    def _gradient(self, model: Forecaster, support: Batch, query: Batch) -> Tensor:
        try:
            return meta_gradient(model, support, query, self.inner_rate, self.second_order)
        except RuntimeError as error:
            if not self.second_order or not any(sign in str(error) for sign in ("not implemented", "twice")):
                raise
            warnings.warn(f"MAML goes on at first order: {error}", stacklevel=1)
            self.second_order = False
            return self._gradient(model, support, query)

    def state_dict(self) -> dict[str, Any]:
        return {"done": self.done}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.done = state_dict["done"]
