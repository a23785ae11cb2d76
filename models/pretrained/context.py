"""All that is known at an origin, however short the history, with NaN where nothing is."""

import numpy as np
import torch
from torch import Tensor

from datamodules.batch import Batch, Lagged
from datamodules.windows.gather import Extra, Gather, Windows

_EARLIER = "earlier"  # the readings' name in `batch.lagged`, and the start of each covariate's in `batch.extras`


class LongContext(Extra):
    """The readings and the covariates from before the history, up to `steps` with it."""

    def __init__(self, steps: int) -> None:
        self.steps = steps

    def steps_back(self, windows: Windows) -> int:
        return self.steps

    def bind(self, windows: Windows) -> Gather:
        offsets = np.arange(1 - min(self.steps, windows.steps), 1 - windows.history)
        timed = [name for name, each in windows.covariates.covariates.items() if each.kind != "static"]

        def gather(origins: np.ndarray) -> dict[str, Tensor | Lagged]:
            values, observed = windows.read(origins, offsets, for_batch=True)
            times, known = torch.from_numpy(offsets).expand(len(origins), -1), observed.float()
            found: dict[str, Tensor | Lagged] = {_EARLIER: Lagged(values * known, known, times.float(), times[:, :0])}
            readable = windows.readable(origins, offsets)[..., None]
            for name in timed:
                earlier = np.where(readable, windows.covariates.read(name, origins, offsets), np.nan)
                found[f"{_EARLIER} {name}"] = torch.from_numpy(earlier).float()
            return found

        return gather


def readings_of(batch: Batch, most: int) -> Tensor:
    """`[batch, time, node, channel]`, ending at the origin."""
    earlier = batch.lagged[_EARLIER]
    parts = earlier.values.where(earlier.known > 0, torch.nan), batch.history.where(batch.history_mask, torch.nan)
    return torch.cat(parts, 1)[:, -most:]


def covariates_of(batch: Batch, most: int) -> list[tuple[Tensor, Tensor | None]]:
    """Each one's `[batch, time, node or 1]` up to the origin, and over the horizon if it is known. Past ones first."""
    found, steps = [], batch.history.shape[1]
    for name, each in batch.covariates.items():
        if each.kind != "static":
            values = each.values.float().where(each.mask, torch.nan)
            past = torch.cat([batch.extras[f"{_EARLIER} {name}"], values[:, :steps]], 1)[:, -most:]
            found.append((past, values[:, steps:] if each.kind == "future" else None))
    return sorted(found, key=lambda each: each[1] is not None)
