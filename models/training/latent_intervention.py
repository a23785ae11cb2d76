"""MIP's intervention in the latent space (Algorithm 1 of its paper)."""

import math
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from datamodules.errors import UserError
from datamodules.machine.devices import send
from datamodules.machine.seeds import derive_seed
from datamodules.stored.arguments import Recorded


class LatentIntervention(Recorded, Callback):
    """In each training window, exchange the variant prompts of random pairs of (node, step).

    The pairs depend on the run's seed, the epoch, the batch and the rank alone.

    Args:
        rate: r. A window of N nodes has floor(r N / 2) pairs, and at least one unless the rate is 0.
    """

    def __init__(self, rate: float = 0.25) -> None:
        if not 0 <= rate <= 1:
            raise UserError(f"the intervention rate is {rate}", "give a share of the nodes from 0 to 1, such as 0.25")
        self.rate = rate
        self._seed()

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage != "fit":
            return
        if not hasattr(pl_module, "intervene"):
            cause = f"{type(pl_module).__name__} has no prompts, so it would ignore the callback LatentIntervention"
            raise UserError(cause, "leave it out of --trainer.callbacks, or fit MIP")
        pl_module.intervene = self.swap  # type: ignore[assignment]
        self._seed(trainer.global_rank)  # for losses taken before the first batch, as by MAML

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        self._seed(trainer.global_rank, 1 + trainer.current_epoch, batch_idx)

    def swap(self, prompts: Tensor) -> Tensor:
        """A copy of `[node, time, batch, width]` with the pairs exchanged. No entry is in two pairs."""
        nodes, steps, windows, _ = prompts.shape
        if not self.rate:
            return prompts
        if nodes * steps < 2:
            raise UserError("one step of one node has nothing to swap with", "raise --data.history")
        pairs = max(1, math.floor(round(self.rate * nodes, 6) / 2))
        places = self._rng.permuted(np.tile(np.arange(nodes * steps), (windows, 1)), axis=1)[:, : 2 * pairs]
        rows = send(torch.from_numpy(places * windows + np.arange(windows)[:, None]), prompts.device)
        flat = prompts.flatten(0, 2)
        return flat.index_copy(0, rows.flatten(), flat.index_select(0, rows.flip(1).flatten())).view(prompts.shape)

    def _seed(self, *position: int) -> None:
        self._rng = np.random.default_rng(derive_seed("intervention", *position))
