"""Medians at each point of the calendar: of the week, or of the year for weekly and slower data."""

import torch
from torch import Tensor

from datamodules.time.clock import DAY_OF_WEEK, TIME_OF_DAY, TIME_OF_YEAR
from models.layers.medians import nan_median

MOST_VALUES = 30_000_000  # of a longer series, the latest values are used
_DAY = 86_400


def fit_profile(values: Tensor, calendar: Tensor, seconds: float, fallback: Tensor) -> Tensor:
    """The profile `[slot, node, channel]` of values `[step, node, channel]` that are NaN where missing.

    A time of the week that was seen less than twice takes the median at that time of day, else the node's median,
    else `fallback`.
    """
    days, per_day = _cycle(seconds)
    slot = _slot(calendar, seconds)
    weekly = None
    if days > 1 and slot.bincount().max() > 1:
        weekly = _medians(values, slot, days * per_day, least=2)
        if weekly.isfinite().all():
            return weekly
    profile = _medians(values, slot % per_day, per_day, least=1)
    if per_day > 1 and not profile.isfinite().all():
        profile = profile.where(profile.isfinite(), _medians(values, torch.zeros_like(slot), 1, least=1))
    profile = profile.where(profile.isfinite(), fallback)
    return profile if weekly is None else weekly.where(weekly.isfinite(), profile.repeat(days, 1, 1))


def profile_at(profile: Tensor, calendar: Tensor, seconds: float) -> Tensor:
    """A profile's values `[..., node, channel]` at calendar features `[..., 3]`."""
    return profile[_slot(calendar, seconds) % len(profile)]


def _cycle(seconds: float) -> tuple[int, int]:
    """The cycle as days and slots a day; a yearly cycle counts as one day. A slot is 5 minutes at least."""
    if seconds > 1.5 * _DAY:
        return 1, max(1, round(365.25 * _DAY / seconds))
    return 7, max(1, round(_DAY / max(seconds, 300)))


def _slot(calendar: Tensor, seconds: float) -> Tensor:
    days, slots = _cycle(seconds)
    if days == 1:
        position = calendar[..., TIME_OF_YEAR] * slots
        return (position + (0.5 if slots <= 12 else 0)).long() % slots  # months start near a slot's edge
    return calendar[..., DAY_OF_WEEK].long() * slots + (calendar[..., TIME_OF_DAY] * slots + 1e-3).long() % slots


def _medians(values: Tensor, slot: Tensor, slots: int, least: int) -> Tensor:
    """The median of each slot's observed values, or NaN where it has fewer than `least`."""
    medians = values.new_full((slots, *values.shape[1:]), torch.nan)
    for index, members in enumerate(slot.argsort().split(slot.bincount().tolist())):
        if len(members) >= least:
            group = values[members]
            medians[index] = nan_median(group).where(group.isfinite().sum(0) >= least, torch.nan)
    return medians
