"""Linear maps of a trend and a remainder.

Zeng, Chen, Zhang and Xu (2023), "Are Transformers effective for time series forecasting?".
"""

from typing import Any

from torch import Tensor

from datamodules.batch import Batch
from models.core.limits import require_at_least
from models.forecaster import Forecaster
from models.layers.trend import TrendLinear


class DLinear(Forecaster):
    """One linear map of each series' moving average and one of the rest, shared by all nodes and channels.

    Args:
        kernel: The steps of the moving average.
        learning_rate: The optimiser's rate.
    """

    transferable = static_step = True

    def __init__(self, kernel: int = 25, learning_rate: float = 5e-3, **kwargs: Any) -> None:
        super().__init__(learning_rate=learning_rate, **kwargs)
        require_at_least(1, kernel=kernel)
        self.kernel = kernel

    def build(self) -> None:
        self.linear = TrendLinear(self.info.history, self.info.horizon, self.kernel)

    def forward(self, batch: Batch) -> Tensor:
        return self.unscale(self.linear(self.scale(batch.history).movedim(1, -1).contiguous()).movedim(-1, 1))
