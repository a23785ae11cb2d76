"""How many windows a batch may hold."""

import torch
from torch import Tensor

from datamodules.machine.devices import require_room_on
from datamodules.windows.gather import Windows

BUDGET = 2**30  # bytes of working memory for one batch
_COPIES = 4  # of a batch's tensors, as scaling and scoring make them
_HIDDEN = 4096  # bytes of a model's hidden values, for each node of each window
_FEW_READINGS = 2**21  # a batch with no more than these fits anywhere, and is not measured


class Unset(int):
    """The `batch_size` of a data module that was given none. It reads as the most that a batch may hold."""


def windows_in_budget(windows: Windows, nodes: int | None = None) -> int:
    """How many of these windows fit the budget, and 1 at least.

    The last window is gathered and measured, so its lags, covariates and any other extras count.

    Args:
        windows: The windows that batches will come from.
        nodes: How many nodes a batch has, where that is a sample of them.
    """
    nodes = nodes or len(windows.nodes)
    if 2 * nodes * _HIDDEN > BUDGET or len(windows) == 0:
        return max(1, BUDGET // (nodes * _HIDDEN))
    return max(1, int(BUDGET / (nodes * (_COPIES * _gathered(windows) + _HIDDEN))))


def require_room_for_batch(windows: Windows, size: int, nodes: int | None = None) -> None:
    """Refuse batches whose own tensors, with their working copies, are more than the host can hold."""
    size, nodes = min(size, len(windows)), nodes or len(windows.nodes)
    if size > 1 and size * nodes * (windows.history + windows.horizon) * len(windows.channels) > _FEW_READINGS:
        require_room_on(
            [torch.device("cpu")],
            size * nodes * _COPIES * _gathered(windows),
            f"a batch of {size:,} windows of {nodes:,} nodes would take about {{}}",
            "lower --data.batch_size, or leave it out",
        )


def _gathered(windows: Windows) -> float:
    """The bytes of one window's tensors, for each node."""
    batch = windows.batch(windows.origins[-1:])
    parts = [batch, *batch.lagged.values(), *batch.covariates.values()]
    tensors = [*(each for part in parts for each in vars(part).values()), *batch.extras.values()]
    return sum(each.nbytes for each in tensors if isinstance(each, Tensor)) / len(windows.nodes)
