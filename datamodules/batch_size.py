"""How many windows a batch may hold, where the user has not said."""

from torch import Tensor

from datamodules.windows import Windows

BUDGET = 2**30  # bytes of working memory for one batch
_COPIES = 4  # of a batch's tensors, as scaling and scoring make them
_HIDDEN = 4096  # bytes of a model's hidden values, for each node of each window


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
    batch = windows.batch(windows.origins[-1:])
    parts = [batch, *batch.lagged.values(), *batch.covariates.values()]
    tensors = [*(each for part in parts for each in vars(part).values()), *batch.extras.values()]
    gathered = sum(each.nbytes for each in tensors if isinstance(each, Tensor)) / len(windows.nodes)
    return max(1, int(BUDGET / (nodes * (_COPIES * gathered + _HIDDEN))))
