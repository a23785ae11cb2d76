"""One CPU thread for updates that are too small to share."""

from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

_MOST_NODES = 1000


class OneThreadIfSmall(Callback):
    """Trains on one thread where the graph is small. More would only wait for each other, at twice the CPU time."""

    def __init__(self) -> None:
        self._threads: int | None = None

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        if pl_module.device.type == "cpu" and pl_module.info.num_nodes <= _MOST_NODES:
            self._threads = torch.get_num_threads()
            torch.set_num_threads(1)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self._threads is not None:
            torch.set_num_threads(self._threads)
        self._threads = None

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        self.on_train_end(trainer, pl_module)
