"""A node's cases in a mean year, from training steps that may cover only some seasons."""

import torch
from torch import Tensor

from datamodules.time.clock import TIME_OF_YEAR
from datamodules.windows.gather import Windows
from datamodules.windows.season_totals import steps_per_year
from models.layers.seasonal_profile import MOST_VALUES

_WEEKS = 52


def annual_cases(train: Windows) -> Tensor:
    """`[node, channel]`, or NaN for a node without readings.

    Each week of the year counts once, with its mean over the years. In the weeks that training never sees, the cases
    grow or fall exponentially from the last week seen to the next.
    """
    per_year = steps_per_year(train.frequency)
    slots = min(_WEEKS, max(1, round(per_year)))
    steps, values = train.observations(MOST_VALUES)
    position = torch.from_numpy(train.calendar[steps, TIME_OF_YEAR]) * slots
    slot = (position + (0.5 if slots <= 12 else 0)).long() % slots  # months start near a slot's edge
    logs = torch.stack([values[slot == each].clamp(min=0).nanmean(0) for each in range(slots)]).log1p()
    before, since = _last_known(logs)
    after, until = (each.flip(0) for each in _last_known(logs.flip(0)))
    return before.lerp(after, since / (since + until).clamp(min=1)).expm1().mean(0) * per_year


def _last_known(cycle: Tensor) -> tuple[Tensor, Tensor]:
    """At each place of a cycle, the latest value that is not NaN, and how many places back that lies."""
    values, ages = cycle.clone(), torch.zeros_like(cycle)
    for place in [*range(len(cycle))] * 2:  # the second round carries the end of the cycle into its start
        unknown = cycle[place].isnan()
        values[place] = values[place - 1].where(unknown, cycle[place])
        ages[place] = (ages[place - 1] + 1) * unknown
    return values, ages
