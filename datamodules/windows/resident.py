"""A copy of the series on an accelerator, so that a batch is one gather there."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from datamodules.machine.devices import send, total_memory
from datamodules.readings import Readings, blocks

_MOST_MEMORY = 1 / 4  # of the device's


@dataclass(frozen=True, eq=False)
class Resident:
    """`Readings` on a device. A series without gaps has no mask there."""

    values: Tensor
    observed: Tensor | None

    @staticmethod
    def of(readings: Readings, device: torch.device) -> "Resident | None":
        """The one copy on that device. A series that is too large stays on the host."""
        values, observed = readings.values, readings.observed
        if device.type == "cpu" or values.nbytes + observed.size > _MOST_MEMORY * total_memory(device):
            return None
        if device not in readings.copies:
            complete = observed.strides[0] == 0 and observed.flat[0]
            with torch.inference_mode(False):
                mask = None if complete else _copied(observed, device)
                readings.copies[device] = Resident(_copied(values, device), mask)
        return readings.copies[device]

    def read(self, steps: np.ndarray, known: np.ndarray, nodes: np.ndarray | None) -> tuple[Tensor, Tensor]:
        """Values and masks `[*steps.shape, node, channel]`. A step that is not `known` is masked."""
        at, is_known = send(torch.from_numpy(np.stack([steps, known])), self.values.device)
        index = (at,) if nodes is None else (at[..., None], send(torch.from_numpy(nodes), at.device))
        values, mask = self.values[index], (is_known > 0)[..., None, None]
        return values, mask.expand_as(values).contiguous() if self.observed is None else self.observed[index] & mask


def _copied(array: np.ndarray, device: torch.device) -> Tensor:
    """Block by block, since a memory-mapped series may exceed the host's memory."""
    return torch.cat([torch.tensor(array[block]).to(device) for block in blocks(array)])
