"""What the series did around the same time on earlier days, weeks or years."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from datamodules.time.clock import DAY_OF_WEEK
from datamodules.windows.gather import Extra, Gather, Windows

SATURDAY = 5


class LaggedMean(Extra):
    """The mean over some lags of the readings around each origin, `[batch, context + horizon, node, channel]`.

    It covers the last `context` steps of the history, then the horizon. A reading that is missing, withheld from
    training, earlier than the series or later than the origin takes no part. The extra `<name>_share` holds the share
    of the lags that did; where that is 0, so is the mean.

    Args:
        name: The extra's name.
        lags: How many steps back each lag is.
        context: How many steps of the history to cover.
        transform: Applied to the readings before their mean is taken.
        alike_days: Let weekdays stand for weekdays alone, and weekends for weekends.
    """

    def __init__(
        self,
        name: str,
        lags: Sequence[int],
        context: int,
        transform: Callable[[Tensor], Tensor] = lambda x: x,
        alike_days: bool = False,
    ) -> None:
        self.name, self.lags, self.context, self.transform = name, lags, context, transform
        self.alike_days = alike_days

    def steps_back(self, windows: Windows) -> int:
        return self.context + max(self.lags)

    def bind(self, windows: Windows) -> Gather:
        around = np.arange(1 - self.context, windows.horizon + 1)
        weekend = windows.calendar[:, DAY_OF_WEEK] >= SATURDAY
        if windows.steps < (wanted := max(self.lags) + self.context):
            windows.notes += (
                f"The model also uses readings from {min(self.lags):,} to {max(self.lags):,} steps back. The table has "
                f"{windows.steps:,} steps; {wanted:,} would supply them all.",
            )

        def gather(origins: np.ndarray) -> dict[str, Tensor]:
            total, count = torch.zeros(2, len(origins), len(around), len(windows.nodes), len(windows.channels))
            for lag in self.lags:
                past = slice(self.context + lag)  # the steps that, this far back, are not after the origin
                values, observed = windows.read(origins, around[past] - lag)
                if self.alike_days:
                    steps = origins[:, None] + around[past]
                    observed.numpy()[weekend[steps] != weekend[(steps - lag).clip(0)]] = False
                weight = observed.view(torch.uint8).float()
                total[:, past].addcmul_(self.transform(values), weight)
                count[:, past] += weight
            return {self.name: total / count.clamp(min=1), f"{self.name}_share": count / len(self.lags)}

        return gather
