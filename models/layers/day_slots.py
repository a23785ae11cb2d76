"""The time of day as an index, for models that learn a vector for each step of a day."""

from torch import Tensor

from datamodules.info import DataInfo
from datamodules.time.clock import TIME_OF_DAY

DAY_SECONDS = 86_400
_MOST_SLOTS = 1440  # faster series share one slot a minute


def slots_per_day(info: DataInfo) -> int:
    """How many steps make a day: 1 where a step lasts a day or more, or the times are not dates."""
    return min(_MOST_SLOTS, max(1, round(DAY_SECONDS / (info.step_seconds or DAY_SECONDS))))


def day_slot(calendar: Tensor, slots: int) -> Tensor:
    """The slot of each time in a calendar `[..., 3]`."""
    # The margin keeps a time that float32 rounds down out of the slot before.
    return (calendar[..., TIME_OF_DAY] * slots + 1e-3).long() % slots
