"""MIP's intervention in the latent space, for any model that offers a latent."""

from typing import Any

from lightning.pytorch import Callback, Trainer
from torch import Tensor

from datamodules.errors import UserError
from datamodules.stored.arguments import Recorded
from models.forecaster import Forecaster
from models.layers.intervention import USUAL_RATE


class LatentIntervention(Recorded, Callback):
    """In each training window, exchange the latents of random pairs of (node, step).

    A model offers its latent by calling `self.intervene(latent)`. The pairs come from torch's generator, as dropout's
    masks do.

    Args:
        rate: r. A window of N nodes has floor(r N / 2) pairs, and at least one unless the rate is 0.
    """

    def __init__(self, rate: float = USUAL_RATE) -> None:
        if not 0 <= rate <= 1:
            raise UserError(f"the intervention rate is {rate}", "give a share of the nodes from 0 to 1, such as 0.25")
        self.rate = rate
        self._own_rate: float | None = None  # the model's, during a fit

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        if stage != "fit":
            return
        if not isinstance(pl_module, Forecaster):
            raise _unused(pl_module)
        self._own_rate = pl_module.intervention_rate
        pl_module.intervention_rate, pl_module.has_intervened = self.rate, False

    def on_before_backward(self, trainer: Trainer, pl_module: Any, loss: Tensor) -> None:
        if not pl_module.has_intervened and self.rate not in (0, self._own_rate):
            raise _unused(pl_module)

    def teardown(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        if self._own_rate is not None:
            pl_module.intervention_rate, self._own_rate = self._own_rate, None

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        self.teardown(trainer, pl_module, "fit")


def _unused(model: object) -> UserError:
    return UserError(
        f"{type(model).__name__} offers no latent, so it would ignore the callback LatentIntervention",
        "in its forward, call `latent = self.intervene(latent)` on [batch, time, node, width] or [batch, node, width]; "
        "or leave the callback out of --trainer.callbacks",
    )
