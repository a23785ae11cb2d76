"""Training that starts easy: few steps ahead, or with the truth fed to the decoder.

The published schedules take tens of thousands of updates. A run too short for one goes through it faster, or it would
end with steps that were never trained, or with a decoder that never saw its own output.
"""

import math

import torch
from torch import Tensor

from datamodules.batch import Batch
from models.forecaster import Forecaster


def growing_horizon_loss(model: Forecaster, batch: Batch, every: int) -> Tensor:
    """The loss of the first step, then of one step more after `every` updates (Wu et al., 2020, algorithm 1).

    The whole horizon counts for the last quarter of the run at least, and from the start if `every` is 0.
    """
    errors, mask, horizon = model.errors(model(batch.inputs()), batch), batch.truth()[1], model.info.horizon
    if every:
        starts = every * torch.arange(horizon, device=mask.device)[:, None, None]
        mask = mask & (starts <= model.fit_progress.stretched(every * (horizon - 1) / 0.75))
    return model.loss.reduce(errors, mask)


def teacher_probability(model: Forecaster, decay: int) -> Tensor | float:
    """tau / (tau + exp(i / tau)) at update i, for tau = `decay` (Li et al., 2018, section 2.3), or 0 if that is 0.

    It falls to a half by the middle of the run at the latest.
    """
    if not decay:
        return 0.0
    return (math.log(decay) - model.fit_progress.stretched(2 * decay * math.log(decay)) / decay).sigmoid()


def scheduled_sample(model: Forecaster, batch: Batch, decay: int) -> tuple[Tensor, Tensor]:
    """The standardised target, and where a decoder is to read it in place of its own output.

    A coin is tossed for each step. A missing target is never read.
    """
    target, observed = batch.truth()
    taught = torch.rand(target.shape[1], 1, 1, device=target.device) < teacher_probability(model, decay)
    return model.scale(target), observed & taught
