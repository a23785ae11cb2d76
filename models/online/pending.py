"""Forecasts that wait for their values."""

import torch
from torch import Tensor

from models.online.driver import NEVER, State, copied, spacing


class Pending:
    """A ring of what was made at the latest tracked origins, or at one in every `interval`, each `[step, ...]`."""

    def __init__(self, horizon: int, device: torch.device, interval: int | None = None) -> None:
        self.horizon, self.spacing, self.last = horizon, interval or spacing(horizon), NEVER
        self.slots = torch.arange(-(-horizon // self.spacing), device=device)
        self.origins = torch.full_like(self.slots, NEVER)
        self.held: Tensor | None = None

    def add(self, origin: int, made: Tensor) -> None:
        if self.held is None:
            self.held = made.new_zeros(len(self.slots), *made.shape)
        slot, self.last = origin // self.spacing % len(self.slots), origin
        self.held[slot].copy_(made)
        self.origins[slot].fill_(origin)

    def waits_for(self, step: int) -> bool:
        return step <= self.last + self.horizon

    def due(self, step: int) -> tuple[Tensor, Tensor, Tensor]:
        """For each slot, what was made for a step, its position in the horizon, and whether there is any."""
        assert self.held is not None
        lead = step - 1 - self.origins
        position = lead.clamp(0, self.horizon - 1)
        return self.held[self.slots, position], position, position == lead

    def state(self, now: int) -> State:
        """It is empty where nothing waits, as in a checkpoint."""
        if self.held is None or not self.waits_for(now + 1):
            return {}
        return {"last": self.last, "origins": copied(self.origins), "held": copied(self.held)}

    def load(self, state: State) -> None:
        device, self.last = self.slots.device, state.get("last", NEVER)
        self.origins = copied(state["origins"], device) if state else torch.full_like(self.slots, NEVER)
        self.held = copied(state["held"], device) if state else None
